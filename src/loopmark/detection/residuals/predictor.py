"""One channel's predictor, run sample by sample.

It keeps several copies of its state. Copy 0 sees the data. Each further copy sees one actuator's
command and no measurements, and so gives the residual's exact sensitivity to that actuator's gain.

After the start, and after missing data, the state error exceeds its steady value by F Fᵀ. Until
that has died away a square-root Kalman step replaces the steady one, so the residual stays white
with unit covariance throughout and no test has to wait or to make allowances.
"""

import math

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.residuals.lifted import LiftedFilter, lifted_step
from loopmark.native.jit import helper, inline
from loopmark.native.simd import (
    LANES,
    by_columns,
    copy,
    dot,
    fill,
    gather,
    load,
    no_unroll,
    padded,
    splat,
    store,
    total,
)
from loopmark.native.struct import Floats, Ints, Struct

DIFFUSE = 1e7  # the spread of an unknown state, in units of the noise
SETTLED = 0.01  # excess residual energy, over all time to come, that is small enough to ignore
TELLING = 1.5  # a residual with up to this many times its steady spread still says how noisy a sensor is
# Slow modes take ages to get there. With over LARGE states each of those steps is dear, so there an
# excess spread that has stayed under CALM for CALM_SAMPLES is ignored too.
LARGE, CALM, CALM_SAMPLES = 24, 1.01, 1000


class Filter(Struct):
    scratch = ("array", "lower")

    states: int
    inputs: int
    outputs: int
    copies: int
    height: int  # states + outputs, in whole vectors
    width: int  # states + outputs + inputs, in whole vectors
    first_row: int  # of its residuals in the block: copy by copy, output by output
    sensors: Ints
    actuator: Ints  # the input that each copy after the first sees
    steady: Floats  # [x̂; u; y] to [x̂⁺; w], by columns
    lifted: list[LiftedFilter]  # one for each copy
    model: Floats  # rows of [C D root], then rows of [A B gain]
    input_spread: Floats  # the standard deviation that stands for an unknown input
    x: Floats  # copy by copy, `height` apart
    next_x: Floats
    excess: Floats  # F, in rows `width` apart
    settled: int
    calm: int = 0
    array: Floats
    lower: Floats
    work: Floats


def start_filter(
    channel: Channel, actuators: tuple[int, ...], first_row: int, watermark: Array, known: bool
) -> Filter:
    """`known` says that the plant starts at the operating point, within the steady error."""
    (n, q), m = channel.B.shape, len(channel.sensors)
    height, width = padded(n + m), padded(n + m + q)
    effect = np.sqrt(channel.input_energy)
    return Filter(
        states=n,
        inputs=q,
        outputs=m,
        copies=1 + len(actuators),
        height=height,
        width=width,
        first_row=first_row,
        sensors=channel.sensors,
        actuator=(0, *actuators),
        steady=by_columns(channel.steady),
        lifted=[LiftedFilter(**channel.lifted[j + 1]) for j in (-1, *actuators)],
        model=np.block([[channel.C, channel.D, channel.root], [channel.A, channel.B, channel.gain]]),
        input_spread=np.divide(1e3, effect, out=np.zeros(q), where=effect > 1e-100)
        + 1e2 * np.sqrt(np.diag(watermark)),
        x=np.zeros((1 + len(actuators), height)),
        next_x=np.zeros((1 + len(actuators), height)),
        excess=np.eye(n, width) * (0.0 if known else DIFFUSE),
        settled=known,
        array=np.zeros((n + m, width)),
        lower=np.zeros((n + m, n + m)),
        work=np.zeros(n + m),
    )


@inline
def steady_step(f: Filter, y: Floats, u: Floats) -> None:
    """Put [x̂⁺; w] of every copy in `next_x`."""
    n, q, height, copies = f.states, f.inputs, f.height, f.copies
    x, next_x, sensors, actuator, steady = f.x, f.next_x, f.sensors, f.actuator, f.steady
    for top in range(0, height, LANES):
        columns = steady + top
        result = gather(splat(0.0), columns + n * height, height, u, q)
        result = gather(result, columns + (n + q) * height, height, y + sensors[0], f.outputs)
        store(next_x + top, gather(result, columns, height, x, n))
        for k in range(1, copies):
            result = splat(u[actuator[k]]) * load(columns + (n + actuator[k]) * height)
            store(next_x + k * height + top, gather(result, columns, height, x + k * height, n))


@inline
def commit(f: Filter, rows: Floats, stride: int) -> None:
    """Take `next_x` as the state, and write its residuals one row apart."""
    n, m, height, x, next_x = f.states, f.outputs, f.height, f.x, f.next_x
    rows = rows + f.first_row * stride
    for k in range(f.copies):
        for top in range(k * height, (k + 1) * height, LANES):
            no_unroll()
            store(x + top, load(next_x + top))
        for i in range(m):
            no_unroll()
            rows[(k * m + i) * stride] = next_x[k * height + n + i]


