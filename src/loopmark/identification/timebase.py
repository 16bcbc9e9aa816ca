"""The loop's own sample time, in a log that was written faster than the loop runs."""

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.clocks.align import changes
from loopmark.logs.clocks.arrange import arranged
from loopmark.logs.clocks.timing import Clock, usual_step
from loopmark.logs.names import time_unit
from loopmark.logs.signals import Timeline

_REGULAR = 0.9  # the share of the holds that last one period of the loop, to within a row


def loop_period(timeline: Timeline, actuators: list[int]) -> tuple[float, float] | None:
    """The loop's period and the logger's in seconds, if they differ.

    The commands must all hold their values in step, and so must the watermark or else the readings. Commands
    that are held while the readings move on may be a slow test of a fast loop.
    """
    table, selection = timeline.table, timeline.selection
    if selection.time is None:
        return None
    chunk = next(iter(arranged(table, selection.signals, selection.time, timeline.roles, None)), None)
    if chunk is None:
        return None
    known, m = np.isfinite(chunk[-1]), len(selection.outputs)
    first = m + len(selection.inputs)
    others = range(first, first + len(selection.watermark)) if selection.watermark else range(m)
    moved = [_moved(chunk[k][known]) for k in (timeline.roles.pace, *(m + j for j in actuators), *others)]
    holds = np.diff(np.flatnonzero(moved[0]))
    if len(holds) < 20 or np.mean(moved[0]) >= 0.7 or max(map(np.mean, moved)) > 1.1 * np.mean(moved[0]):
        return None
    if np.mean(np.abs(holds - np.mean(holds[holds < 2 * np.median(holds)])) < 1) < _REGULAR:
        return None
    clock = Clock(table.source, time_unit(table.columns[selection.time]), None)
    clock.calibrate(chunk[-1][known])
    period = usual_step(chunk[-1][known][moved[0]])[0] * (clock.unit or 1.0)
    if not clock.period:
        return None
    # A logger's clock shows each change up to a row late, so only the mean over many is the period.
    period = clock.period * float(np.mean(holds[holds < 1.5 * period / clock.period + 1]))
    return (float(f"{period:.3g}"), clock.period) if period > 1.4 * clock.period else None


def _moved(values: Array) -> np.ndarray:
    return changes(values) & ~np.isnan(values)
