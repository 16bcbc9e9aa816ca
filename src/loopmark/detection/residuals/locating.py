"""A predictor's steps while it locates the state.

After the start, and after missing data, the state error exceeds its steady value by F Fᵀ. Until
that has died away a square-root Kalman step replaces the steady one, so the residual stays white
with unit covariance throughout and no test has to wait or to make allowances. F keeps a column only for
each direction that is still in doubt, so a few slow modes cost no more than a few more copies.
"""

import math

from loopmark.detection.residuals.predictor import DIFFUSE, Filter
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, dot, fill, gather, largest, load, splat, store
from loopmark.native.struct import Floats

SETTLED = 0.01  # excess residual energy, over all time to come, that is small enough to ignore
TELLING = 1.5  # a residual with up to this many times its steady spread still says how noisy a sensor is
NEGLIGIBLE = 1e-8  # a direction with less of that energy needs no column of F


@helper
def output_doubt(f: Filter, i: int, unknown_inputs: int) -> float:
    """The variance of output i about its prediction."""
    n, q, m = f.states, f.inputs, f.outputs
    model = f.model + i * (n + q + m)
    variance = dot(model + n + q, model + n + q, m)
    for k in range(f.rank):
        variance += dot(model, f.excess + k * f.height, n) ** 2
    for j in range(q):
        if unknown_inputs >> j & 1:
            variance += (model[n + j] * f.input_spread[j]) ** 2
    return variance


@inline
def _add_scaled(target: Floats, weight: float, source: Floats, height: int) -> None:
    for top in range(0, height, LANES):
        no_unroll()
        store(target + top, load(target + top) + splat(weight) * load(source + top))


@inline
def _combine(target: Floats, columns: Floats, height: int, weights: Floats, count: int) -> None:
    for top in range(0, height, LANES):
        no_unroll()
        store(target + top, gather(splat(0.0), columns + top, height, weights, count))


@inline
def _list_unknowns(f: Filter, unknown_inputs: int) -> int:
    """Fill `array` with [A F, gain, B σ; C F, root, D σ]. Returns the number of its columns."""
    n, q, height, count = f.states, f.inputs, f.height, f.rank + f.outputs
    for k in range(f.rank):
        _combine(f.array + k * height, f.open_loop, height, f.excess + k * height, n)
    copy(f.array + f.rank * height, f.open_loop + (n + q) * height, f.outputs * height)
    for j in range(q):
        if unknown_inputs >> j & 1:
            _combine(f.array + count * height, f.open_loop + (n + j) * height, height, f.input_spread + j, 1)
            count += 1
    return count


@helper
def _take_out(f: Filter, row: int, count: int, overlaps: Floats) -> None:
    """One step of Gram-Schmidt: find each row's share of this one, and leave in `array` what remains."""
    array, height, unit = f.array, f.height, f.work
    for k in range(count):
        no_unroll()
        unit[k] = array[k * height + row]
    length = math.sqrt(dot(unit, unit, count))
    inverse = 1.0 / length if length > 1e-140 else 0.0
    for k in range(count):
        no_unroll()
        unit[k] *= inverse
    _combine(overlaps, array, height, unit, count)
    for k in range(count):
        _add_scaled(array + k * height, -unit[k], overlaps, height)
        array[k * height + row] = 0.0


@inline
def _most_doubtful(f: Filter, count: int) -> int:
    """The state with the longest row in `array`, or -1 if none is worth following."""
    most = 0.0
    for top in range(0, f.height, LANES):
        energy = splat(0.0)
        for k in range(count):
            no_unroll()
            column = load(f.array + k * f.height + top)
            energy = energy + column * column
        store(f.remaining + top, energy)
        most = max(most, largest(energy))
    for i in range(f.states if most > NEGLIGIBLE else 0):
        if f.remaining[i] == most:
            return i
    return -1


@helper
def _factorise(f: Filter, unused: int, unknown_inputs: int) -> float:
    """Put the residuals' root and gain in `lower`, and the next F in `excess`. Returns F's energy."""
    n, height, count = f.states, f.height, _list_unknowns(f, unknown_inputs)
    for i in range(f.outputs):
        for k in range(count if unused >> f.sensors[i] & 1 else 0):
            f.array[k * height + n + i] = 0.0
        _take_out(f, n + i, count, f.lower + i * height)
    f.rank, energy = 0, 0.0
    while f.rank < n:
        row = _most_doubtful(f, count)
        if row < 0:
            break
        if not f.rank:
            for i in range(n):
                no_unroll()
                energy += f.remaining[i]
        _take_out(f, row, count, f.excess + f.rank * height)
        f.rank += 1
    return energy


@helper
def careful_step(f: Filter, y: Floats, u: Floats, unused: int, unknown_inputs: int) -> bool:
    """The time-varying step. Returns whether the residual is as telling as a steady one."""
    n, q, m, height, lower, w = f.states, f.inputs, f.outputs, f.height, f.lower, f.work
    energy = _factorise(f, unused, unknown_inputs)
    for k in range(f.copies):
        target = f.next_x + k * height
        _combine(target, f.open_loop, height, f.x + k * height, n)
        for j in range(q):
            if k == 0 or j == f.actuator[k]:
                _add_scaled(target, u[j], f.open_loop + (n + j) * height, height)
        for i in range(m):
            w[i] = 0.0
            if not unused >> f.sensors[i] & 1:
                w[i] = ((y[f.sensors[i]] if k == 0 else 0.0) - target[n + i]) / lower[i * height + n + i]
                _add_scaled(target, w[i], lower + i * height, height)
        copy(target + n, w, m)
    telling = whole = True
    for i in range(m):
        whole &= not unused >> f.sensors[i] & 1
        telling &= 0.0 < lower[i * height + n + i] < TELLING * f.open_loop[(n + q + i) * height + n + i]
    f.settled = whole and energy < SETTLED  # a slow drift adds little in each sample, and much over a gap
    if f.settled:
        f.rank = 0
    elif not energy < 1e4 * n * DIFFUSE**2:  # an unstable plant, unseen until the prediction means nothing
        forget(f)
    return telling


@helper
def forget(f: Filter) -> None:
    """Know nothing of the state, as at the start."""
    f.settled, f.rank = 0, f.states
    fill(f.excess, 0.0, f.states * f.height)
    for i in range(f.states):
        f.excess[i * f.height + i] = DIFFUSE
    for k in range(f.copies):
        fill(f.x + k * f.height, 0.0, f.states)
        fill(f.next_x + k * f.height, 0.0, f.states)
