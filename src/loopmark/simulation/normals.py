"""Standard normal numbers for simulations, several times faster than NumPy's. Not for secrets.

Number i of a stream is a function of the stream's key and i alone: two SplitMix64 words, put through
Box and Muller's transform with polynomials in place of log, sin and cos. No step has a branch, so the
compiler vectorises the loop. The tails are whole out to 8.5 standard deviations.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Floats, Ints, Struct

BATCH = 256  # numbers are made in whole batches: the cosines of 128 pairs, then their sines

_U = np.uint64
_ONE = _U(0x3FF0000000000000)
_ROOT_HALF = _U(0x3FE6A09E667F3BCD)
_LOG = tuple(2 / (2 * k + 1) for k in range(8, -1, -1))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))


class Normals(Struct):
    """Several streams side by side: number i of stream k is values[i · streams + k]."""

    streams: int
    counters: Ints  # for each pair of a batch, and each stream
    steps: Ints  # odd, and different for each stream, so that streams are not shifts of one another
    values: Floats


def start_normals(seeds: Sequence[np.random.SeedSequence], capacity: int) -> Normals:
    keys, steps = np.array([seed.generate_state(2, np.uint64) for seed in seeds]).T
    steps = steps | _U(1)
    # A step whose bits are too regular is scrambled.
    steps = np.where(np.bitwise_count(steps ^ steps >> _U(1)) < 24, steps ^ _U(0xAAAAAAAAAAAAAAAA), steps)
    counters = keys + np.arange(0, BATCH, 2, dtype=_U)[:, None] * steps
    return Normals(
        streams=len(seeds),
        counters=counters.view(np.int64),
        steps=np.tile(steps, BATCH // 2).view(np.int64),
        values=np.zeros((capacity + BATCH) * len(seeds)),
    )


@intrinsic
def _as_float(_: Any, bits: Any) -> Any:
    return types.float64(types.uint64), lambda c, builder, s, args: builder.bitcast(
        args[0], c.get_value_type(s.return_type)
    )


@intrinsic
def _as_bits(_: Any, number: Any) -> Any:
    return types.uint64(types.float64), lambda c, builder, s, args: builder.bitcast(
        args[0], c.get_value_type(s.return_type)
    )


@inline
def _mix(z: Any) -> Any:
    z = (z ^ z >> _U(30)) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ z >> _U(27)) * _U(0x94D049BB133111EB)
    return z ^ z >> _U(31)


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    result = coefficients[0]
    for k in range(1, len(coefficients)):
        result = result * x + coefficients[k]
    return result


@inline
def _radius(word: Any) -> float:
    """√(-2 log u) for u uniform in (0, 1)."""
    bits = _as_bits(_as_float(word >> _U(12) | _ONE) - (1.0 - 2.0**-53)) + (_ONE - _ROOT_HALF)
    exponent = _as_float(bits >> _U(52) | _U(0x4330000000000000)) - (2.0**52 + 1023.0)
    mantissa = _as_float((bits & _U(2**52 - 1)) + _ROOT_HALF)  # from √½ to √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return math.sqrt(-2.0 * (exponent * math.log(2.0) + s * _polynomial(_LOG, s * s)))


@kernel
def refill(stream: Normals, count: int) -> None:
    """Put at least `count` new numbers of each stream in `values`."""
    pairs, counters, steps = BATCH // 2 * stream.streams, stream.counters, stream.steps
    for first in range(0, count, BATCH):
        out = stream.values + first * stream.streams
        for i in range(pairs):
            state, step = _U(counters[i]), _U(steps[i])
            counters[i] += BATCH * steps[i]
            radius, word = _radius(_mix(state)), _mix(state + step)
            # An angle within ±45°; two spare bits turn it to one of the four quarters.
            angle = (_as_float(word >> _U(12) | _ONE) - 1.5) * (math.pi / 2)
            radius = _as_float(_as_bits(radius) ^ word << _U(63))
            cos = radius * _polynomial(_COS, angle * angle)
            sin = radius * angle * _polynomial(_SIN, angle * angle)
            turned = word & _U(2) != 0
            out[i] = -sin if turned else cos
            out[pairs + i] = cos if turned else sin
