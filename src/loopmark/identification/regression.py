"""Least squares on lagged signals."""

from collections.abc import Iterable

import numpy as np

from loopmark.arrays import Array

LONGEST_DEAD_TIME = 200  # samples
_RIDGE = 1e-13
_OUTLIER = 5.0  # typical errors


def shifted(signal: Array, lag: int) -> Array:
    """The signal `lag` samples ago; its first value stands for the time before."""
    return signal[np.maximum(np.arange(len(signal)) - lag, 0)]


def lagged(signals: Array, lags: Iterable[int]) -> Array:
    """The signals at each lag, side by side."""
    ages = np.maximum(np.arange(len(signals))[:, None] - np.fromiter(lags, int), 0)
    return np.take(signals, ages, axis=0).reshape(len(signals), ages.shape[1] * signals.shape[1])


def regress(regressors: Array, targets: Array, ridge: float = _RIDGE) -> Array:
    """The coefficients, with just enough ridge to bear regressors that depend on each other."""
    return np.linalg.solve(_gram(regressors, ridge), regressors.T @ targets)


def robust_fit(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The weights without the rows that stand out, and each target's median error."""
    kept = np.ones(len(targets), dtype=bool)
    for _ in range(8):
        weights = regress(regressors[kept], targets[kept])
        errors = np.abs(targets - regressors @ weights)
        typical = np.median(errors, axis=0)
        before, kept = kept, (errors <= _OUTLIER * typical + 1e-9).all(axis=1)
        if np.mean(before != kept) < 1e-3 or not kept.any():
            break
    return weights, typical


def _gram(regressors: Array, ridge: float = _RIDGE) -> Array:
    gram = regressors.T @ regressors
    return gram + ridge * np.diag(np.diag(gram) + 1e-30)


def unexplained(regressors: Array, targets: Array) -> Array:
    regressors = np.column_stack([regressors, np.ones(len(regressors))])
    gram = _gram(regressors)
    rest = targets - regressors @ np.linalg.solve(gram, regressors.T @ targets)
    # A second pass mends the normal equations' round-off, which grows with their condition.
    scale = np.sqrt(np.diag(gram))
    if np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 1e-6:
        return rest
    return rest - regressors @ np.linalg.solve(gram, regressors.T @ rest)


def log_volume(residuals: Array) -> float:
    """log det of the residuals' covariance: -2/N times their Gaussian log likelihood, bar a constant."""
    return float(
        np.linalg.slogdet(residuals.T @ residuals / len(residuals) + 1e-14 * np.eye(residuals.shape[1]))[1]
    )


def matters(without: Array, with_: Array, dropped: int, kept: int, level: float) -> bool:
    """Whether `dropped` regressors explain more than chance would: Bartlett's likelihood-ratio test."""
    from scipy.special import chdtri

    statistic = (len(with_) - kept - dropped / 2) * (log_volume(without) - log_volume(with_))
    return bool(statistic > chdtri(dropped * with_.shape[1], level))
