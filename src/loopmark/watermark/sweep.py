"""The stretches of a logged watermark in which a forger could have guessed its sign.

A short one is enough for a false proof, so every sample is looked at, in windows of every length.
"""

import math

import numpy as np

from loopmark.arrays import Array, true_runs
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline, kernel
from loopmark.native.simd import LANES, correlate, splat, store
from loopmark.native.struct import Floats, Ints, Struct

_CELL, _LAGS = 32, 10
_SIGNIFICANT = 6.5  # standard errors: a sound watermark is doubted about once in 10¹⁰ samples
_LEAST = 0.03  # a smaller mean or autocorrelation would take a forger 30,000 samples for one proof
_LARGEST = 4.0  # standard deviations that one value counts for
_POWER, _SUM, _COUNT, _WIDTH = _LAGS, _LAGS + 1, _LAGS + 2, 2 * LANES  # a row has the lagged products first


class _Sweep(Struct):
    cells: int
    values: Floats  # after _LAGS zeros
    sums: Floats  # a row for each cell
    totals: Floats  # of the rows before each, without the cells that have been found
    found: Ints


def predictable_stretches(z: Array) -> list[tuple[int, int]]:
    """The first and last row of each. `z` is one input's innovation, in its standard deviations."""
    cells = -(-len(z) // _CELL)
    rows = np.zeros((cells + 1, _WIDTH))
    values = np.zeros(_LAGS + cells * _CELL + _WIDTH)
    sweep = _Sweep(cells=cells, values=values, sums=rows, totals=rows, found=np.zeros(cells))
    sweep.values[_LAGS : _LAGS + len(z)] = z
    sweep_cells(sweep)
    runs = true_runs(sweep.found != 0).tolist()
    return [(start * _CELL, min(stop * _CELL, len(z)) - 1) for start, stop in runs]


@kernel
def sweep_cells(s: _Sweep) -> None:
    _sum_cells(s)
    width, changed = 1, True
    while width < s.cells:
        for k in range(s.cells * _WIDTH if changed else 0):
            no_unroll()
            s.totals[k + _WIDTH] = s.totals[k] + (0.0 if s.found[k // _WIDTH] == 1 else s.sums[k])
        width, changed = min(2 * width, s.cells), False
        stride = max(width // 4, 1)
        for start in range(0, s.cells - width + stride, stride):
            first = min(start, s.cells - width)
            if _is_predictable(s, first, width):
                changed = True
                for cell in range(first, first + width):
                    no_unroll()
                    s.found[cell] = s.found[cell] or 2  # it still counts in the other windows of this width
        for cell in range(s.cells if changed else 0):
            no_unroll()
            s.found[cell] = s.found[cell] != 0


@inline
def _sum_cells(s: _Sweep) -> None:
    for cell in range(s.cells):
        own, row, total, count = s.values + _LAGS + cell * _CELL, s.sums + cell * _WIDTH, 0.0, 0
        for t in range(_CELL):
            value = own[t] = min(max(own[t], -_LARGEST), _LARGEST) if own[t] == own[t] else 0.0
            total, count = total + value, count + (value != 0.0)
        early = late = splat(0.0)
        for t in range(0, _CELL, LANES):
            no_unroll()
            early = early + correlate(own + t, own + (t - _LAGS))
            late = late + correlate(own + t, own + (t - _LAGS + LANES))
        store(row, early)
        store(row + LANES, late)
        for k in range(_COUNT + 1, _WIDTH):  # products with later values, which are of no use
            row[k] = 0.0
        row[_SUM], row[_COUNT] = total, count


@inline
def _is_predictable(s: _Sweep, first: int, width: int) -> bool:
    before, after = s.totals + first * _WIDTH, s.totals + (first + width) * _WIDTH
    power, count = max(after[_POWER] - before[_POWER], 1e-9), max(after[_COUNT] - before[_COUNT], 1.0)
    limit = max(_SIGNIFICANT / math.sqrt(count), _LEAST)
    for k in range(_LAGS):
        product = abs(after[k] - before[k])
        # Beside a gap, a window's own power can be far less than that of the values it is multiplied by.
        if product > limit * power and product > limit * math.sqrt(power * _lagged_power(s, first, width, k)):
            return True
    return abs(after[_SUM] - before[_SUM]) > limit * math.sqrt(power * count)


@inline
def _lagged_power(s: _Sweep, first: int, width: int, offset: int) -> float:
    power = 0.0
    for t in range(first * _CELL, (first + width) * _CELL):
        no_unroll()
        power += 0.0 if s.found[t // _CELL] == 1 else s.values[t + offset] * s.values[t + offset]
    return power
