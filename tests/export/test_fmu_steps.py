"""The FMU under an importer whose steps are not the loop's samples."""

import itertools
from types import SimpleNamespace

import fmpy
import numpy as np
import pytest
from support.fmu import KINDS, SECRET, Unit
from support.plants import small
from support.programs import need

import loopmark

POLE, NOISE = 0.8, 0.05


@pytest.fixture(scope="module")
def lag():
    plant = {"dt": 0.1, "A": [[POLE]], "B": [[1]], "C": [[1]], "inputs": ["valve"], "outputs": ["level"]}
    noise = {"process": NOISE**2, "measurement": NOISE**2}
    return small(plant, noise=noise, watermark={"covariance": 0.01, "shape": "white"})


@pytest.fixture(scope="module")
def folder(lag, tmp_path_factory):
    need("cc")
    folder = tmp_path_factory.mktemp("unit")
    fmpy.extract(loopmark.export_fmu(lag, folder / "lag.fmu"), folder)
    return folder


@pytest.fixture
def run(lag, folder, tmp_path):
    (tmp_path / "unit").symlink_to(folder)

    def run(length, samples, forge=None, timing=1):
        """The lag in continuous time. `length(t, e)` gives each step, in samples."""
        unit, random = Unit(lag, timing=timing, **SECRET), np.random.default_rng(0)
        t, x, rows = 0.0, 0.0, []
        names = [*KINDS, "alarm", "verified_level", "unchecked"]
        while t < samples - 1e-6:
            y, (valve, e) = x + NOISE * random.standard_normal(), unit.get("valve", "e_valve")
            unit.set({"level": forge(t, y) if forge else y})
            h = length(t, e)
            unit.fmu.doStep(unit.time + t * lag.dt, h * lag.dt)
            valve = valve if timing == 1 else unit.get("valve")[0]
            noise = NOISE * np.sqrt((1 - POLE ** (2 * h)) / (1 - POLE**2)) * random.standard_normal()
            x, t = POLE**h * x + (1 - POLE**h) / (1 - POLE) * valve + noise, t + h
            rows.append([t, *unit.get(*names)])
        return SimpleNamespace(**dict(zip(["t", *names], np.array(rows).T, strict=True)))

    return run


def test_the_defaults_of_importers_take_one_sample_in_a_step(lag, folder):
    experiment = fmpy.read_model_description(str(folder)).defaultExperiment
    assert float(experiment.stopTime) / 500 == pytest.approx(lag.dt)  # PyFMI's step
    result = fmpy.simulate_fmu(str(folder))
    assert np.diff(result["time"]) == pytest.approx(lag.dt) and not result["unchecked"].any()
    assert result["alarm"][-1] and result["verified_level"].max() == -1  # nothing moves its input


def test_a_long_simulation_runs_and_says_once_that_it_checks_nothing(folder, capfd):
    result = fmpy.simulate_fmu(str(folder), stop_time=400)  # FMPy then steps four samples at a time
    assert result["time"][-1] == pytest.approx(400) and result["unchecked"][-1] == 3999
    assert result["unverified"][1:].all() and result["verified_level"].max() == -1
    assert capfd.readouterr().out.count("sample time of 0.1 s") == 1


@pytest.mark.parametrize(("length", "timing"), [(2, 1), (2, 2), (0.7, 1), (1.5, 2), (7.3, 1)])
def test_steps_that_miss_samples_neither_accuse_an_honest_sensor_nor_verify_it(run, length, timing):
    seen = run(lambda t, e: length, 600, timing=timing)
    assert not (seen.spoofed.any() or seen.anomaly.any() or seen.changed.any())
    assert seen.unverified[2:].all() and seen.alarm[2:].all() and seen.verified_level.max() == -1


def test_short_steps_need_not_divide_the_sample(run):
    lengths = itertools.cycle([0.1, 0.07, 0.093])
    seen = run(lambda t, e: next(lengths), 300)
    assert not seen.alarm.any() and not seen.unchecked.any() and seen.verified_level[-1] > 200


@pytest.mark.parametrize("timing", [1, 2])
def test_the_checks_resume_after_a_long_step_and_catch_a_forger(run, timing):
    random = np.random.default_rng(1)
    seen = run(
        lambda t, e: 30 if t == 200 else 1,
        900,
        lambda t, y: y if t < 600 else 0.1 * random.standard_normal(),
        timing,
    )
    honest = seen.t <= 600
    assert seen.t[honest & (seen.alarm > 0)].tolist() == list(range(230, 250))
    assert seen.unchecked[-1] == 29 + 20 and 500 < seen.verified_level[-1] <= 600 and seen.spoofed[-1]
    proofs = seen.verified_level[seen.t >= 230]
    assert proofs[proofs > proofs[0]].min() >= 250  # none spans the gap


def test_a_long_step_does_not_end_the_alarm_on_a_forger(run):
    random = np.random.default_rng(1)
    seen = run(lambda t, e: 1 if t < 300 else 5, 600, lambda t, y: 0.1 * random.standard_normal())
    assert seen.spoofed[seen.t >= 300].all()


@pytest.mark.parametrize("above", [0.0, 0.1, 0.2])
def test_steps_that_are_chosen_by_the_watermark_do_not_verify_a_forger(run, above):
    seen = run(lambda t, e: 3 if e > above else 1, 3000, lambda t, y: 0.05 * t)
    assert seen.unchecked[-1] > 0 and seen.verified_level.max() == -1
