"""Making a log's signals fit to be fitted, and saying what that left out."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.gaps import completed, long_gaps
from loopmark.identification.glitches import Mask, glitches
from loopmark.logs.signals import Timeline
from loopmark.threads import one_thread

_RECOVERY = 50  # samples after a long gap whose prediction is not to be trusted
_SPARSE = 0.4  # the share of an output that can be missing before its gaps can no longer be filled


def repaired(
    data: Array, timeline: Timeline, marked: Sequence[int], notes: list[str]
) -> tuple[Array, Mask, Mask | None]:
    """[y, u, e] without holes, and a record's `valid` and `seen`. The `marked` inputs have an e_ column."""
    selection, table = timeline.selection, timeline.table
    m, width = len(selection.outputs), len(selection.outputs) + len(selection.inputs)
    names = [table.columns[j].name for j in selection.signals]
    manual, data = data[:, width + len(marked) :], data[:, : width + len(marked)]
    data[(np.abs(manual) > 0).any(axis=1), width:] = 0.0
    absent = np.isnan(data)
    wrong = np.column_stack([glitches(column, j < m) for j, column in enumerate(data.T)])
    for name, count in zip(names, (~absent & ~wrong).sum(axis=0).tolist(), strict=False):
        if count < 10:
            cure = next(
                iter(timeline.restorer.notes(unusable=True)), "Log some hundreds of samples at least."
            )
            raise LoopmarkError(f"{table.source} has {count} usable values of {name}, too few to fit. {cure}")
    clean = np.where(wrong, np.nan, data)
    clean[:, width:] = np.nan_to_num(clean[:, width:])
    lost = absent | wrong
    outside = long_gaps(lost[:, :width])
    if sparse := not outside.all() and lost[~outside, :m].mean(axis=0).max() > _SPARSE:
        _hold(clean[:, :width])
    else:
        wrong[:, :width] |= _fill(clean, m, width, marked)
        lost = absent | wrong
    for name, values, holes, faults in zip(names, data.T, absent.T, wrong.T, strict=False):
        if holes.any():
            notes.append(f"Missing values of {name}, left out of the fit: {holes.sum():,} of {len(holes):,}.")
        if faults.any():
            notes.append(
                f"Dropouts, sentinels and spikes in {name}, left out of the fit: {faults.sum():,}. The first "
                f"is {values[faults.argmax()]:.6g}, at sample {faults.argmax()}."
            )
    recovering = np.convolve(outside, np.ones(_RECOVERY))[: len(data)] > 0
    valid = ~recovering & ~lost[:, m:].any(axis=1) & ~lost[:, :m].all(axis=1)
    return clean, valid, ~lost[:, :m] if sparse else None


def _hold(signals: Array) -> None:
    """The last value says nothing of the future, so regressions on it stay sound."""
    for column in signals.T:
        there = np.flatnonzero(~np.isnan(column))
        column[:] = column[there[np.maximum(np.searchsorted(there, np.arange(len(column)), "right") - 1, 0)]]


def _fill(clean: Array, m: int, width: int, marked: Sequence[int]) -> Mask:
    """Returns the spikes that were found on the way."""
    signals, e = clean[:, :width], np.zeros((len(clean), width - m))
    mean, scale = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
    scale[scale == 0], e[:, marked] = 1.0, clean[:, width:]
    with one_thread():
        whole, spikes = completed((signals - mean) / scale, m, e / scale[m:] if e.any() else None)
    signals[...] = np.where(np.isnan(signals) | spikes, mean + scale * whole, signals)
    return spikes
