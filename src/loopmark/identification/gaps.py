"""Filling short gaps in a record, and finding the spikes that only a model can see.

Interpolation would let each filled value look into the future, and bias the fit. So the missing values are
drawn from their law given all the others, under a long regression that is fitted again to the result
(stochastic expectation-maximisation).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu
from scipy.special import log_ndtr, ndtri_exp

from loopmark.arrays import Array, true_runs
from loopmark.identification.glitches import Mask, resolution, spread
from loopmark.identification.regression import LONGEST_DEAD_TIME, lagged, regress, shifted

LONGEST_GAP = 20  # samples. In a longer one nothing is known, and the rows around it are not used
_MEMORY, _LATE_LAGS = 12, 12
_MOST_LATE = 1000  # regressors for late lags, about. Every input has each, so many inputs get the strongest
_SPIKE = 7.0  # standard deviations
_ROUNDS = 8  # of looking for spikes: each finds the ends of a run of them


@dataclass(frozen=True)
class _Law:
    """Σ_k taps[k] z(t - lags[k]) - drive(t) is white with unit covariance, for z = [y; u]."""

    lags: list[int]
    taps: Array
    residuals: Array


def long_gaps(missing: Mask) -> Mask:
    """The rows in which some signal is in one."""
    found = np.zeros(len(missing), dtype=bool)
    for column in missing.T:
        edges = true_runs(column)
        for start, stop in edges[edges[:, 1] - edges[:, 0] > LONGEST_GAP].tolist():
            found[start:stop] = True
    return found


def hold(signals: Array) -> None:
    """The last value says nothing of the future, so regressions on it stay sound."""
    for column in signals.T:
        there = np.flatnonzero(~np.isnan(column))
        column[:] = column[there[np.maximum(np.searchsorted(there, np.arange(len(column)), "right") - 1, 0)]]


def completed(z: Array, limits: Array, outputs: int, e: Array | None) -> tuple[Array, Mask]:
    """`z` is [y; u] in units of its spread about its mean, with NaN in its gaps. Returns it whole, and the
    spikes. Where `limits` has a number, the value that is missing lies further out than that."""
    missing, spikes, random = np.isnan(z), np.zeros(z.shape, dtype=bool), np.random.default_rng(0)
    z, steps = z.copy(), np.array([resolution(column[~np.isnan(column)]) for column in z.T[:outputs]])
    for column, holes in zip(z.T, missing.T, strict=True):
        column[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), column[~holes])
    cut = ~np.isnan(limits)
    z[cut] = limits[cut]
    skipped = np.convolve(long_gaps(missing), np.ones(_MEMORY + 1))[: len(z)] > 0
    skipped[:_MEMORY] = True
    memory = min(_MEMORY, int((~skipped & ~missing.all(axis=1)).sum()) // (20 * z.shape[1]))
    if memory < 2:
        return z, spikes
    unknown = missing & ~long_gaps(missing)[:, None]
    for column, holes, all_holes in zip(z.T, unknown.T, missing.T, strict=True):
        # Too rough a start is mended sooner than too smooth a one.
        column[holes] += spread(np.diff(column[~all_holes])) * random.standard_normal(holes.sum())
    late = _late_lags(z, outputs, memory)
    draws = 0 if not unknown.any() else 2 + round(60 * unknown.mean(axis=0).max())
    for turn in range(draws + _ROUNDS):
        law = _fit(z, outputs, e, memory, late, ~skipped)
        new = (
            _spikes(law, outputs, steps) & ~missing & ~spikes & ~skipped[:, None]
            if turn >= draws // 2
            else spikes
        )
        if turn >= draws and not new.any():
            break
        spikes |= new
        _draw(z, (unknown | spikes) & ~cut, law, ~skipped, random)
        if (unknown & cut).any():
            _draw_beyond(
                z, unknown & cut, limits, _fit(z, outputs, e, memory, late, ~skipped), ~skipped, random
            )
    return z, spikes


def _late_lags(z: Array, outputs: int, memory: int) -> list[int]:
    """Those beyond the memory at which an input shows most, as it does behind a dead time."""
    changes, size = np.diff(z, axis=0), 2 * len(z)
    changes = np.clip(changes / [max(spread(column), 1e-12) for column in changes.T], -3, 3)
    spectra = np.fft.rfft(changes, size, axis=0)
    longest, strength = min(LONGEST_DEAD_TIME, len(z) // 10) + _LATE_LAGS, np.zeros(size)
    for j in range(outputs, z.shape[1]):
        together = np.fft.irfft(spectra[:, :outputs] * spectra[:, [j]].conj(), size, axis=0)
        strength = np.maximum(strength, np.abs(together).max(axis=1))
    strength = strength[memory + 1 : longest] / np.sqrt(len(z))
    most = min(inputs := z.shape[1] - outputs, _MOST_LATE // (_LATE_LAGS * inputs))
    peaks = [lag for lag in np.argsort(-strength)[:most].tolist() if strength[lag] > 5]
    return sorted({memory + 1 + lag + k for lag in peaks for k in range(-3, _LATE_LAGS - 3) if lag + k >= 0})


def _robust(regressors: Array, targets: Array, rows: Mask) -> tuple[Array, Array, Array]:
    """The weights, a matrix that whitens the residuals, and those. Rows that stand out count for less."""
    regressors, trust = np.column_stack([regressors, np.ones(len(targets))]), rows.astype(float)
    for _ in range(3):
        weights = regress(regressors * trust[:, None], targets * trust[:, None], ridge=1e-10)
        residuals = targets - regressors @ weights
        size = np.abs(residuals / [max(spread(each[rows]), 1e-9) for each in residuals.T]).max(axis=1)
        kept = residuals * (rows * np.minimum(1.0, 4 / np.maximum(size, 1e-9)) ** 2)[:, None]
        if size[rows].max() < _SPIKE:
            break
        trust = rows * np.minimum(1.0, 4 / np.maximum(size, 1e-9))
    whiten = np.linalg.inv(np.linalg.cholesky(kept.T @ kept / rows.sum() + 1e-12 * np.eye(kept.shape[1])))
    return weights[:-1], whiten, residuals @ whiten.T


def _fit(z: Array, outputs: int, e: Array | None, memory: int, late: list[int], rows: Mask) -> _Law:
    """The inputs follow only their own past here. A controller's law is exact, so with it a spike that the
    controller saw would be put back. For the same reason the watermark stands for the input of the moment.
    Without one, only an input that is white or stepped counts, or each step of a set-point would be a spike.
    """
    width, u, recent = z.shape[1], z[:, outputs:], range(1, memory + 1)
    moves = np.diff(u, axis=0)
    unruled = (np.mean(moves**2, axis=0) > 1.8 * np.var(u, axis=0)) | (np.mean(moves != 0, axis=0) < 0.6)
    regressors = np.hstack([lagged(z, recent), lagged(u, late), u * unruled if e is None else e])
    weights, whiten, of_outputs = _robust(regressors, z[:, :outputs], rows)
    past = lagged(u, recent)
    own, *_ = np.linalg.lstsq(past[rows].T @ past[rows], past[rows].T @ u[rows], rcond=1e-12)
    surprise = u - past @ own
    scale = 1 / np.maximum(surprise[rows].std(axis=0), 1e-6)
    taps, inputs = np.zeros((1 + memory + len(late), width, width)), width - outputs
    taps[0] = np.eye(width)
    of_recent, of_late, of_now = np.split(weights, [memory * width, memory * width + len(late) * inputs])
    taps[1 : memory + 1, :outputs] = -of_recent.reshape(memory, width, outputs).transpose(0, 2, 1)
    taps[memory + 1 :, :outputs, outputs:] = -of_late.reshape(len(late), inputs, outputs).transpose(0, 2, 1)
    taps[0, :outputs, outputs:] = -of_now.T if e is None else 0.0
    taps[1 : memory + 1, outputs:, outputs:] = -own.reshape(memory, inputs, inputs).transpose(0, 2, 1)
    residuals = np.hstack([of_outputs, surprise * scale]) * rows[:, None]
    return _Law([0, *recent, *late], block_diag(whiten, np.diag(scale)) @ taps, residuals)


def _spikes(law: _Law, outputs: int, steps: Array) -> Mask:
    """How far each reading is from what all the others say of it, in the spread of that."""
    taps, residuals = law.taps[:, :outputs, :outputs], law.residuals[:, :outputs]
    backwards = np.vstack([np.zeros((1, outputs)), residuals[::-1]])
    pull = sum(shifted(backwards, lag) @ tap for lag, tap in zip(law.lags, taps, strict=True))
    size = np.abs(np.asarray(pull)[:0:-1]) / np.sum(taps**2, axis=(0, 1))
    size /= np.maximum([spread(column) for column in size.T], np.maximum(steps / 2, 1e-9))
    top = np.max([np.roll(size.max(axis=1), k) for k in range(-3, 4)], axis=0)
    return np.pad((size > _SPIKE) & (size == top[:, None]), ((0, 0), (0, law.taps.shape[1] - outputs)))


def _effects(z: Array, unknown: Mask, law: _Law, rows: Mask) -> sparse.csc_array:
    """Of each unknown value on the law's residuals."""
    (times, signals), width = np.nonzero(unknown), z.shape[1]
    when = times[:, None, None] + np.array(law.lags)[:, None] + np.zeros(width, dtype=int)
    effects = law.taps[:, :, signals].transpose(2, 0, 1)
    used = (effects != 0) & np.append(rows, False)[np.minimum(when, len(z))]
    places = (when * width + np.arange(width))[used], np.nonzero(used)[0]
    return sparse.csc_array((effects[used], places), shape=(z.size, len(times)))


