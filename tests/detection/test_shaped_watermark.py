"""Both guarantees hold under a shaped watermark."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support.alarms import kinds
from support.keys import KEY, NONCE
from support.logs import as_log
from support.plants import LAG, small, vehicle
from support.reference_loop import reference_run
from support.statistics import RISK, poisson_limit

import loopmark
from loopmark.runtime.monitor import Monitor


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


def test_the_papers_test_keeps_its_rate(shaped):
    found = loopmark.detect(
        shaped, loopmark.simulate(shaped, 200_000), test="wishart", window=100, alpha=0.05
    )
    low, high = stats.binom.interval(1 - RISK, found.windows, 0.05)
    assert low <= found.rejected <= high
