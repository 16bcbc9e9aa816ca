"""Logs as real loops leave them, and the plant and the controller in an engineer's terms."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from support.alarms import without_causes
from support.c_build import build, drive
from support.command import cli
from support.keys import KEY, NONCE
from support.level_loop import GAIN, KP, LAG, TI, assert_holds, fitted, forged, level_loop, response, sound
from support.logs import as_log
from support.plants import small

import loopmark
from loopmark import LoopmarkError
from loopmark.identification.sensors import clipped, find_wrap


def controller(found):
    found.save("m.toml")
    return tomllib.loads(Path("m.toml").read_text())["controller"]


def test_gain_lag_and_dead_time_lead_the_summary_the_report_and_the_file():
    log = pd.DataFrame(level_loop(dead_time=3)).rename(columns={"level": "level [cm]", "valve": "valve [%]"})
    log.assign(time=log.time / 2).to_csv("a.csv", index=False)
    arguments = "a.csv", "--inputs", "valve", "--outputs", "level", "-o", "m.toml"
    line = cli("identify", *arguments, "--report", "r.html").out.splitlines()[1].strip()
    assert line.startswith("valve to level: gain 1.") and " cm per %, time constant " in line
    heading = Path("m.toml").read_text().splitlines()
    assert line in Path("r.html").read_text() and "FIT TO DEPLOY" in heading[2] and line in heading[4]
    for key, truth in (("gain", GAIN), ("time_constant", LAG), ("dead_time", 3)):
        assert_holds(response(sound())[key], truth)
    assert response(sound())["gain"]["margin"] < 0.2 and "dead time 1.5" in line


def test_an_integrator_gets_a_slope_and_an_idle_pair_no_effect():
    random = np.random.default_rng(0)
    u, noise = random.standard_normal((2, 2, 2500))
    ramp = signal.lfilter([0, 0, 0, 0.02], [1, -1], u[0]) + 0.05 * noise[0]
    lag = signal.lfilter([0, -0.4], [1, -0.8], u[1]) + 0.05 * noise[1]
    found = loopmark.identify(
        {"a": u[0], "b": u[1], "x": ramp, "y": lag}, ["a", "b"], ["x", "y"], dt=0.1, order=2
    )
    assert [response(found, k)["kind"] for k in (0, 3)] == ["integrates", "settles"]
    assert response(found, 0)["gain"]["value"] == pytest.approx(0.2, rel=0.05)
    assert_holds(response(found, 0)["dead_time"], 0.2)
    assert_holds(response(found, 3)["gain"], -2)
    assert_holds(response(found, 3)["time_constant"], -0.1 / math.log(0.8))
    assert response(found, 2)["kind"] == "none" and "a to y: no clear effect" in repr(found)


@pytest.mark.parametrize(
    ("settings", "digits", "wanted", "within"),
    [
        ({}, 12, {}, 1e-3),
        ({"td": 2.0, "tf": 1.5, "steps": 3.0}, 12, {"td": 2.0, "tf": 1.5}, 5e-3),
        ({"steps": 3.0}, 2, {}, 0.03),
    ],
)
def test_a_pid_is_written_as_its_settings(settings, digits, wanted, within):
    log = {name: values.round(digits) for name, values in level_loop(**settings).items()}
    (pid,) = controller(fitted(log))["pid"]
    assert (pid.pop("input"), pid.pop("output")) == ("valve", "level")
    assert pid == pytest.approx({"kp": KP, "ti": TI} | wanted, rel=within)


def test_a_controller_that_is_no_pid_keeps_its_matrices():
    lead = {"external": True, "A": [[1.2, -0.5], [1, 0]], "B": [[1], [0]], "C": [[-0.2, 0.1]], "D": [[0]]}
    design = small(
        {"dt": 1, "A": [[0.8]], "B": [[1]], "C": [[1]]}, controller=lead, watermark={"covariance": 0.05}
    )
    assert controller(loopmark.identify(loopmark.simulate(design, 2000), "u1", "y1")).keys() == lead.keys()


def test_a_relay_is_not_taken_for_a_linear_controller():
    random, x, on, rows = np.random.default_rng(0), 0.0, 1.0, []
    for noise, e in random.standard_normal((2000, 2)):
        y = x + 0.05 * noise
        on = -np.sign(y) if abs(y) > 0.5 else on
        rows.append((y, 3 * on + e, e))
        x += 0.05 * (rows[-1][1] - x)
    found = fitted(dict(zip(("level", "valve", "e_valve"), np.transpose(rows), strict=True)))
    assert (
        controller(found) == {"external": True}
        and loopmark.simulate(found.design, 10).controller == "stand-in"
    )


def test_a_simulation_of_an_identified_loop_has_the_spread_of_its_log():
    run = loopmark.simulate(sound().design, 30_000)
    log = level_loop(dead_time=3)
    assert run.controller == "own" and run.y.std() == pytest.approx(log["level"].std(), rel=0.25)
    assert run.u.std() == pytest.approx(log["valve"].std(), rel=0.25)


@pytest.mark.parametrize("digits", [1, 3])
def test_rounding_does_not_make_feedback_alone_look_like_excitation(digits):
    log = {name: values.round(digits) for name, values in level_loop(size=0).items()}
    with pytest.raises(LoopmarkError, match="feedback alone"):
        fitted(log)


@pytest.mark.parametrize(("bits", "dead_time", "fit"), [(6, 0, True), (7, 20, True), (5, 20, False)])
def test_a_test_signal_that_repeats_is_no_dead_time(bits, dead_time, fit):
    def answer(u):
        lagged = signal.lfilter([0] * (1 + dead_time) + [0.3], [1, -0.75], u)
        return {"u": u, "y": lagged + 0.03 * random.standard_normal(len(u))}

    random = np.random.default_rng(0)
    found = loopmark.identify(answer(np.resize(signal.max_len_seq(bits)[0] * 2.0 - 1, 1600)), "u", "y")
    assert found.dead_time["u"] == dead_time and f"repeats every {2**bits - 1} samples" in str(found.notes)
    assert (not found.to_do) == fit and (fit or "aliases" in str(found.to_do))
    assert not fit or not loopmark.detect(found.design, answer(random.standard_normal(1500))).alarms


def test_an_angle_that_wraps_is_unwrapped_for_the_fit_and_in_the_model():
    def folded(log):  # 30 cm is half a turn, in radians
        return log | {"level": ((log["level"] - 30) / 10 + 2 * np.pi) % (2 * np.pi) - np.pi}

    found = fitted(folded(level_loop()), history=folded(level_loop(6000, 2, size=0)))
    assert_holds(response(found)["gain"], GAIN / 10)
    assert "wraps round" in str(found.notes) and not found.to_do and found.max_error["level"] < 1
    assert not loopmark.detect(found.design, folded(level_loop(seed=1))).alarms
    told = fitted(level_loop(), output_wrap={"level": 360})
    assert told.design._compiled.plant.wraps == ((0, 0, 360),) and not sound().design._compiled.plant.wraps


@given(
    st.integers(0, 999), st.floats(0.01, 60), st.floats(0, 0.999), st.sampled_from([0.0, 1.0, 180.0, 350.0])
)
def test_a_signal_is_neither_an_angle_nor_clipped_by_chance(seed, size, pole, level):
    random = np.random.default_rng(seed)
    values = level + size * signal.lfilter([1], [1, -pole], random.standard_normal(2000)) * math.sqrt(
        1 - pole**2
    )
    values = values.round(random.integers(0, 4))
    assert find_wrap(values) is None and not clipped(values).any()


@pytest.mark.parametrize("spacing", [0.25, 0.3])
def test_a_logger_that_outruns_the_loop_gives_the_loops_own_period(spacing):
    times = np.arange(0, 1500, spacing).round(2)
    log = {name: values[times.astype(int)] for name, values in level_loop(1500).items()} | {"time": times}
    found = fitted(log)
    assert (
        found.design.dt == 1 and not found.to_do and loopmark.detect(found.design, log).verdict == "verified"
    )
    assert_holds(response(found)["time_constant"], LAG)


@pytest.mark.parametrize(("low", "high", "fit"), [(29.45, np.inf, True), (-np.inf, 30.1, False)])
def test_clipped_readings_are_named_and_do_not_bias_the_gain(low, high, fit):
    log = level_loop()
    found = fitted(log | {"level": log["level"].clip(low, high)})
    assert f"clipped at {min(abs(low), high)}, left out" in str(found.notes) and (not found.to_do) == fit
    assert response(found)["gain"]["value"] == pytest.approx(GAIN, rel=0.15)
    assert found.design._compiled.plant.sensor_limits.ravel().tolist() == [low, high]


def test_a_reading_at_its_sensors_limit_is_missing_in_a_log_live_and_in_the_c():
    plant = {"dt": 1, "A": [[0.8]], "B": [[1]], "C": [[1]]}
    design = small(plant | {"output_max": 0.2, "output_min": -1e3}, watermark={"covariance": 0.05})
    loop, x, random, rows = design.start(KEY, NONCE), 0.0, np.random.default_rng(0), []
    for _ in range(1500):
        y = min(x + 0.1 * random.standard_normal(), 0.2)
        rows.append((y, *loop.step([y]), *loop.watermark))
        x = 0.8 * x + rows[-1][1] + 0.1 * random.standard_normal()
    y, u, e = np.split(np.array(rows), 3, axis=1)
    found = loopmark.detect(design, as_log(design, y, u, e))
    twin = loopmark.detect(
        small(plant, watermark={"covariance": 0.05}), as_log(design, np.where(y < 0.2, y, np.nan), u, e)
    )
    assert found.missing == loop.missing == {"y1": np.sum(y == 0.2)} and found.missing["y1"] > 100
    assert (found.alarms, found.verified) == (loop.alarms, loop.verified)
    # Gaps that nothing explains follow the watermark here, so they hold the proof back.
    assert found.alarms == twin.alarms and twin.verified["y1"] < 1000 < found.verified["y1"]
    build(design, flags=[])
    commands, _, alarms = drive(design, y, proofs=(proofs := []))
    np.testing.assert_allclose(commands, u, atol=1e-9)
    assert alarms == without_causes(found.alarms) and proofs[-1][0, 0] == found.verified["y1"]
    with pytest.raises(LoopmarkError, match="output_min must be below"):
        small(plant | {"output_min": 1, "output_max": 1})


@pytest.mark.parametrize("mapping", [{"manual": "mode"}, {}])
def test_a_spell_in_manual_counts_for_neither_the_watermark_nor_the_controller(mapping):
    log = level_loop(4000, manual=range(2200, 3900))
    found = fitted(log, mapping=mapping)
    assert found.design.watermark_covariance[0, 0] == pytest.approx(
        np.mean(log["e_valve"][log["mode"] == 0] ** 2)
    )
    assert controller(found)["pid"][0]["ti"] == pytest.approx(TI) and found.design.dt == 1 and not found.to_do


@pytest.mark.parametrize("dead_time", [0, 4])
def test_unlogged_feedforward_is_fitted_by_the_watermark(dead_time):
    found = fitted(level_loop(5000, ahead=1.0, dead_time=dead_time))
    assert "rests on the watermark alone" in str(found.notes) and not found.to_do
    assert found.dead_time["valve"] == dead_time
    assert_holds(response(found)["gain"], GAIN)
    assert_holds(response(found)["time_constant"], LAG)
    assert not forged(found.design, level_loop(10_000, 1, ahead=1.0, dead_time=dead_time))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"setpoint": "goal"}, "no column 'goal'"),
        ({"setpoint": "level"}, "named twice"),
        ({"setpoint": "blank"}, "no value of the set-point blank"),
        ({"output_wrap": {"valve": 360}}, "not an output"),
        ({"output_wrap": {"level": (360, 0)}}, "low and the high end"),
        ({"output_wrap": 360}, "table by name"),
        ({"output_wrap": {"level": 10}}, "outside the turn"),
        ({"input_max": 1}, "beyond its input_max of 1 in 100%"),
        ({"mapping": {"valve": "bare"}}, "valve does not carry e_valve"),
        ({"measured_inputs": "valve"}, "leaves none"),
        ({"measured_inputs": "pump"}, "not an input"),
    ],
)
def test_errors_name_the_cause(more, words):
    with pytest.raises(LoopmarkError, match=words):
        log = level_loop(2000)
        fitted(log | {"blank": np.full(2000, np.nan), "bare": log["valve"] - log["e_valve"]}, **more)
