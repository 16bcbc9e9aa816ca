"""Counting episodes for every threshold at once, against counting them one sample at a time."""

import numpy as np
import pytest

from loopmark.simulation.own_test.healthy import HealthyScores


def count(scores, threshold):
    episodes, last = 0, -100
    for sample in np.flatnonzero(scores > threshold):
        episodes, last = episodes + (sample - last - 1 > 20), sample
    return episodes


@pytest.mark.parametrize("shape", [np.exp, np.round, np.cumsum, lambda x: np.where(x > 1.5, x, np.nan)])
def test_the_level_is_the_lowest_threshold_with_few_enough_episodes_above_it(shape):
    runs = [shape(each) for each in np.random.default_rng(0).standard_normal((6, 150))]
    healthy = HealthyScores.joined([HealthyScores.of_run(run, index) for index, run in enumerate(runs)])
    values = np.concatenate(runs)
    thresholds = [*np.unique(values[~np.isnan(values)])[::-1], -np.inf]
    counts = np.array([sum(count(run, threshold) for run in runs) for threshold in thresholds])
    assert [healthy.episodes(threshold).sum() for threshold in thresholds] == counts.tolist()
    for allowed in range(12):
        expected = thresholds[(np.maximum.accumulate(counts) <= allowed).sum() - 1]
        assert healthy.level(allowed) == healthy.pruned(11).level(allowed) == expected
