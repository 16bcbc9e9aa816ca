"""A shaped watermark as it runs: its stream, both proofs, and every driver."""

import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support.alarms import kinds, without_causes
from support.c_build import build, drive
from support.command import cli
from support.keys import KEY, NONCE
from support.logs import as_log
from support.monitor import expected, telemetry, watch
from support.paths import ROOT, shared
from support.plants import small, vehicle
from support.reference_loop import reference_run
from support.specified_stream import THREE, specified_normal
from support.statistics import RISK, poisson_limit
from support.watch_process import episodes

import loopmark
from loopmark import Attack, LoopmarkError
from loopmark.runtime.monitor import Monitor
from loopmark.simulation import parallel_runs
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import make_scenario

LAG = {"dt": 1, "A": [[0.8]], "B": [[0.5]], "C": [[1]]}


@pytest.fixture(scope="module")
def shaped():
    return vehicle(0.001, interval=1e6, shape="auto")


@given(st.one_of(st.integers(0, 300), st.integers(0, 2**52)))
def test_the_stream_follows_its_specification_from_any_index(start):
    covariance, rows = np.array([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), [[0.7, 0], [1.2, -0.5], [0.5, 0.1]]
    pulses = np.array([signal.lfilter([1], [1, -a, -b], np.eye(1, 300)[0]) for a, b in rows])
    normals = [
        [specified_normal(KEY, NONCE, 3 * n + k) for k in range(3)]
        for n in range(max(start - 120, 0), start + 5)
    ]
    drives = normals @ np.linalg.cholesky(covariance / (pulses @ pulses.T)).T
    wanted = [
        signal.lfilter([1], [1, -a, -b], each)[-5:] for (a, b), each in zip(rows, drives.T, strict=True)
    ]
    found = small(THREE, watermark={"covariance": covariance, "filter": rows}).watermark(KEY, NONCE, 5, start)
    np.testing.assert_allclose(found.T, wanted, atol=1e-12)


def test_the_documented_vectors():
    rows = re.findall(
        r"^\| (\d+) \| (\S+) \| (\S+) \|$", (ROOT / "docs" / "watermark-stream.md").read_text(), re.M
    )
    watermark = {"covariance": [[1, 0.5], [0.5, 4]], "filter": [[0.9, 0], [1.6, -0.7]]}
    design = small(LAG | {"B": [[1, 1]]}, watermark=watermark)
    assert len(rows) >= 4
    for index, *values in rows:
        assert design.watermark(KEY, NONCE, 1, int(index))[0] == pytest.approx(
            np.array(values, float), abs=1e-11
        )


@given(st.integers(0, 10**6))
def test_the_detector_finds_the_white_input_in_any_stretch_of_a_log(seed):
    """Around a missing value, or where the watermark is off, it bets on nothing."""
    random = np.random.default_rng(seed)
    design = small(LAG, watermark={"covariance": 1, "filter": [1.8, -0.85]})
    e, z = (
        design.watermark(KEY, NONCE, 300, seed),
        small(watermark={"covariance": 1}).watermark(KEY, NONCE, 300, seed),
    )
    holes = np.append(random.integers(0, 300, 6), -1)
    e[holes[:3]], e[holes[3:6]] = 0.0, np.nan
    for hole in holes:
        z[max(hole, 0) : hole + 3] = 0.0
    monitor, found = Monitor(design._compiled.detector()), []
    for first, last in pairwise([0, *sorted(random.integers(1, 300, 4)), 300]):
        monitor.feed(0 * z[first:last], 0 * z[first:last], e[first:last])
        found += list(monitor.block.rows[monitor.block.watermark_row, : last - first])
    np.testing.assert_allclose(found, z[:, 0], atol=1e-9)
    watermark = design._compiled.watermark
    np.testing.assert_allclose(np.nan_to_num(watermark.innovations(e) / watermark.root), z, atol=1e-9)


@pytest.mark.parametrize(("gain", "noise"), [(1.0, "normal"), (0.9, "student"), (1.1, "normal")])
def test_false_alarms_keep_their_bound_in_a_separate_simulation(gain, noise):
    design = vehicle(0.001, interval=500, shape="auto")
    log = as_log(design, *reference_run(design, 60_000, 0, gain=gain, noise=noise))
    found = loopmark.detect(design, log)
    assert len(kinds(found, "spoofed")) <= poisson_limit(60_000 / 500) and found.verified["distance"] > 58_000


def test_a_forger_who_predicts_the_watermark_from_its_past_does_not_pass():
    """What it sends follows today's watermark closely, and would pass a bet on that."""
    pole, risk, runs, length = 0.995, 0.1, 200, 400
    design = small(
        LAG,
        watermark={"covariance": 1, "filter": [pole]},
        controller={"external": True},
        detector={"forgery_risk": risk},
    )
    e, monitor = design.watermark(KEY, NONCE, runs * length), Monitor(design._compiled.detector())
    sensor = monitor.life.sensors[0]
    late = sensor.bets.horizon + 9
    y = signal.lfilter(np.append(np.zeros(late), 0.5 * pole**late), [1, -0.8], e, axis=0)
    assert np.corrcoef(y[:, 0], e[:, 0])[0, 1] > 0.75
    won = []
    for t in range(0, len(e), 8):
        monitor.feed(y[t : t + 8], e[t : t + 8], e[t : t + 8])
        won.append(sensor.won)
    passes = np.sum(np.cumprod(np.reshape(won, (runs, -1)), axis=1).max(axis=1) >= 1 / risk)
    assert passes <= stats.binom.isf(RISK, runs, risk)


def test_the_step_the_scan_the_monitor_and_the_key_agree(shaped):
    log = loopmark.simulate(shaped, 3000, key=KEY, nonce=NONCE, attack=Attack("replay", start=2000, end=2600))
    loop, found = shaped.start(KEY, NONCE), loopmark.detect(shaped, log)
    np.testing.assert_allclose(
        [(loop.step(y), loop.watermark) for y in log.y], np.stack([log.u, log.e], 1), atol=1e-12
    )
    assert loop.alarms == found.alarms and loop.verified == found.verified and kinds(found, "spoofed")
    assert not any("The watermark on" in note for note in found.notes)
    bare = {name: column[700:] for name, column in log.columns().items() if not name.startswith("e_")}
    later = loopmark.detect(shaped, bare, key=KEY, nonce=NONCE, first_sample=700)
    assert 2000 < kinds(later, "spoofed")[0].start < 2600
    assert episodes(watch(shaped, telemetry(log, NONCE))[0]) == expected(shaped, log)


def test_a_wrong_key_is_noticed(shaped):
    log = loopmark.simulate(shaped, 5000, key=KEY, nonce=NONCE)
    with pytest.raises(LoopmarkError, match="do not carry this watermark"):
        loopmark.detect(shaped, log, key=bytes(32), nonce=NONCE)
    for key in (bytes(32), KEY):
        events, _ = watch(shaped, telemetry(log, NONCE), key=key)
        assert any(event["event"] == "unchecked" for event in events) == (key != KEY)


def test_gaps_manual_and_a_restart_raise_nothing(shaped, tmp_path):
    log = loopmark.simulate(shaped, 60_000, key=KEY, nonce=NONCE)
    messages = telemetry(log, NONCE)
    first, _ = watch(shaped, messages[:1000], tmp_path / "state")
    second, _ = watch(shaped, messages[1000:2000] + messages[58_000:], tmp_path / "state")
    assert not [event for event in first + second if event.get("kind") == "spoofed"]
    design, y, rows = small(LAG, watermark={"covariance": 0.05, "filter": [1.6, -0.7]}), 0.0, []
    loop, random = design.start(KEY, NONCE), np.random.default_rng(0)
    for t in range(6000):
        seen, manual = y + 0.1 * random.standard_normal(), t % 1000 > 800
        (u,) = loop.step([seen], command=[0.0], manual=manual)
        rows.append([seen, u, *loop.watermark, manual])
        y = 0.8 * y + 0.5 * u + 0.1 * random.standard_normal()
    table = dict(zip(("y1", "u1", "e_u1", "mode"), np.transpose(rows), strict=True))
    found = loopmark.detect(design, table, mapping={"manual": "mode"})
    assert not loop.alarms and {span.reason for span in found.unproved} == {"manual"}
    assert found.verified == loop.verified and not any("watermark" in note for note in found.notes)


def test_a_log_that_is_not_the_models_shape_or_repeats_proves_nothing(shaped):
    other = loopmark.detect(shaped, loopmark.simulate(vehicle(0.001), 3000))
    assert "does not follow the model's filter" in " ".join(other.notes) and not any(other.verified.values())
    once = loopmark.simulate(shaped, 3000).columns()
    twice = loopmark.detect(shaped, {name: np.tile(each, 2) for name, each in once.items()}, ignore_time=True)
    assert "The watermark repeats itself" in " ".join(twice.notes)


@pytest.mark.parametrize("decimals", [1, 2])
def test_a_watermark_with_too_few_digits_is_refused_and_its_key_still_serves(decimals):
    design = small(
        LAG,
        watermark={"covariance": 0.3, "filter": [1.9, -0.905]},
        noise={"process": 0.1, "measurement": 0.1},
    )
    log = loopmark.simulate(design, 8000, key=KEY, nonce=NONCE).columns()
    rounded = log | {"e_u1": log["e_u1"].round(decimals)}
    with pytest.raises(LoopmarkError, match=r"too few digits.*nearest 0\.002"):
        loopmark.detect(design, rounded)
    assert loopmark.detect(design, rounded, key=KEY, nonce=NONCE).verdict == "verified"
    assert loopmark.detect(design, log | {"e_u1": log["e_u1"].round(3)}).verdict == "verified"


def test_the_papers_test_keeps_its_rate(shaped):
    found = loopmark.detect(
        shaped, loopmark.simulate(shaped, 200_000), test="wishart", window=100, alpha=0.05
    )
    low, high = stats.binom.interval(1 - RISK, found.windows, 0.05)
    assert low <= found.rejected <= high


def test_runs_in_parallel_lanes_equal_single_ones(shaped):
    scenario = make_scenario(shaped._compiled, 5000, None, None, 1.0, None)
    monitors = [Monitor(shaped._compiled.detector()) for _ in range(2)]
    together, alone = (
        parallel_runs.ParallelRuns(scenario, 5, range(1), [monitors[0].checker]),
        Run(scenario, 5),
    )
    while count := together.advance():
        alone.fill(monitors[1].block)
        np.testing.assert_allclose(*(each.block.u[:count] for each in monitors), atol=1e-10)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_exported_c_equals_python(shaped, precision):
    y = loopmark.simulate(shaped, 4000, key=KEY, nonce=NONCE, attack=Attack("twin", start=2000)).y
    manual, loop = (np.arange(4000) >= 3000) & (np.arange(4000) < 3100), shaped.start(KEY, NONCE)
    added = [
        (loop.step(row, command=[0, 0] if off else None, manual=off), loop.watermark)[1]
        for row, off in zip(y, manual, strict=True)
    ]
    build(shaped, precision=precision)
    _, e, alarms = drive(shaped, y, own=2 * manual, proofs=(proofs := []))
    np.testing.assert_allclose(e, added, atol=1e-13 if precision == "double" else 1e-5)
    assert [each.kind for each in alarms if each.start < 2000] == [] and 2000 < next(
        each.start for each in alarms if each.kind == "spoofed"
    ) < 2400
    if precision == "double":
        assert alarms == without_causes(loop.alarms)
        assert proofs[-1][:, 0].tolist() == [-1 if at is None else at for at in loop.verified.values()]


def open_loop(u, seed=0):
    y = signal.lfilter([0, 0.5], [1, -0.8], u) + 0.3 * np.random.default_rng(seed).standard_normal(len(u))
    return {"u": u, "y": y}


@pytest.mark.parametrize("filter", [[0.9], [1.6, -0.7]])
def test_identify_finds_the_filter_of_a_logged_watermark(filter):
    truth = small(LAG, watermark={"covariance": 0.5, "filter": filter})
    found = loopmark.identify(loopmark.simulate(truth, 20_000), ["u1"], ["y1"])
    assert found.design.watermark_filter[0] == pytest.approx(filter, abs=0.025)
    found.save("m.toml")
    log = loopmark.simulate(truth, 4000, seed=1, attack=Attack("replay", start=3000))
    result = loopmark.detect(loopmark.load("m.toml"), log)
    assert 2500 < result.verified["y1"] < 3000 < kinds(result, "spoofed")[0].start


def test_identify_says_when_too_little_of_an_input_is_unpredictable():
    random = np.random.default_rng(1)
    switching = np.cumprod(np.where(random.random(6000) < 0.02, -1.0, 1.0))
    wandering = signal.lfilter([0.1], [1, -0.9999], random.standard_normal(6000))
    for u, words in (
        (switching, "holds its value"),
        (np.repeat(random.standard_normal(600), 10), "unpredictable"),
        (wandering, "too slowly"),
    ):
        found = loopmark.identify(open_loop(u), ["u"], ["y"])
        assert words in " ".join(found.notes) and "unfit to be a watermark" in " ".join(found.notes)
        assert found.design is found.proposal


def test_the_dryer_is_verified_on_its_held_out_half_and_not_under_a_replay():
    first, second = np.split(np.loadtxt(shared("records/dryer.dat")), 2)
    design = loopmark.identify(first, [1], [2]).design
    healthy = loopmark.detect(design, second)
    assert healthy.verdict == "verified" and "forgery_risk are then approximate" in " ".join(healthy.notes)
    for shift in range(0, 500, 50):
        replayed = loopmark.detect(design, np.column_stack([second[:, 0], np.roll(first[:, 1], shift)]))
        assert replayed.verified == {"y1": None} and replayed.verdict == "alarm"


def test_the_cd_player_is_refused_for_its_true_reason():
    log = shared("records/CD_player_arm.dat")
    found = cli("identify", log, "--inputs", "1,2", "--outputs", "3,4", "--order", 6, "-o", "m.toml")
    assert (
        "follows the measurements" in found.err and "0.99" in found.err and "proposed watermark" in found.out
    )
    checked = cli("detect", "m.toml", log)
    assert checked.status == 2 and "not white" in checked.err
