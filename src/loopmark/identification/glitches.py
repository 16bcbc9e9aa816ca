"""Values of one signal that are plainly not the plant's: sentinels, dropouts and large spikes.

No model is needed to see these, and any one of them would ruin a least-squares fit.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from loopmark.arrays import Array, true_runs

Mask = NDArray[np.bool_]

_APART, _ABSURD = 10.0, 1e3  # gaps between a value and all the usual ones, in their range
_JUMP = 8.0  # standard deviations. Gaussian noise never gets there
_BRIEF = 5  # samples in the longest spike
_STUCK = 10  # repeats of a reading that otherwise always changes


def spread(values: Array) -> float:
    """A standard deviation about 0 that up to a tenth of outliers cannot move."""
    return float(np.percentile(np.abs(values), 90)) / 1.645


def resolution(values: Array) -> float:
    return float(np.diff(np.unique(values)).min(initial=np.ptp(values)))


def glitches(column: Array, output: bool) -> Mask:
    """Among the values that are there."""
    found = np.abs(column) > 1e100
    for rule in (
        (_far, _stuck, _dropouts, _spikes) if output else (_far, _dropouts, _dropouts, _sudden_spikes)
    ):
        rows = np.flatnonzero(~found & ~np.isnan(column))
        if len(rows) > 4 * _BRIEF and np.ptp(column[rows]):
            found[rows] = rule(column[rows])
    return found


def _runs(labels: Array | Mask) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of equal labels begins, and its length."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    return starts, np.diff(starts, append=len(labels))


def _far(values: Array) -> Mask:
    """Each value counts once here, so a sentinel is found even where it fills most of the log."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 3:
        return np.zeros(len(values), dtype=bool)
    gaps, quarter = np.diff(levels), len(levels) // 4
    low, high = (quarter, len(levels) - 1 - quarter) if len(levels) > 7 else gaps.argmin() + np.arange(2)
    apart = _APART if len(levels) > 7 else _ABSURD / 10  # a staircase may have one long step
    while True:  # the usual range takes in what is near it, and so grows
        wide = np.flatnonzero(gaps > apart * (levels[high] - levels[low]))
        grown = wide[wide < low].max(initial=-1) + 1, wide[wide >= high].min(initial=len(levels) - 1)
        if grown == (low, high):
            break
        low, high = grown
    beyond = np.maximum(levels[low] - values, values - levels[high]) / (levels[high] - levels[low])
    _, lengths = _runs(beyond > 0)
    repeated = counts[np.searchsorted(levels, values)] > _BRIEF
    # What lasts, and has noise of its own, is a new operating point.
    return (beyond > 0) & ((np.repeat(lengths, lengths) <= _BRIEF) | repeated | (beyond > _ABSURD))


def _stuck(values: Array) -> Mask:
    _, lengths = _runs(values)
    return np.repeat((lengths > _STUCK) & (np.mean(lengths > 1) < 0.2), lengths)


def _dropouts(values: Array) -> Mask:
    """One value, with a jump to it and a jump back, in a signal that otherwise keeps moving."""
    starts, lengths = _runs(values)
    if len(starts) < 4 * _BRIEF or np.mean(lengths > 1) > 0.5:
        return np.zeros(len(values), dtype=bool)
    steps = np.diff(values[starts])
    size = np.median(np.abs(steps)) / 0.6745
    before, after = np.append(-steps[0], steps), np.append(steps, -steps[-1])
    jumped = (np.minimum(np.abs(before), np.abs(after)) > _JUMP * size) & (before * after < 0)
    often = np.unique(values[starts][jumped], return_counts=True)
    return np.repeat(jumped & ((lengths > 1) | np.isin(values[starts], often[0][often[1] > 2])), lengths)


def _sudden_spikes(values: Array) -> Mask:
    """A command also kicks at a step of the set-point, but it then eases back."""
    found = _spikes(values)
    for start, stop in true_runs(found).tolist():
        if start > 0 and stop < len(values):
            found[start:stop] = (
                abs(values[stop] - values[stop - 1]) > abs(values[start] - values[start - 1]) / 2
            )
    return found


def _spikes(values: Array) -> Mask:
    """Hampel's filter. A running median follows a step, so only what comes back stands out from it."""
    middle = np.median(sliding_window_view(np.pad(values, _BRIEF, "reflect"), 2 * _BRIEF + 1), axis=1)
    size = max(spread(np.diff(values)), spread(values - middle), resolution(values))
    return np.abs(values - middle) > _JUMP * size