def _draw(z: Array, unknown: Mask, law: _Law, rows: Mask, random: np.random.Generator) -> None:
    """Least squares on residuals with fresh noise added gives a draw from the conditional law."""
    operator = _effects(z, unknown, law, rows)
    normal = (operator.T @ operator + sparse.eye_array(operator.shape[1])).tocsc()
    pull = operator.T @ (random.standard_normal(z.size) - law.residuals.ravel())
    z[unknown] += splu(normal, permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(pull)


def _draw_beyond(
    z: Array, unknown: Mask, limits: Array, law: _Law, rows: Mask, random: np.random.Generator
) -> None:
    """A sweep of Gibbs's sampler. Values too far apart to share a residual are drawn at once."""
    operator, residuals, (times, signals) = (
        _effects(z, unknown, law, rows),
        law.residuals.ravel().copy(),
        np.nonzero(unknown),
    )
    spreads = 1 / np.sqrt((operator * operator).sum(axis=0) + 1.0)
    groups = times % (max(law.lags) + 1) * z.shape[1] + signals
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        at, effects, outward = (
            (times[own], signals[own]),
            operator[:, own],
            np.sign(limits[times[own], signals[own]]),
        )
        means = z[at] - spreads[own] ** 2 * (effects.T @ residuals)
        beyond = log_ndtr(outward * (means - limits[at]) / spreads[own]) - random.exponential(size=len(own))
        drawn = means - outward * spreads[own] * ndtri_exp(beyond)
        residuals += effects @ (drawn - z[at])
        z[at] = drawn
