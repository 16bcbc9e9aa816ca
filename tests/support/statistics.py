"""Statistical checks with a known chance of failing on correct code."""

from scipy import stats

RISK = 1e-4  # the chance that one statistical check fails on correct code


def poisson_limit(mean):
    return stats.poisson.isf(RISK, mean)


def assert_binomial(count, trials, chance):
    low, high = stats.binom.interval(1 - RISK, trials, chance)
    assert low <= count <= high, f"{count} of {trials} is not a rate of {chance}"
