"""`detect` with the user's function, and the residuals that results give."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.plants import small, vehicle
from support.statistics import RISK

import loopmark
from loopmark import Attack, LoopmarkError


def energy(run):
    return (run.residuals**2).sum(axis=1)


@pytest.fixture(scope="module")
def quick():
    return small(detector={"false_alarm_interval": 1000})


def test_residuals_are_the_whitened_errors_of_the_kalman_predictor(design, healthy):
    plain = loopmark.deviations(design, healthy).residuals
    expected = np.sum(plain @ np.linalg.inv(design.residual_covariance) * plain, axis=1)
    np.testing.assert_allclose(energy(healthy)[-300:], expected[-300:], rtol=1e-3)
    low, high = stats.chi2.interval(1 - RISK, 3 * 1400)
    assert low < energy(healthy)[100:].sum() < high
    for test in ("default", "chi2"):
        result = loopmark.detect(design, healthy, test=test)
        np.testing.assert_allclose(result.residuals, healthy.residuals, atol=1e-9)
    with pytest.raises(LoopmarkError, match="is a copy"):
        _ = pickle.loads(pickle.dumps(result)).residuals


def test_an_untidy_log_gets_the_alarms_and_dates_of_the_built_in_chi2():
    design = vehicle(0.005, interval=100)
    log = {name: each.copy() for name, each in loopmark.simulate(design, 5000, seed=3).columns().items()}
    for name in design.outputs:
        log[name][500:505] = np.nan
    log["lateral"][1000] = 1e30
    log["manual"] = (np.arange(5000) // 200 == 10) * 1.0
    log["distance"][2050] += 1
    steps = np.arange(5000) + 10**6 * (np.arange(5000) >= 3000)
    log["time"] = np.datetime64("2024-01-01") + steps * np.timedelta64(round(1000 * design.dt), "ms")
    theirs = loopmark.detect(design, log, test="chi2")
    ours = loopmark.detect(design, log, test=energy, threshold=theirs.threshold, report="page.html")
    assert [each.as_dict() for each in ours.alarms] == [each.as_dict() for each in theirs.alarms]
    assert len(ours.alarms) > 20 and ours.alarms[-1].time and ours.samples == theirs.samples > 10**6
    assert (ours.missing, ours.absurd, ours.windows) == (theirs.missing, theirs.absurd, None)
    frame = ours.to_frame()
    assert len(frame) == len(ours.residuals) and (frame["anomaly"] >= (frame["energy_statistic"] > 1)).all()
    assert not ours.residuals[500:505].any() and "your own test" in Path("page.html").read_text()
    summed = loopmark.detect(design, log, test=lambda run: run.y[:, 0].cumsum(), threshold=1e9)
    assert any("score was NaN at" in note for note in summed.notes)


def test_a_quiet_log_is_never_verified(design):
    def default(run):
        return energy(run)

    result = loopmark.detect(design, loopmark.simulate(design, 500), test=default, threshold=99)
    assert result.verdict == "inconclusive" and set(result.verified.values()) == {None}
    assert "cannot prove a sensor live" in repr(result) and set(result.max_error.values()) == {None}


def test_the_threshold_comes_from_simulation_or_from_a_healthy_log(quick):
    log = loopmark.simulate(quick, 2000, attack=Attack("bias", start=1000, size=5))
    for options in ({}, {"calibrate": loopmark.simulate(quick, 200_000, seed=1)}):
        result = loopmark.detect(quick, log, test=energy, **options)
        chance, (low, high) = stats.chi2.sf(result.threshold, 1), stats.gamma.interval(1 - RISK, 200)
        assert low < chance * (1 - chance) ** 21 * 200_000 < high
        assert any(alarm.start <= 1000 <= alarm.end for alarm in result.alarms)
        assert result.as_dict()["calibration"]["runs"] == (1 if options else 100)
        assert ("the healthy log" if options else "100 simulated runs") in result.notes[-1]
    with pytest.raises(LoopmarkError, match=r"too short.*999 samples"):
        loopmark.detect(quick, log, test=energy, calibrate=loopmark.simulate(quick, 999))
    with pytest.raises(LoopmarkError, match="comes from the healthy log"):
        loopmark.detect(quick, log, test=energy, calibrate=log, threshold=3)
    summed = loopmark.detect(quick, log, test=lambda run: energy(run).cumsum(), calibrate=log)
    assert "grows with time" in summed.notes[-1]


def test_a_negative_threshold_is_still_drawn_at_one(quick):
    run = loopmark.simulate(quick, 300)
    frame = loopmark.detect(quick, run, test=lambda run: energy(run) - 10, threshold=-6).to_frame()
    assert ((frame["custom_statistic"] > 1).to_numpy() == (energy(run) > 4)).all()


def test_the_watermark_is_needed_only_if_the_function_reads_it(quick):
    run, seen = loopmark.simulate(quick, 300), []
    loopmark.detect(quick, run, test=lambda each: seen.append(each) or each.e, threshold=9)
    assert all(np.array_equal(getattr(seen[0], name), getattr(run, name)) for name in "yue")
    bare = {"y1": run.y[:, 0], "u1": run.u[:, 0]}
    assert loopmark.detect(quick, bare, test=energy, threshold=99).samples == 300
    with pytest.raises(LoopmarkError, match=r"uses the watermark, but.*no column e_u1"):
        loopmark.detect(quick, bare, test=lambda run: run.e, threshold=9)
