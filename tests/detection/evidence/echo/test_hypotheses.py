"""The transforms that design the bets, against plain sums."""

import numpy as np
import pytest

from loopmark.detection.evidence.echo import hypotheses

LENGTHS = [(1, 1), (2, 3), (13, 3), (13, 4), (17, 3), (17, 4), (20, 5), (27, 5), (28, 5), (40, 9)]


def delayed(echo, age):
    return echo[age] if 0 <= age < len(echo) else 0 * echo[0]


def window(length, count):
    random, lags = np.random.default_rng(length), np.arange(count) - count // 2
    return random, random.standard_normal((length, 2, 3)), lags, np.arange(lags[0] + 1 - length, lags[-1] + 1)


@pytest.mark.parametrize(("length", "count"), LENGTHS)
def test_correlations_do_not_wrap_round(length, count):
    random, echo, lags, offsets = window(length, count)
    filters = random.standard_normal((2, count, 2))
    expected = [
        [
            sum(tap @ delayed(echo, lag - offset) for tap, lag in zip(h, lags, strict=True))
            for offset in offsets
        ]
        for h in filters
    ]
    found = list(hypotheses.correlations(echo, list(filters), lags[0], offsets))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("length", "count"), LENGTHS)
def test_the_echos_covariance_does_not_wrap_round(length, count):
    random, echo, lags, offsets = window(length, count)
    variance = random.random(len(offsets))
    effects = [np.vstack([delayed(echo, lag - offset) for lag in lags]) for offset in offsets]
    expected = sum(size * each @ each.T for size, each in zip(variance, effects, strict=True))
    np.testing.assert_allclose(
        hypotheses._echo_covariance(echo, lags, offsets, variance), expected, atol=1e-10
    )
