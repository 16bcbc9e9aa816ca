"""Making a log's signals fit to be fitted, and saying what that left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.gaps import completed, hold, long_gaps
from loopmark.identification.glitches import Mask, glitches
from loopmark.identification.sensors import clipped
from loopmark.logs.signals import Timeline
from loopmark.threads import one_thread

_RECOVERY = 50  # samples after a long gap whose prediction is not to be trusted
_SPARSE = 0.4  # the share of an output that can be missing before its gaps can no longer be filled


@dataclass(frozen=True, eq=False)
class Repaired:
    """`data` has no holes. The rest is as in a `Record`."""

    data: Array
    logged: Array
    valid: Mask
    seen: Mask | None
    clipped: Array
    limits: dict[tuple[int, str], float]
    notes: list[str]


def repaired(
    data: Array,
    names: Sequence[str],
    m: int,
    marked: Sequence[int],
    timeline: Timeline,
    level: Array | None = None,
) -> Repaired:
    """`data` is [y, u, e], with `m` outputs. The `marked` inputs have an e_ column, at that `level`."""
    width, absent, cut = data.shape[1] - len(marked), np.isnan(data), np.zeros(data.shape, dtype=bool)
    cut[:, :m] = np.column_stack([clipped(column) for column in data.T[:m]])
    wrong = np.column_stack(
        [glitches(column, j < m) for j, column in enumerate(np.where(cut, np.nan, data).T)]
    )
    if level is not None:  # a challenge is no spike
        wrong[level != 1, m:] = False
    for name, count in zip(names, (~absent & ~wrong & ~cut).sum(axis=0).tolist(), strict=True):
        if count < 10:
            cure = next(
                iter(timeline.restorer.notes(unusable=True)), "Log some hundreds of samples at least."
            )
            raise LoopmarkError(
                f"{timeline.table.source} has {count} usable values of {name}, too few to fit. {cure}"
            )
    clean = np.where(wrong | cut, np.nan, data)
    clean[:, width:] = np.nan_to_num(clean[:, width:])
    lost = absent | wrong
    outside = long_gaps((lost | cut)[:, :width])
    if sparse := not outside.all() and lost[~outside, :m].mean(axis=0).max() > _SPARSE:
        hold(clean[:, :width])
        lost |= cut
    else:
        # The rows of clipped readings stay in the fit, with drawn values. The others alone would be those in
        # which the noise happened to point inwards.
        wrong[:, :width] |= _fill(clean, np.where(cut, data, np.nan)[:, :width], m, marked)
        lost |= wrong
    recovering = np.convolve(outside, np.ones(_RECOVERY))[: len(data)] > 0
    return Repaired(
        data=clean,
        logged=np.where(wrong, np.nan, data),
        valid=~recovering & ~lost[:, m:].any(axis=1) & ~lost[:, :m].all(axis=1),
        seen=~lost[:, :m] if sparse else None,
        clipped=cut[:, :m].mean(axis=0),
        limits={
            (i, "output_max" if limit > np.nanmin(data[:, i]) else "output_min"): limit
            for i in range(m)
            for limit in np.unique(data[cut[:, i], i]).tolist()
        },
        notes=[
            note
            for each in zip(names, data.T, absent.T, wrong.T, cut.T, strict=True)
            for note in _notes(*each)
        ],
    )


def _notes(name: str, values: Array, holes: Mask, faults: Mask, cut: Mask) -> list[str]:
    notes = []
    if holes.any():
        notes.append(f"Missing values of {name}, left out of the fit: {holes.sum():,} of {len(holes):,}.")
    if faults.any():
        notes.append(
            f"Dropouts, sentinels and spikes in {name}, left out of the fit: {faults.sum():,}. The first "
            f"is {values[faults.argmax()]:.6g}, at sample {faults.argmax()}."
        )
    if cut.any():
        limits = " and ".join(f"{limit:.6g}" for limit in np.unique(values[cut]))
        notes.append(
            f"Readings of {name} that are clipped at {limits}, left out of the fit: {cut.sum():,} of "
            f"{len(cut):,}. It takes from them only that the true value was beyond that."
        )
    return notes


def _fill(clean: Array, limits: Array, m: int, marked: Sequence[int]) -> Mask:
    """`limits` has the readings that were clipped. Returns the spikes that were found on the way."""
    width = limits.shape[1]
    signals, e = clean[:, :width], np.zeros((len(clean), width - m))
    mean, scale = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
    scale[scale == 0], e[:, marked] = 1.0, clean[:, width:]
    with one_thread():
        whole, spikes = completed(
            (signals - mean) / scale, (limits - mean) / scale, m, e / scale[m:] if e.any() else None
        )
    signals[...] = np.where(np.isnan(signals) | spikes, mean + scale * whole, signals)
    return spikes
