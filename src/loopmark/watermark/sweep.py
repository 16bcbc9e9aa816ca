"""The stretches of a logged watermark in which a forger could have guessed its sign.

A short one is enough for a false proof, so every sample is looked at, in windows of every length.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from loopmark.arrays import Array, true_runs

_CELL, _LAGS = 32, 10
_SIGNIFICANT = 6.5  # standard errors: a sound watermark is doubted about once in 10¹⁰ samples
_LEAST = 0.03  # a smaller mean or autocorrelation would take a forger 30,000 samples for one proof
_LARGEST = 4.0  # standard deviations that one value counts for


def predictable_stretches(z: Array) -> list[tuple[int, int]]:
    """The first and last row of each. `z` is one input's innovation, in its standard deviations."""
    cells = -(-len(z) // _CELL)
    padded = np.zeros(_LAGS + cells * _CELL)
    np.clip(z, -_LARGEST, _LARGEST, out=padded[_LAGS : _LAGS + len(z)])
    padded[np.isnan(padded)] = 0.0
    now = padded[_LAGS:].reshape(cells, _CELL)
    # For each cell: the products at lags from _LAGS down to 0, the sum, and how many values there are.
    earlier = sliding_window_view(sliding_window_view(padded, _CELL + _LAGS)[::_CELL], _CELL, axis=1)
    sums = np.vstack([np.einsum("clt,ct->lc", earlier, now), now.sum(axis=1), np.count_nonzero(now, axis=1)])
    found, width, totals = np.zeros(cells, dtype=bool), 1, _running(sums)
    while width < cells:
        width = min(2 * width, cells)
        starts = np.append(np.arange(0, cells - width, max(width // 4, 1)), cells - width)
        *products, power, mean, count = totals[:, starts + width] - totals[:, starts]
        power, count = np.maximum(power, 1e-9), np.maximum(count, 1)
        limit, colour = np.maximum(_SIGNIFICANT / np.sqrt(count), _LEAST), np.abs(products) / power
        if (colour > limit).any():
            # Beside a gap, a window's own power can be far less than that of the values it is multiplied by.
            lagged = _running(_lagged_surplus(padded) * ~found)
            surplus = lagged[:, starts + width] - lagged[:, starts]
            colour /= np.sqrt(1 + np.maximum(surplus, 0.0) / power)
        strongest = np.maximum(colour.max(axis=0), np.abs(mean) / np.sqrt(power * count))
        for start in (guessable := starts[strongest > limit].tolist()):
            found[start : start + width] = True
        totals = _running(sums * ~found) if guessable else totals
    return [(start * _CELL, min(stop * _CELL, len(z)) - 1) for start, stop in true_runs(found).tolist()]


def _running(by_cell: Array) -> Array:
    return np.pad(np.cumsum(by_cell, axis=1), ((0, 0), (1, 0)))


def _lagged_surplus(padded: Array) -> Array:
    """For each lag and cell, the power of the lagged values less that of the cell's own."""
    before = np.cumsum(sliding_window_view(padded, _LAGS)[::_CELL, ::-1] ** 2, axis=1)[:, ::-1]
    return (before[:-1] - before[1:]).T
