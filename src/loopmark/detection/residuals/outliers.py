"""Which measurements are fit to enter an observer."""

import math

from loopmark.native.jit import inline
from loopmark.native.struct import Ints

GOOD, MISSING, ABSURD = 0, 1, 2

GROSS = 4.0  # standard deviations, which noise hardly ever reaches
WILD = 1e4  # standard deviations: beyond this a value is set aside, unless it persists
IMPOSSIBLE = 1e12  # beyond this it is always set aside
PATIENCE = 16  # samples set aside in a row, after which a wild value is taken to be real


@inline
def classify(value: float, residual: float, spread: float, streak: Ints) -> int:
    """Judge one measurement. `streak[0]` counts this sensor's samples since its last tame one."""
    if abs(residual) <= WILD * spread:
        streak[0] = 0
        return GOOD
    if streak[0] >= PATIENCE and abs(residual) <= IMPOSSIBLE * spread:
        return GOOD
    streak[0] = min(streak[0] + 1, PATIENCE)
    return MISSING if math.isnan(value) else ABSURD
