"""`identify` finds the plant, on simulated and on public records."""

import car
import heaters
import numpy as np
import pytest
import workflow
from support.alarms import kinds
from support.command import cli
from support.lag_record import pulse_response, record
from support.paths import shared

import loopmark
from loopmark import LoopmarkError


@pytest.mark.parametrize(
    ("dead_time", "direct", "feedback", "logged"),
    [
        (0, 0, 0, True),
        (0, 0, 1.2, True),
        (0, 0, 1.2, False),
        (0, 0.3, 0, False),
        (0, 0.3, 0.8, True),
        (7, 0, 0.2, True),
        (60, 0, 0, True),
    ],
)
def test_the_fit_finds_the_plant_in_open_and_closed_loop(dead_time, direct, feedback, logged):
    log = record(dead_time=dead_time, direct=direct, feedback=feedback)
    found = loopmark.identify({name: x for name, x in log.items() if logged or name != "e_u"}, ["u"], ["y"])
    true = [direct, *[0] * dead_time, *(0.5 * 0.8 ** np.arange(20))]
    # Each term's standard error is at most noise / (excitation · √N) = 0.23 / (0.5 · 77) = 0.006.
    np.testing.assert_allclose(pulse_response(found, len(true)), true, atol=0.024)
    assert (found.dead_time["u"], found.feedthrough, found.closed_loop) == (
        dead_time,
        direct > 0,
        feedback > 0,
    )
    assert (
        found.order <= 3
        and found.design.dt == 0.5
        and found.whiteness["y"] > 1e-4
        and found.gain_tolerance < 0.1
    )
    plant = found.design._compiled.plant
    assert plant.output_offset[0] - 20 == pytest.approx(
        (2.5 + direct) * (plant.input_offset[0] - 5), abs=0.06
    )
    if logged:
        assert found.design.watermark_covariance[0, 0] == pytest.approx(np.mean(log["e_u"] ** 2))


def test_the_model_file_is_ready_for_detect(tmp_path):
    import pandas as pd

    log = pd.DataFrame(record(feedback=0.8))
    log.loc[[100, 2000, 2001], "y"] = np.nan
    log.drop(range(3000, 3020)).to_csv("a.csv", index=False)
    made = cli("identify", "a.csv", "--inputs", "u", "--outputs", "y", "-o", "m.toml")
    assert made.status == 0 and "held-out" in made.out and "gain tolerance" in made.out and "Gaps" in made.err
    assert "external = true" in (tmp_path / "m.toml").read_text()
    later = record(feedback=0.8, seed=1)
    assert not loopmark.detect(loopmark.load("m.toml"), later).alarms
    later["y"][3000:] = later["y"][:3000]
    assert 3000 < kinds(loopmark.detect(loopmark.load("m.toml"), later), "spoofed")[0].start < 3200


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"excitation": np.zeros(6000)}, "never changes"),
        ({"excitation": np.zeros(6000), "feedback": 0.8}, "feedback alone"),
        ({"excitation": np.sin(np.arange(6000) / 9)}, "too regular"),
        ({"excitation": 1.0 * (np.arange(6000) > 900)}, "once or twice"),
        ({"excitation": 1e-4 * np.random.default_rng(1).standard_normal(6000)}, "no output shows"),
        ({"samples": 40}, "too few"),
    ],
)
def test_too_little_excitation_is_refused_with_an_experiment(settings, words):
    with pytest.raises(LoopmarkError, match=f"{words}.*Run this experiment"):
        loopmark.identify(record(**settings), ["u"], ["y"])


def test_inputs_that_move_together_are_refused():
    log = record()
    with pytest.raises(LoopmarkError, match="together with other inputs"):
        loopmark.identify(log | {"v": 2 * log["u"]}, ["u", "v"], ["y"])


def test_limits_that_the_log_ran_into_reach_the_model():
    rig = heaters.Heaters(0)
    plant = loopmark.identify(
        workflow.excite(rig, 12.0, 2500, 0), rig.inputs, rig.outputs
    ).design._compiled.plant
    assert plant.input_min.tolist() == [0, 0] and plant.input_max.tolist() == [100, 100]


def test_the_evaporator_fit_beats_the_given_model_on_the_second_half():
    first, second = np.split(np.loadtxt(shared("records/evaporator.dat")), [3152])
    ours = loopmark.identify(first, [1, 2, 3], [4, 5, 6]).design
    given = loopmark.load(shared("records/evaporator.toml"))
    a, b = (np.cov(loopmark.deviations(design, second).residuals[50:].T) for design in (ours, given))
    assert np.linalg.det(a) < np.linalg.det(b) and np.trace(a) < np.trace(b)
    assert not kinds(loopmark.detect(ours, second), "spoofed")
    for onset in np.linspace(200, 2900, 8).astype(int):
        log = second.copy()
        log[onset:, 3:] = first[: len(log) - onset, 3:]
        assert 0 <= kinds(loopmark.detect(ours, log), "spoofed")[0].start - onset < 100


@pytest.mark.parametrize(
    ("name", "inputs", "outputs"), [("dryer.dat", "1", "2"), ("prbs_test_60min.mat", "2,3", "4,5")]
)
def test_records_with_coloured_inputs_give_usable_models(name, inputs, outputs):
    found = cli(
        "identify",
        shared(f"records/{name}"),
        "--inputs",
        inputs,
        "--outputs",
        outputs,
        "-o",
        "m.toml",
        "--json",
    )
    assert min(found.json["simulation_fit"].values()) > 0.85
    assert ("coloured but random" if name == "dryer.dat" else "unfit to be a watermark") in found.err
    result = loopmark.evaluate(
        loopmark.load("m.toml"), 10, 5000, attack=loopmark.Attack("replay", start=2500)
    )
    assert result.spoofed_probability.value == 1 and result.false_alarms == 0


@pytest.mark.parametrize(
    ("example", "rig"), [(heaters, heaters.Heaters), (car, car.Car)], ids=["heaters", "car"]
)
def test_plants_that_we_did_not_write(example, rig):
    design = workflow.identify(rig, example.WATERMARK, example.EXCITED).design
    outcomes = [
        workflow.protect_then_attack(design, rig(seed), example.HEALTHY, 5000, seed) for seed in range(1, 9)
    ]
    assert not any(outcome.on(*workflow.FORGED).any() for outcome in outcomes)
    assert all(outcome.delay for outcome in outcomes)
    assert 10 * max(outcome.delay for outcome in outcomes) <= example.HEALTHY
