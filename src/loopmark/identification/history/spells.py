"""Which stretches of a history show the plant running in automatic.

- Shutdowns and manual spells are left out. They are the rows that `--map manual=COLUMN` marks, and the
  spells in which a command is at about 0, the commands all but stand still, a reading is frozen, or a
  reading and a command are both far from their usual values. A load that pins the actuator is left out with
  them.
- A history is kept as a few thousand stretches, and one with a shutdown in it is left out whole. So little
  is left of several years of a plant that stops every day.
"""

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, true_runs
from loopmark.identification.history.survey import Survey
from loopmark.identification.record import Record

# Shares of a signal's usual movement from row to row. Under the first, the commands stand still but for the
# noise of a read-back. Under the second, a reading is frozen.
_STILL, _FROZEN = 1 / 3, 1 / 20
_LEAST_KEPT = 0.1  # of the history. If less is left, standing still is just how its signals are
_CLOSED = 0.1  # of its value in the log, under which a command is as good as 0
_UNUSUAL = 4.0  # times the spread of its middle 80%, from which a signal is far from its usual values
ABSURD = 5.0  # times as far as a signal is expected to go

Flags = NDArray[np.bool_]


def closed(survey: Survey, record: Record) -> Flags:
    """[stretch, input]: a command that is well clear of 0 in the log is at about 0."""
    m, trace = len(record.outputs), survey.trace
    least = np.fmin(*(np.abs(each[:, survey.signals][:, m:]) for each in (trace.low, trace.high)))
    clear = (np.abs(record.input_mean) > 5 * record.input_scale) & np.isin(
        range(len(record.inputs)), survey.plant.actuators
    )
    return clear & (least < _CLOSED * np.abs(record.input_mean))


def running(survey: Survey, record: Record, far: Array, notes: list[str]) -> Flags:
    """`far` is how far each of [y, u] is expected to go at most."""
    off = (survey.trace.high[:, survey.flag] > 0) | closed(survey, record).any(axis=1)
    if (kept := _apart_from(off | _still(survey, off), survey, far)).mean() >= _LEAST_KEPT:
        return kept
    notes.append(
        "The history's signals mostly stand still, so that could not mark its manual spells and "
        "shutdowns. Check the report's plot of the balance, or name its mode with --map manual=COLUMN."
    )
    return _apart_from(off, survey, far)


def _still(survey: Survey, off: Flags) -> Flags:
    """A controller in automatic keeps moving, and so does a live reading."""
    movement, m = survey.trace.low[:, survey.movement], len(survey.plant.C)
    # The lower quartile is that of steady running, however often the load or the set-point moves.
    usual = np.array(
        [np.quantile(each[each > 0], 0.25) if (each > 0).any() else 0.0 for each in movement[~off].T]
    )
    standing = (movement <= _STILL * usual)[:, [m + j for j in survey.plant.actuators]].all(axis=1)
    return standing | (movement < _FROZEN * usual)[:, :m].any(axis=1)


def _apart_from(off: Flags, survey: Survey, far: Array) -> Flags:
    """A spell of unusual readings is left out whole if it is a shutdown, or if the loop is `off` in it."""
    trace, m = survey.trace, len(survey.plant.C)
    low, high = trace.low[:, survey.signals], trace.high[:, survey.signals]
    known = np.isfinite(low).all(axis=1)
    if not (usual := ~off & known).any():
        return usual
    bottom, middle, top = np.quantile((low + high)[usual] / 2, (0.1, 0.5, 0.9), axis=0)
    strayed = np.fmax(high - middle, middle - low)
    unusual = _UNUSUAL * (top - bottom) + np.median((high - low)[usual], axis=0)
    unusual[:m] += _UNUSUAL * survey.estimator.noise
    # A distant set-point is no shutdown. That also takes a command that is far off.
    distant = strayed > np.maximum(far, unusual)
    off = off | distant[:, :m].any(axis=1) & distant[:, [m + j for j in survey.plant.actuators]].any(axis=1)
    off |= (strayed > np.maximum(ABSURD * far, unusual)).any(axis=1)
    kept, margin = np.ones(len(off), dtype=bool), -(-survey.forgetting // trace.width)
    for start, stop in true_runs(off | (strayed > unusual)[:, :m].any(axis=1)).tolist():
        if off[start:stop].any():
            kept[max(start - margin, 0) : stop + margin] = False
    return kept
