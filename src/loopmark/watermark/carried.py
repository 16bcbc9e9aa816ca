"""Whether the level that a run states is the one that its watermark had.

Each check takes consecutive samples, and returns the rows that say otherwise.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.watermark.audit import pinned
from loopmark.watermark.shape import Watermark

Rows = NDArray[np.bool_]

_CELL = 32  # rows. A window is one cell or several
_WIDTHS = (1, 2, 4, 16, 64, 256)
_SIGNIFICANT = 6.5  # standard errors: about one false finding in 10¹⁰ windows
_FITTED, _MOST_TERMS = 4096, 48  # the rows and the terms that a controller is guessed from
_REFITS = 2
_UNEVEN = 0.3  # of the watermark, which a command may lack or have in excess throughout


def against_columns(logged: Array, quiet: Array, level: Array, spread: float, boost: float) -> Rows:
    """`quiet` is from the key. However the column was rounded, that shows where it falls short of `quiet`."""
    size, along = np.abs(quiet), logged * np.sign(quiet)
    known = np.isfinite(along + level) & (along != 0)
    known &= (logged < np.fmax.reduce(logged)) & (logged > np.fmin.reduce(logged))  # it may have been limited
    noise = max(float(np.max((size - along)[known], initial=0.0)), 0.0)
    slack = (boost + 2) * noise + 0.02 * (boost * size + spread)
    wrong = known & (np.abs(along - level * size) > slack)
    other_signal = noise > 0.25 * spread or (known & (along > boost * size + slack)).any()
    return wrong & (wrong.sum() > 2 and not other_signal)


def against_size(fresh: Array) -> Rows:
    """`fresh` is the innovation of e ÷ level, in its standard deviations. Most of it must have that size."""
    known = np.abs(fresh) > 0
    counts, powers = _cells(known), _cells(np.where(known, np.minimum(np.abs(fresh), 6.0) ** 2, 0.0))
    found = np.zeros(len(counts), dtype=bool)
    full = counts > _CELL / 2
    if full.any() and 0.6 < np.median(powers[full] / counts[full]) < 1.5:
        for width, (count, power) in _windows(counts, powers):
            ratio = np.maximum(power / np.maximum(count, 1), 1e-9)
            surprise = count * (ratio - 1 - np.log(ratio))  # twice Chernoff's exponent
            found |= _spread((surprise > 1.2 * _SIGNIFICANT**2) & (np.abs(np.log(ratio)) > 0.7), width, found)
    return np.repeat(found, _CELL)[: len(fresh)]


def against_commands(
    y: Array, u: Array, quiet: Array, level: Array, watermark: Watermark, direct: bool
) -> tuple[Rows, Rows]:
    """Where the commands carry more than the level says, and where less.

    What is left of a command without its watermark is the controller's, which cannot know the watermark's
    fresh part. Unless the plant is `direct`, neither can that sample's readings.
    """
    j = int(np.argmax(np.where(watermark.spread > 0, watermark.fresh, -1.0)))
    unit = watermark.drive[j, j] ** 0.5
    left = _unforeseen(y, u, u - level[:, None] * quiet, j, direct) / unit
    fresh = np.clip(watermark.innovations(quiet)[:, j] / unit, -4.0, 4.0)
    limited = _cells(pinned(u[:, j], quiet[:, j]))
    louder, quieter = np.zeros((2, len(limited)), dtype=bool)
    whitened = np.convolve(left, np.append(1.0, -watermark.filter[j]))[: len(left)]
    for rest in (left, whitened)[: 1 + bool(watermark.order)]:
        known = np.isfinite(rest + fresh + level) & (fresh != 0)
        rest, z, claimed = (np.where(known, each, 0.0) for each in (rest, fresh, level))
        louder |= _differing(rest, z, claimed, limited, watermark.boost, 1.0)
        quieter |= _differing(rest, z, claimed, limited, watermark.boost, -1.0)
    return np.repeat(louder, _CELL)[: len(u)], np.repeat(quieter, _CELL)[: len(u)]


def _differing(rest: Array, z: Array, level: Array, limited: Array, boost: float, sense: float) -> Rows:
    """The cells with more (`sense` is 1) or less (-1) of `z`, among the samples whose level allows that."""
    stated = _cells(level * z * z)
    usual = np.median(_cells(rest * z)[stated > 0] / stated[stated > 0]) if stated.any() else 0.0
    rest = rest - sense * np.clip(sense * usual, 0.0, _UNEVEN) * level * z
    room = level < boost if sense > 0 else level > 1
    rest, z, found = rest * room, z * room, np.zeros(len(limited), dtype=bool)
    free = limited == 0
    sums = (_cells(each) * free for each in (rest * z, rest * rest, z * z, level * z * z))
    for width, (along, noise, power, said) in _windows(*sums):
        sure = (along**2 > _SIGNIFICANT**2 * noise) & (noise > 0.5 * np.abs(along))
        large = along > 0.01 * power if sense > 0 else along < -0.3 * said
        possible = (said + along > 0.6 * power) & (said + along < 1.25 * boost * power)
        found |= _spread(sure & large & possible, width, found)
    return found


def _unforeseen(y: Array, u: Array, own: Array, j: int, direct: bool) -> Array:
    """What a linear controller does not explain of column j of `own`. It is NaN where that is not known."""
    target, readings, commands = (
        np.where(np.abs(x.T) < 1e100, x.T, np.nan) for x in (own[:, j], y, np.hstack([own, u]))
    )
    readings, commands = (each[np.isnan(each).mean(axis=1) < 0.1] for each in (readings, commands))
    signals, left = np.vstack([readings, commands]), np.full(len(u), np.nan)
    lags = min(max(_MOST_TERMS // max(len(signals), 1), 1), 4)
    if len(u) <= lags or not len(signals):
        return left
    terms = [signals[:, lags - lag : -lag] for lag in range(1, lags + 1)] + [readings[:, lags:]] * (
        not direct
    )
    step = len(u) // _FITTED + 1
    rows = np.vstack([*(each[:, ::step] for each in terms), target[lags::step]])
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    if rows.shape[1] < 8 * len(rows):
        return left
    weights, offset = _fit(rows)
    for _ in range(_REFITS):  # without the rows whose level is wrong, if there are any
        errors = np.abs(rows[-1] - weights @ rows[:-1] - offset)
        weights, offset = _fit(rows[:, errors <= np.quantile(errors, 0.8)])
    parts = np.split(weights, np.cumsum([len(each) for each in terms])[:-1])
    left[lags:] = target[lags:] - offset - sum(part @ each for part, each in zip(parts, terms, strict=True))
    return left


def _fit(rows: Array) -> tuple[Array, float]:
    """The last row on the others."""
    mean = rows.mean(axis=1)
    centred = rows - mean[:, None]
    gram = centred @ centred.T
    scale = np.sqrt(np.maximum(np.diag(gram)[:-1], 1e-200))
    weights = np.linalg.pinv(gram[:-1, :-1] / np.outer(scale, scale), 1e-12) @ (gram[:-1, -1] / scale) / scale
    return weights, float(mean[-1] - weights @ mean[:-1])


def _cells(values: NDArray[np.generic]) -> Array:
    return np.add.reduceat(values, np.arange(0, len(values), _CELL), dtype=float)


def _windows(*cells: Array) -> Iterator[tuple[int, Array]]:
    """Each width, and the sums over the windows of that width, by their first cell."""
    totals = np.cumsum(np.pad(np.array(cells), ((0, 0), (1, 0))), axis=1)
    for width in sorted({min(each, len(cells[0])) for each in _WIDTHS}):
        yield width, totals[:, width:] - totals[:, :-width]


def _spread(hits: Rows, width: int, earlier: Rows) -> Rows:
    """The cells of those windows, unless a narrower one has already said where the fault is."""
    if not hits.any():
        return np.zeros(len(earlier), dtype=bool)
    box = np.ones(width)
    return np.convolve(hits & (np.convolve(earlier, box, "valid") == 0), box) > 0
