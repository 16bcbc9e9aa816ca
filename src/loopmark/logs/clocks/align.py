"""Signals that have their own time stamps, put side by side.

One signal sets the pace: each of its stamps is a sample. Every other gives that sample its nearest value, if
that is within half a sample. Nothing is interpolated, since the tests would take that for a forgery.

A measured input, the watermark's level and the mode keep their last value. So does a signal with no regular
clock, which is taken to be stored on change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.clocks.spool import MARKED, Series, Spool
from loopmark.logs.clocks.timing import fits, usual_step
from loopmark.logs.table import CHUNK_ROWS, Stream, Table

_REGULAR = 0.85  # the share of a signal's steps that are its usual one, if a clock times it
_LONGEST_HOLD = 4.0  # times its long steps. Beyond that a signal that is stored on change has an outage


@dataclass(frozen=True)
class Roles:
    """Positions among the wanted columns."""

    pace: int
    held: Sequence[int] = ()  # those that keep their last value: measured inputs, the level and the mode


def changes(values: Array, before: float = np.nan) -> np.ndarray:
    return values != np.append(before, values[:-1])


def outruns(times: Array, values: Array, unit: float | None, dt: float | None) -> bool:
    """Whether a logger that is faster than the loop wrote each of the loop's values several times."""
    fresh = changes(values)
    if dt is None or not 8 <= fresh.sum() < 0.7 * len(values) or fits(usual_step(times)[0], unit, dt):
        return False
    return fits(usual_step(times[fresh])[0], unit, dt)


class _Follower:
    def __init__(self, name: str, series: Series, pace: Array, step: float, held: bool) -> None:
        self.name, self._series, self._step = name, series, step
        times, _ = _single(*series.head())
        gaps = np.diff(times) / step if len(times) > 1 else np.ones(1)
        self._usual = float(np.median(gaps))
        self._on_change = np.mean(np.abs(gaps - self._usual) < 0.5) < _REGULAR and self._usual > 0.75
        self._hold = _LONGEST_HOLD * step * float(np.percentile(gaps, 95)) if self._on_change else 0.0
        self._hold, self._held = np.inf if held else self._hold, held
        self._offset = _offset(times, pace, step) if self._usual > 0.75 else 0.0
        self._last, self._read_to = (-np.inf, np.nan), -np.inf
        self.used = self.clashes = 0

    def at(self, times: Array) -> Array:
        reach, wanted = self._step / 2, times + self._offset
        start = self._read_to if self._held else wanted[0] - reach
        own, values = self._series.between(min(start, wanted[0] - reach), wanted[-1] + reach)
        self.clashes += _clashes(own, values)
        own, values = _single(own, values)
        if not len(own) or self._last[0] < own[0]:
            own, values = np.append(self._last[0], own), np.append(self._last[1], values)
        self._last, self._read_to = (own[-1], values[-1]), wanted[-1] + reach
        after = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        before = np.maximum(after - (own[after] > wanted), 0)
        nearest = np.where(np.abs(own[after] - wanted) < np.abs(wanted - own[before]), after, before)
        near = (-reach < own[nearest] - wanted) & (own[nearest] - wanted <= reach)
        self.used += int(near.sum())
        kept = (own[before] <= wanted) & (wanted - own[before] < self._hold)
        return np.where(near, values[nearest], np.where(kept, values[before], np.nan))

    def notes(self, pace: str) -> Iterator[str]:
        if self._on_change and not self._held:
            yield f"{self.name} has no regular clock, so it was taken to be stored when it changes."
        elif self._usual > 1.25:
            between = "keeps its last value" if self._held else "counts as missing"
            yield f"{self.name} has a value every {self._usual:.3g} samples, and {between} between them."
        if self._usual <= 0.75:
            yield f"{self.name} is logged faster than the loop runs. Each sample has its nearest value."
        elif (unused := self._series.count - self.used) > 2 and not self._held:
            yield f"Values of {self.name} that belong to no sample of {pace}, and are left out: {unused:,}."
        if abs(self._offset) > 0.2 * self._step:
            yield (
                f"{self.name} is stamped {abs(self._offset) / self._step:.2f} samples "
                f"{'after' if self._offset > 0 else 'before'} {pace}, and was taken to belong with it."
            )


