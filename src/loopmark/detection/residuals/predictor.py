"""One channel's predictor, run sample by sample.

It keeps several copies of its state. Copy 0 sees the data. Each further copy sees one actuator's
command and no measurements, and so gives the residual's exact sensitivity to that actuator's gain.
"""

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.channel import Channel
from loopmark.detection.residuals.lifted import LiftedFilter, lifted_step
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, by_columns, dot, gather, load, padded, splat, store
from loopmark.native.struct import Floats, Ints, Struct

DIFFUSE = 1e7  # the spread of an unknown state, in units of the noise


class Filter(Struct):
    scratch = ("array", "lower", "remaining")

    states: int
    inputs: int
    outputs: int
    copies: int
    height: int  # states + outputs, in whole vectors
    first_row: int  # of its residuals in the block: copy by copy, output by output
    sensors: Ints
    actuator: Ints  # the input that each copy after the first sees
    steady: Floats  # [x̂; u; y] to [x̂⁺; w], by columns
    lifted: list[LiftedFilter]  # one for each copy
    model: Floats  # rows of [C D root], then rows of [A B gain]
    open_loop: Floats  # [A B gain; C D root], by columns
    input_spread: Floats  # the standard deviation that stands for an unknown input
    x: Floats  # copy by copy, `height` apart
    next_x: Floats
    excess: Floats  # F, by columns
    rank: int  # how many it has
    settled: int
    array: Floats  # what [x⁺; y] owes to each unknown, by columns
    lower: Floats  # and to each residual
    remaining: Floats
    work: Floats


def start_filter(
    channel: Channel, actuators: tuple[int, ...], first_row: int, watermark: Array, known: bool
) -> Filter:
    """`known` says that the plant starts at the operating point, within the steady error."""
    (n, q), m = channel.B.shape, len(channel.sensors)
    height = padded(n + m)
    effect = np.sqrt(channel.input_energy)
    model = np.block([[channel.C, channel.D, channel.root], [channel.A, channel.B, channel.gain]])
    return Filter(
        states=n,
        inputs=q,
        outputs=m,
        copies=1 + len(actuators),
        height=height,
        first_row=first_row,
        sensors=channel.sensors,
        actuator=(0, *actuators),
        steady=by_columns(channel.steady),
        lifted=[LiftedFilter(**channel.lifted[j + 1]) for j in (-1, *actuators)],
        model=model,
        open_loop=by_columns(np.roll(model, -m, axis=0)),
        input_spread=np.divide(1e3, effect, out=np.zeros(q), where=effect > 1e-100)
        + 1e2 * np.sqrt(np.diag(watermark)),
        x=np.zeros((1 + len(actuators), height)),
        next_x=np.zeros((1 + len(actuators), height)),
        excess=np.eye(n, height) * DIFFUSE,
        rank=0 if known else n,
        settled=known,
        array=np.zeros((n + m + q, height)),
        lower=np.zeros((m, height)),
        remaining=np.zeros(height),
        work=np.zeros(n + m + q),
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
def prediction(f: Filter, i: int, u: Floats) -> float:
    """Of output i, by the copy that sees the data."""
    model = f.model + i * (f.states + f.inputs + f.outputs)
    return dot(model, f.x, f.states) + dot(model + f.states, u, f.inputs)
