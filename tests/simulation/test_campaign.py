"""Campaigns: their counts, their intervals, and their agreement with `detect`."""

import numpy as np
import pytest
from scipy import stats
from support.plants import vehicle
from support.tanks import changed, identified

import loopmark
from loopmark import Attack
from loopmark.simulation import estimates


def test_intervals_match_scipy():
    found, exact = estimates.share(7, 20), stats.binomtest(7, 20).proportion_ci()
    assert (found.low, found.high) == pytest.approx(tuple(exact))
    found = estimates.interval_between(5, 1000)
    assert (
        stats.poisson.cdf(5, 1000 / found.low)
        == pytest.approx(0.025)
        == stats.poisson.sf(4, 1000 / found.high)
    )


def test_undetected_runs_are_counted_honestly():
    result = loopmark.evaluate(vehicle(1e-4, interval=1e6), 40, 500, attack=Attack("twin", start=200))
    assert 0 < result.undetected < 40 and result.detection_probability.value == (40 - result.undetected) / 40
    assert result.delay.high == np.inf and 300 * result.undetected / 40 < result.delay.value <= 300


def test_a_campaign_reports_what_detect_finds_in_the_same_run():
    design, attack = vehicle(0.005), Attack("twin", start=500)
    start = loopmark.detect(design, loopmark.simulate(design, 1000, seed=4, attack=attack)).alarms[0].start
    assert loopmark.evaluate(design, 1, 1000, seed=4, attack=attack).delay.value == start - 499


@pytest.mark.parametrize("attack", [None, Attack("twin", start=5000)])
def test_results_do_not_depend_on_the_threads(attack):
    design = vehicle(0.005, interval=1000)
    results = [loopmark.evaluate(design, 21, 6000, attack=attack, threads=threads) for threads in (1, 2, 5)]
    assert (
        results[0] == results[1] == results[2] != loopmark.evaluate(design, 21, 6000, attack=attack, seed=1)
    )


def test_a_campaign_counts_its_false_alarms():
    (table,) = identified()._tables["disturbance"]
    true = changed(disturbance=[table | {"range": [20, 21]}])
    result = loopmark.evaluate(identified().design, 3, 1000, plant=true)
    assert result.false_implausible == 3 and "3 implausible" in repr(result)