def _offset(times: Array, pace: Array, step: float) -> float:
    """A steady lag of the stamps. Without it, jitter about half a sample would pick neighbours at random."""
    times = times[(pace[0] <= times) & (times <= pace[-1])]
    if not len(times):
        return 0.0
    lags = times - pace[np.searchsorted(pace, times, "right") - 1]
    turn = np.exp(2j * np.pi * lags / step).mean()
    return float(np.angle(turn) / (2 * np.pi) * step) if abs(turn) > 0.5 else 0.0


def _clashes(times: Array, values: Array) -> int:
    return int(((np.diff(times) == 0) & (np.abs(np.diff(values)) > 0)).sum())


def _single(times: Array, values: Array) -> Stream:
    """One value for each time. Of two that differ, neither can be believed."""
    first = np.flatnonzero(changes(times))
    if len(first) == len(times):
        return times, values
    low, high = np.fmin.reduceat(values, first), np.fmax.reduceat(values, first)
    return times[first], np.where(low == high, low, np.nan)


def aligned(
    table: Table,
    names: Sequence[str],
    batches: Iterator[Sequence[Stream]],
    roles: Roles,
    unit: float | None,
    dt: float | None,
) -> Iterator[Sequence[Array]]:
    """Chunks with an array for each signal, and then one of times."""
    series = _gathered(table, names, batches)
    leader, pace = series[roles.pace], names[roles.pace]
    times, values = _single(*leader.head())
    if thin := outruns(times, values, unit, dt):
        times = times[changes(values)]
        table.note(f"The logger is faster than the loop, so a sample was taken wherever {pace} changes.")
    step = usual_step(times)[0] or 1.0
    followers = {
        j: _Follower(names[j], each, times, step, j in roles.held)
        for j, each in enumerate(series)
        if j != roles.pace
    }
    edges = np.sort(np.concatenate([each.marks for each in series]))[:: CHUNK_ROWS * len(series) // MARKED]
    last, clashes = np.nan, 0
    for low, high in pairwise([-np.inf, *edges[1:], np.inf]):
        times, values = leader.between(low, high)
        clashes += _clashes(times, values)
        times, values = _single(times, values)
        if thin and len(values):
            fresh, last = changes(values, last), values[-1]
            times, values = times[fresh], values[fresh]
        if len(times):
            yield [*(followers[j].at(times) if j in followers else values for j in range(len(series))), times]
    for j, follower in followers.items():
        if not follower.used and j not in roles.held:
            raise LoopmarkError(
                f"{table.source}: no time stamp of {follower.name} is near one of {pace}. Export all the "
                "signals for the same hours, in the same time zone."
            )
        clashes += follower.clashes
        for note in follower.notes(pace):
            table.note(note)
    if clashes:
        table.note(
            f"Time stamps at which a signal has two values, as when clocks are put back: {clashes:,}. They "
            "count as missing."
        )


def _gathered(table: Table, names: Sequence[str], batches: Iterator[Sequence[Stream]]) -> list[Series]:
    spool = Spool()
    series = [Series(spool) for _ in names]
    for batch in batches:
        for each, stream in zip(series, batch, strict=True):
            each.add(*stream)
    for name, each in zip(names, series, strict=True):
        if not each.count:
            raise LoopmarkError(f"{table.source} has no value of {name} with a time. Export it again.")
        times, values = each.head()
        if _clashes(times, values) > 0.3 * len(times):
            raise LoopmarkError(
                f"{table.source}: {name} often has several values at one time, so the signals cannot be "
                "matched. Export one run, with time stamps finer than the sample time."
            )
        if each.timeless:
            table.note(f"Values of {name} that have no time, and are left out: {each.timeless:,}.")
    return series
