"""Recognising values that a historian made up between the real ones, by holding or interpolating.

They lack the watermark, as forged ones do. Where a clock chose the real samples, those can be used. Where
their size did, as under a dead band or a swinging door, the few that remain are biased, and say nothing sure.

Real samples on a clock that is no multiple of dt are partly stale, which can raise `changed`.
`max_unverified` keeps running throughout, so a forger cannot hide behind such a pattern.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, true_runs
from loopmark.logs.rounding import Mask, beyond_chance, on_a_grid, rounding_error

_AROUND = 33  # real samples among which the made-up ones are counted
_OFTEN, _LEAST = (
    0.2,
    6,
)  # of them must follow made-up ones. A frozen sensor has only one such run
_LONG = 400  # rows in which fewer will do, if there are hardly any others
_CONTEXT = 2048  # rows of the chunk before
# A dead band shows as a least change, as a share of the usual one. Random changes stay far under NARROW.
# Up to WIDE it is about the size of the noise, and does no more harm than rounding.
_NARROW, _WIDE = 0.25, 0.6
_STUCK = 8  # times the usual hold, and 16 rows, beyond which a reading is stuck and not held
HELD, INTERPOLATED, BANDED, THINNED = "held", "interpolated", "dead-banded", "compressed and interpolated"


@dataclass(frozen=True)
class Finding:
    kind: str
    made_up: Mask  # or of no use
    usable: bool  # the other rows are


class Inspector:
    """One signal, chunk after chunk."""

    def __init__(self) -> None:
        self._before: Array = np.zeros(0)
        self._suspicious = False

    def inspect(self, values: Array) -> Finding | None:
        before, self._before = self._before, np.append(self._before, values[-_CONTEXT:])[-_CONTEXT:]
        if not self._suspicious:
            odd = _odd_places(values if len(values) > 64 else self._before[-67:])
            # Chance puts an odd place in many a long chunk. A look around it saves the look at the whole.
            brief = len(odd) and odd[0] > _CONTEXT and odd[-1] - odd[0] < _CONTEXT
            if not len(odd) or (
                brief and not _look_at(values[odd[0] - _CONTEXT : odd[-1] + 2 * _CONTEXT])[0]
            ):
                return None
        values = np.append(before, values)
        found, rows = _look_at(values)
        self._suspicious = found is not None
        if not found:
            return None
        made_up = np.zeros(len(values), dtype=bool)
        made_up[rows] = found.made_up
        return Finding(found.kind, made_up[len(before) :], found.usable)


def _look_at(values: Array) -> tuple[Finding | None, NDArray[np.intp]]:
    """The finding is about the rows that have a value."""
    rows = np.flatnonzero(np.abs(values) < 1e100)
    return _interpolated(values[rows], rows) or _held(values[rows]) if len(rows) > 2 * _LEAST else None, rows


def _odd_places(values: Array) -> NDArray[np.intp]:
    """A glance at some of the rows: a line through three of them is rare in a real signal."""
    stride = 29 if len(values) > 2**13 else 1
    a, b, c, d = (
        (values[k : len(values) - 3 + k : stride].copy() for k in range(4))
        if len(values) > 3
        else [values] * 4
    )
    with np.errstate(invalid="ignore", over="ignore"):
        bends = np.abs(a - 2 * b + c), np.abs(b - 2 * c + d)
        odd = (b == c) | (c == d) | (np.minimum(*bends) < 0.02 * np.abs(c - b))
        odd |= np.minimum(*bends) < 0.02 * np.maximum(*bends)
    counts = np.cumsum(np.append(0, odd))
    return stride * np.flatnonzero(counts[16:] - counts[:-16] >= 6)


def _among_made_up(real: Mask) -> tuple[Mask, NDArray[np.intp], NDArray[np.intp]]:
    """The rows among which many are made up; the real ones there, and each one's distance from the last."""
    events = np.flatnonzero(real)
    spacing = np.diff(events, prepend=-1)
    counts, index = np.cumsum(np.append(0, spacing > 1)), np.arange(len(events))
    low = np.clip(index - _AROUND // 2, 0, max(len(events) - _AROUND, 0))
    high = np.minimum(low + _AROUND, len(events))
    least = min(_LEAST, len(events) / 2) if len(real) >= _LONG else _LEAST
    among = counts[high] - counts[low] >= np.maximum(_OFTEN * (high - low), least)
    # The rows after the last made-up one of a stretch, and before its first, are plain.
    edges = true_runs(among)
    for start, stop in edges[(edges > 0) @ [1, 0] + (edges < len(events)) @ [0, 1] > 0].tolist()[:1000]:
        gaps = start + np.flatnonzero(spacing[start:stop] > 1)
        among[start:stop] = False
        if len(gaps):
            among[gaps[0] if start else 0 : gaps[-1] + 1 if stop < len(events) else stop] = True
    rows = np.repeat(among, spacing)
    return np.append(rows, np.full(len(real) - len(rows), among[-1:].any())), events[among], spacing[among]


def _by_a_clock(spacing: NDArray[np.intp]) -> bool:
    least = np.percentile(spacing, 10, method="lower")
    return bool(np.mean(spacing == 1) < 0.05 and np.mean((spacing >= least) & (spacing <= least + 1)) >= 0.6)


def _held(values: Array) -> Finding | None:
    real = np.append(True, values[1:] != values[:-1])
    among, events, spacing = _among_made_up(real)
    if (spacing > 1).sum() < _LEAST:  # a coarse sensor that moves so seldom comes back to the same readings
        seldom = 1 < real.sum() == len(np.unique(values)) < 2 * _LEAST and among.all()
        return Finding(BANDED, among, False) if seldom else None
    sizes = np.abs(values[events] - values[events - 1])[spacing > 1]
    if _by_a_clock(spacing):
        if np.percentile(sizes, 90) < 1.2 * sizes.min():  # a steady ramp, one step of the sensor at a time
            return None
    else:
        least, usual = np.percentile(sizes, (2, 50), method="lower")
        step = np.median(np.diff(np.unique(np.append(values[events], values[events[spacing > 1] - 1]))))
        if least <= 1.6 * step and usual <= 2.5 * step:  # a coarse sensor repeats itself
            return None
        one_step = np.abs(np.diff(values, prepend=values[0])) < 1.5 * np.diff(np.unique(values)).min()
        if not (among := beyond_chance(among, ~real, real & one_step)).any():
            return None
        if least > _NARROW * usual:
            return Finding(BANDED, among, False) if least > _WIDE * usual else None
    age = np.arange(len(values)) - np.maximum.accumulate(np.where(real, np.arange(len(values)), 0))
    return Finding(HELD, among & ~real & (age <= max(_STUCK * np.median(spacing), 16)), True)


def _interpolated(values: Array, rows: NDArray[np.intp]) -> Finding | None:
    slopes, bends = np.diff(values), np.abs(np.diff(values, 2))
    error = rounding_error(values)
    slack = 1.01 * (error[:-2] + 2 * error[1:-1] + error[2:])
    straight = np.pad((bends <= slack) & (rows[2:] - rows[:-2] == 2), 1)
    among, events, spacing = _among_made_up(~straight)
    corners = events[(spacing > 1) & (events < len(values) - 1)] - 1
    if len(corners) < _LEAST or np.median(bends[corners] / slack[corners]) < 4:  # or else it is only smooth
        return None
    # A rate limit gives straight lines too, and a coarse sensor flat ones, but of only a slope or two.
    if len(np.unique(np.rint(np.abs(slopes[corners]) / (2 * slack[corners])))) < 4:
        return None
    if _by_a_clock(spacing):
        return Finding(INTERPOLATED, among & np.append(straight[:-1], True), True)
    if on_a_grid(bends[bends > slack]):
        return None
    among = beyond_chance(among, straight, np.pad((bends > slack) & (bends <= 3.5 * slack), 1))
    return Finding(THINNED, among, False) if among.any() else None


class Restorer:
    """Takes what a historian made up out of a log's measurements, and what cannot be judged without it."""

    def __init__(self, names: list[str], outputs: int, inputs: int) -> None:
        """`names` are those of the outputs, the inputs, and the watermarks that are to be looked at."""
        self._names, self._outputs, self._inputs = names, outputs, inputs
        self._inspectors = [Inspector() for _ in names]
        self._counts: dict[tuple[int, str, bool], int] = {}

    def restore(self, values: list[Array]) -> tuple[list[Array], int]:
        """The values with those missing, and a mask of the sensors that are silent for that reason."""
        values, excused = list(values), 0
        for j, inspector in enumerate(self._inspectors):
            sensor, command = j < self._outputs, self._outputs <= j < self._outputs + self._inputs
            found = inspector.inspect(values[j] if sensor else _free(values[j]))
            if not found or not found.made_up.any():
                continue
            key = j, found.kind, found.usable and sensor
            self._counts[key] = self._counts.get(key, 0) + int(found.made_up.sum())
            if sensor:
                values[j], excused = np.where(found.made_up, np.nan, values[j]), excused | 1 << j
            elif not command:  # the real samples between made-up ones are of no use either
                spoilt = found.made_up | np.append(found.made_up[1:], found.made_up[-1])
                values[j], excused = np.where(spoilt, np.nan, values[j]), 2**self._outputs - 1
        return values, excused

    def notes(self, unusable: bool = False) -> list[str]:
        """All of them, or only those on what cannot be judged."""
        notes = []
        for (j, kind, usable), count in self._counts.items():
            what = f"{self._names[j]} was {kind} in {count:,} rows, as by a historian"
            if self._outputs <= j < self._outputs + self._inputs:
                notes += [f"{what}. If those are not the commands as applied, expect `anomaly`."] * (
                    not unusable
                )
            elif usable:
                notes += [f"{what}. Only its real samples are used."] * (not unusable)
            else:
                notes.append(
                    f"{what}, and cannot be judged there. Export its raw values, with compression off."
                )
        return notes


def _free(values: Array) -> Array:
    """A command repeats at its limits, a binary one always does, and a watermark that is off is 0."""
    if len(values) > 64 and not len(_odd_places(values)):
        return values
    limits = (0.0, np.fmin.reduce(values), np.fmax.reduce(values)) if len(values) > 64 else (0.0,)
    return np.where(np.isin(values, limits), np.nan, values)
