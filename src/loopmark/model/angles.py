"""Outputs that wrap round, as a heading does from 360 to 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Floats, Struct

MOST_TURNS = 1e6  # a reading further out than this is no angle, and is left for the tests to call absurd


def read_wraps(
    key: str, given: Mapping[str, Any], outputs: Sequence[str]
) -> tuple[tuple[int, float, float], ...]:
    """Each is the two ends of a turn, or one number for 0 to that."""
    wraps = []
    for name, value in given.items():
        if name not in outputs:
            raise LoopmarkError(f"{key}: {name!r} is not an output. {suggest(str(name), outputs)}")
        ends = matrices.numbers(f"{key} of {name}", value)
        ends = np.append(0.0, ends) if ends.size == 1 else ends
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise LoopmarkError(
                f"{key} of {name} must be the low and the high end of one turn, such as 0 and 360, or -180 "
                "and 180."
            )
        wraps.append((outputs.index(name), float(ends[0]), float(ends[1])))
    return tuple(sorted(wraps))


class Angle(Struct):
    """One sensor's count of turns, which it keeps as its last two different readings, unwrapped."""

    turn: float
    last: float
    earlier: float


@inline
def nearest(angle: float, turn: float, to: float) -> float:
    return angle - turn * np.rint((angle - to) / turn)


@inline
def unwrap(a: Angle, reading: float) -> float:
    """The reading moved by whole turns to the last one, or to the one before if it is nearer to that.

    Without that second choice, a glitch of half a turn would put the count out for good every other time.
    Nothing but this sensor's readings may decide: a proof of life would credit the sensor with whatever a
    prediction knows of the watermark.
    """
    if not abs(reading) < MOST_TURNS * a.turn:
        return reading
    value, other = nearest(reading, a.turn, a.last), nearest(reading, a.turn, a.earlier)
    if abs(other - a.earlier) < abs(value - a.last):
        value = other
    if value != a.last:
        a.earlier, a.last = a.last, value
    return value


class _Series(Struct):
    angle: Angle
    readings: Floats


@kernel
def _unwrap_series(series: _Series, count: int) -> None:
    for t in range(count):
        series.readings[t] = unwrap(series.angle, series.readings[t])


def unwrapped(readings: Array, turn: float, before: float) -> Array:
    """Each reading moved by whole turns, as a running loop does it. The first goes to `before`."""
    series = _Series(angle=Angle(turn=turn, last=before, earlier=before), readings=readings)
    _unwrap_series(series, len(readings))
    return series.readings


def wrapped(angle: float, low: float, high: float) -> float:
    """The angle as a sensor with that range would give it."""
    value = low + (angle - low) % (high - low)
    return low if value >= high else value
