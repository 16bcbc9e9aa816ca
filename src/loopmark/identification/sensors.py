"""What a log shows of its sensors themselves: angles that wrap round, and readings cut off at a limit."""

import math

import numpy as np

from loopmark.arrays import Array, true_runs
from loopmark.identification.glitches import Mask, resolution
from loopmark.model.angles import unwrapped

_TURNS = (2 * math.pi, 360.0, *(2.0**bits for bits in (10, 12, 14, 16)))  # radians, degrees, encoder counts
_PILE = 5.0  # times as many readings at a limit as at any of the values next to it


def find_wrap(readings: Array) -> tuple[float, float] | None:
    """The ends of the turn, if the readings jump from one to the other and are smooth once that is undone."""
    values = readings[np.abs(readings) < 1e30]
    if len(values) < 10:
        return None
    low, high = np.quantile(values, (0.001, 0.999))
    for turn in _TURNS:
        for start in (0.0, -turn / 2):
            edge = 0.005 * turn  # of rounding
            if start - edge <= low and high <= start + turn + edge:
                inside = values[np.abs(values - start - turn / 2) <= turn / 2 + edge]
                jumps = np.abs(np.diff(inside)) > 0.6 * turn
                steps = np.abs(np.diff(unwrapped(inside, turn, inside[0])))
                usual = np.quantile(steps[~jumps], 0.99) if not jumps.all() else 0.0
                # A dropout to 0 from near the top jumps too, but by more than the signal ever moves.
                if jumps.any() and np.mean(steps[jumps] <= 2 * usual) > 0.9 and usual < turn / 8:
                    return start, start + turn
    return None


def clipped(readings: Array) -> Mask:
    """The readings that pile up at the highest or the lowest value, which the signal runs into at speed."""
    found = np.zeros(len(readings), dtype=bool)
    values = readings[np.isfinite(readings)]
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 8:
        return found
    moves = np.abs(np.diff(values))
    usual = np.median(moves[moves > 0])
    for end, beside in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        visits = true_runs(values == levels[end])[:, 0]
        if counts[end] > _PILE * counts[beside].max() and len(visits) > 3:
            arrival = np.median(moves[visits[1:] - 1])
            if max(usual / 4, resolution(values)) * 1.01 < arrival < 5 * usual:
                found |= readings == levels[end]
    return found