@inline
def commit_lifted(f: Filter, staged: Floats, rows: Floats, stride: int, done: int) -> None:
    """Take eight steady steps. The first `done` copies have their result already."""
    m, rows = f.outputs, rows + f.first_row * stride
    for k in range(f.copies):
        s, x = f.lifted[k], f.x + k * f.height
        if k >= done:
            lifted_step(s, x, staged)
        for v in range(s.state_vectors):
            no_unroll()
            store(x + v * LANES, load(s.result + v * LANES))
        for i in range(m):
            no_unroll()
            store(rows + (k * m + i) * stride, load(s.result + (s.state_vectors + i) * LANES))


@inline
def _subtract(target: Floats, weight: float, source: Floats, width: int) -> None:
    for j in range(0, width, LANES):
        store(target + j, load(target + j) - splat(weight) * load(source + j))


@inline
def _inner(a: Floats, b: Floats, width: int) -> float:
    result = splat(0.0)
    for j in range(0, width, LANES):
        result = result + load(a + j) * load(b + j)
    return total(result)


@helper
def uncertainty(f: Filter, row: int, unknown_inputs: int) -> Floats:
    """A row of [C F, root, D σ; A F, gain, B σ]: what an output or a next state owes to each unknown."""
    n, q, m, width = f.states, f.inputs, f.outputs, f.width
    model, target = f.model + row * (n + q + m), f.array + row * width
    fill(target, 0.0, width)
    for j in range(n):
        if model[j] != 0.0:
            _subtract(target, -model[j], f.excess + j * width, min(j + 1, width))
    copy(target + n, model + n + q, m)
    for j in range(q):
        if unknown_inputs >> j & 1:
            target[n + m + j] = model[n + j] * f.input_spread[j]
    return target


@inline
def prediction(f: Filter, row: int, k: int, u: Floats) -> float:
    """A row of [C D; A B] applied to copy k's state and to the inputs that it sees."""
    n = f.states
    model = f.model + row * (n + f.inputs + f.outputs)
    driven = dot(model + n, u, f.inputs) if k == 0 else model[n + f.actuator[k]] * u[f.actuator[k]]
    return dot(model, f.x + k * f.height, n) + driven


@helper
def _triangularise(f: Filter, unused: int, unknown_inputs: int) -> None:
    """Gram-Schmidt on the rows of `uncertainty` leaves [root of the residual, 0; gain, F⁺] in `lower`."""
    m, size, width, array, lower = f.outputs, f.outputs + f.states, f.width, f.array, f.lower
    for i in range(size):
        uncertainty(f, i, unknown_inputs)
        if i < m and unused >> f.sensors[i] & 1:
            fill(array + i * width, 0.0, width)
    for i in range(size):
        row = array + i * width
        length = math.sqrt(_inner(row, row, width))
        inverse = 1.0 / length if length > 1e-140 else 0.0
        lower[i * size + i] = length
        for k in range(i + 1, size):
            overlap = _inner(array + k * width, row, width) * inverse
            lower[k * size + i] = overlap
            if overlap != 0.0:
                _subtract(array + k * width, overlap * inverse, row, width)


@helper
def careful_step(f: Filter, y: Floats, u: Floats, unused: int, unknown_inputs: int) -> bool:
    """The time-varying step. Returns whether the residual is as telling as a steady one."""
    n, m, size, lower, w = f.states, f.outputs, f.states + f.outputs, f.lower, f.work
    _triangularise(f, unused, unknown_inputs)
    for k in range(f.copies):
        for i in range(m):
            w[i] = 0.0
            if not unused >> f.sensors[i] & 1:
                residual = (y[f.sensors[i]] if k == 0 else 0.0) - prediction(f, i, k, u)
                w[i] = (residual - dot(lower + i * size, w, i)) / lower[i * size + i]
        target = f.next_x + k * f.height
        for i in range(n):
            target[i] = prediction(f, m + i, k, u) + dot(lower + (m + i) * size, w, m)
        copy(target + n, w, m)
    energy = 0.0
    for i in range(n):
        row = lower + (m + i) * size + m
        copy(f.excess + i * f.width, row, i + 1)
        energy += dot(row, row, i + 1)
    widest = 0.0  # of the residuals, in units of their steady spread
    for i in range(m):
        steady = f.model[i * (size + f.inputs) + n + f.inputs + i]
        widest = max(widest, lower[i * size + i] / steady if lower[i * size + i] else math.inf)
    f.calm = f.calm + 1 if n > LARGE and widest < CALM and not unknown_inputs else 0
    f.settled = energy < SETTLED or f.calm >= CALM_SAMPLES
    if f.settled:
        fill(f.excess, 0.0, n * f.width)
    elif not energy < 1e4 * n * DIFFUSE**2:  # an unstable plant, unseen until the prediction means nothing
        forget(f)
    return widest < TELLING


@helper
def forget(f: Filter) -> None:
    """Know nothing of the state, as at the start."""
    f.settled = 0
    fill(f.excess, 0.0, f.states * f.width)
    for i in range(f.states):
        f.excess[i * f.width + i] = DIFFUSE
    for k in range(f.copies):
        fill(f.x + k * f.height, 0.0, f.states)
        fill(f.next_x + k * f.height, 0.0, f.states)
