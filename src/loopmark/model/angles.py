"""Outputs that wrap round, as a heading does from 360 to 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices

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


def unwrapped(readings: Array, turn: float, before: float) -> Array:
    """Each reading moved by whole turns to the one before it. The first goes to `before`."""
    found, there = readings.copy(), np.abs(readings) < MOST_TURNS * turn
    found[there] -= turn * np.cumsum(np.rint(np.diff(readings[there], prepend=before) / turn))
    return found
