"""The doubt about one sensor: a CUSUM of the likelihood that its residual carries the echo.

The echo test's bets wait for their horizon, and this does not. It bounds nothing, and only sets the level.
"""

from functools import partial

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, load, padded, splat, total
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.watermark.shape import Watermark

MOST_DOUBT = 10.0  # in nats. It is held under this, so that it falls soon after a forgery
_LEFT_OUT = 0.01  # of the echo's power, to keep its filter short


class Applied(Struct):
    """The watermark as it was applied. Each input's ring is kept twice, so that it reads in one piece."""

    inputs: int
    depth: int
    newest: int = 0
    rings: Floats


class Doubt(Struct):
    row: int  # of the sensor's residual in a block
    terms: int
    inputs: Ints  # those that it hears
    taps: int
    weights: Floats  # for each of those, the echo of a pulse
    evidence: float = 0.0


def start_applied(inputs: int, depth: int) -> Applied:
    return Applied(inputs=inputs, depth=depth, rings=np.zeros((inputs, 2 * depth)))


def echo_power(echo: Array, watermark: Watermark) -> float:
    """Of a sensor's echo, [lag, input], under the quiet watermark."""
    pulses = watermark.filtered(np.pad(echo, ((0, watermark.memory), (0, 0))))
    return float(np.sum((pulses @ watermark.root) ** 2))


def shortened(echo: Array, watermark: Watermark) -> Array:
    """The echo without the inputs and the tail that this watermark hardly excites."""
    echo = np.pad(echo, ((0, padded(len(echo)) - len(echo)), (0, 0)))
    power = partial(echo_power, watermark=watermark)
    spare, length = _LEFT_OUT * power(echo), LANES
    echo = echo * [power(echo * alone) > spare / len(alone) for alone in np.eye(echo.shape[1])]
    while length < len(echo) and power(echo[length:]) > spare:
        length += padded(length // 8)
    return to_single(echo[:length])


def start_doubt(echo: Array, row: int) -> Doubt:
    heard = np.flatnonzero(echo.any(axis=0))
    return Doubt(row=row, terms=len(heard), inputs=heard, taps=len(echo), weights=echo[:, heard].T)


@inline
def add_applied(a: Applied, e: Floats, known: bool) -> None:
    a.newest = (a.newest or a.depth) - 1
    for j in range(a.inputs):
        no_unroll()
        place = a.rings + 2 * j * a.depth + a.newest
        place[0] = place[a.depth] = e[j] if known else 0.0


@inline
def weigh_doubt(d: Doubt, a: Applied, residual: float) -> None:
    echoes = splat(0.0)
    for term in range(d.terms):
        weights, past = d.weights + term * d.taps, a.rings + 2 * d.inputs[term] * a.depth + a.newest
        for k in range(0, d.taps, LANES):
            no_unroll()
            echoes = echoes + load(weights + k) * load(past + k)
    echo = total(echoes)
    d.evidence = min(max(d.evidence + echo * (residual - 0.5 * echo), 0.0), MOST_DOUBT)
