"""Local times as seconds that run on evenly through a change for daylight saving."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.logs.calendar import Change
from loopmark.logs.clocks.daylight import Daylight, find_turn, is_doubled, long_step, runs_backwards

Mask = NDArray[np.bool_]

_TAIL = 256  # rows of the chunk before, which show the usual step
_AROUND = 6 * 3600  # seconds of a long table on each side of a change, for the same


@dataclass
class _Column:
    tail: Array = field(default_factory=lambda: np.zeros(0))
    low: float = np.inf
    high: float = -np.inf
    turned: set[Change] = field(default_factory=set)
    muddled: set[Change] = field(default_factory=set)


class LocalColumns:
    """The time columns of a wide table, chunk after chunk. It can follow a live log."""

    def __init__(self, daylight: Daylight) -> None:
        self._daylight = daylight
        self._columns: dict[int, _Column] = defaultdict(_Column)

    def place(self, chunk: Mapping[int, Array]) -> tuple[dict[int, Array], Mask | None]:
        """The times, and the rows that lost theirs because they could be in either pass of an hour."""
        calendar, lost = self._daylight.calendar, None
        spans, known = [(each.low, each.high) for each in self._columns.values()], set(calendar.changes)
        marks = {j: self._look(self._columns[j], local) for j, local in chunk.items()}
        for change in calendar.changes.keys() - known:
            if len(spans) > 1 and any(low < change.start and change.end <= high for low, high in spans):
                self._daylight.refuse(
                    "has a clock for each signal, and not all show a change for daylight saving. Give the "
                    "log's zone with --time-zone."
                )
        times = {j: calendar.elapsed(chunk[j], second) for j, (second, _) in marks.items()}
        for j, (_, unplaced) in marks.items():
            if unplaced.any():
                times[j], lost = np.where(unplaced, np.nan, times[j]), unplaced
        return times, lost

    def _look(self, column: _Column, local: Array) -> tuple[Mask, Mask]:
        """The rows that are in the second pass of an hour, and those that may be."""
        daylight, rows = self._daylight, np.flatnonzero(np.isfinite(local))
        second, unplaced = np.zeros((2, len(local)), dtype=bool)
        times, old = np.append(column.tail, local[rows]), len(column.tail)
        column.tail = times[-_TAIL:]
        column.low, column.high = times.min(initial=column.low), times.max(initial=column.high)
        for change in daylight.candidates(times):
            inside, newest_first = change.covers(local), runs_backwards([times])
            past = np.full(len(times), change in column.turned)
            if not change.forward and change not in column.turned | column.muddled:
                turn = find_turn(change, times, newest_first)
                if turn and (
                    turn.whole or daylight.is_certain(change) or change in daylight.calendar.changes
                ):
                    daylight.accept(change, newest_first)
                    column.turned.add(change)
                    past[turn.row :] = True
                elif turn and change.zone:
                    daylight.doubt_turn(change)
                elif change.zone and is_doubled(change, times) and daylight.cannot_place(change, "its rows"):
                    column.muddled.add(change)
            if change not in column.turned:
                daylight.judge_gap(change, [times], column.low < change.start and change.end <= column.high)
            second[rows] |= inside[rows] & (past[old:] != newest_first)
            unplaced |= inside & (change in column.muddled)
        return second, unplaced


class LocalTags:
    """The time column of a long table. Each tag passes through a repeated hour by itself."""

    def __init__(self, daylight: Daylight) -> None:
        self._daylight = daylight
        self._last: Array = np.zeros(0)
        self._low, self._high = np.inf, -np.inf
        self._changes: dict[Change, None] = {}
        self._second, self._unplaced = np.zeros((2, 0), dtype=np.int64)  # numbers of rows

    def survey(self, local: Array) -> None:
        times = np.append(self._last, local[np.isfinite(local)])
        self._last, self._low, self._high = (
            times[-1:],
            times.min(initial=self._low),
            times.max(initial=self._high),
        )
        self._changes |= dict.fromkeys(self._daylight.candidates(times))

    def settle(self, chunks: Callable[[], Iterable[tuple[Array, Array]]], names: Mapping[int, str]) -> None:
        """After the survey of the whole table. `chunks` gives its times and tags, and those `names` count."""
        near: dict[Change, list[Array]] = {change: [np.zeros((3, 0))] for change in self._changes}
        first = 0
        for times, tags in chunks() if near else ():
            wanted = np.isin(tags, list(names))
            for change, parts in near.items():
                rows = np.flatnonzero(wanted & (np.abs(times - change.start) < _AROUND))
                parts.append(np.array([first + rows, times[rows], tags[rows]]))
            first += len(times)
        self._second, self._unplaced = np.zeros((2, 0), dtype=np.int64)
        for change, parts in near.items():
            rows, times, tags = np.hstack(parts)
            second, unplaced = self._judge(change, times, {name: tags == j for j, name in names.items()})
            self._second = np.union1d(self._second, rows[second]).astype(np.int64)
            self._unplaced = np.union1d(self._unplaced, rows[unplaced]).astype(np.int64)

    def place(self, local: Array, first: int) -> tuple[Array, Mask]:
        """The times of the rows from number `first` on, and which of them cannot be used."""
        second, unplaced = np.zeros((2, len(local)), dtype=bool)
        for mask, rows in ((second, self._second), (unplaced, self._unplaced)):
            mask[rows[slice(*np.searchsorted(rows, (first, first + len(local))))] - first] = True
        return self._daylight.calendar.elapsed(local, second), unplaced

    def _judge(self, change: Change, times: Array, tags: Mapping[str, Mask]) -> tuple[Mask, Mask]:
        daylight, inside = self._daylight, change.covers(times)
        second, unplaced = np.zeros((2, len(times)), dtype=bool)
        streams = {name: times[own] for name, own in tags.items()}
        newest_first, spanned = (
            runs_backwards(list(streams.values())),
            self._low < change.start and change.end <= self._high,
        )
        if change.forward or not inside.any():
            daylight.judge_gap(change, list(streams.values()), spanned)
            return second, unplaced
        turns = {name: find_turn(change, own, newest_first) for name, own in streams.items()}
        doubled = bool(change.zone) and any(is_doubled(change, own) for own in streams.values())
        if daylight.is_certain(change):
            if not (spanned or doubled or any(turns.values())):  # the log has only one pass
                return second, unplaced
        elif not any(turn and turn.whole for turn in turns.values()):
            if doubled and any(turns.values()):
                daylight.doubt_turn(change)
            elif doubled:
                daylight.cannot_place(change, "its rows")
            return second, unplaced
        daylight.accept(change, newest_first)
        in_order = self._by_row_order(change, times, newest_first, min(map(long_step, streams.values())))
        for name, own in tags.items():
            if in_order is not None:
                second[own] = in_order[own]
            elif turn := turns[name]:
                second[own] = (np.arange(own.sum()) >= turn.row) != newest_first
            elif inside[own].any() and daylight.cannot_place(change, f"the values of {name}"):
                unplaced |= own & inside
        return second & inside, unplaced

    @staticmethod
    def _by_row_order(change: Change, times: Array, newest_first: bool, step: float) -> Mask | None:
        """Where the tags are written as they come, one that seldom changes takes its pass from the others."""
        steps = np.diff(times, prepend=times[0]) * (-1 if newest_first else 1)
        back = np.flatnonzero(steps < -min(step / 2, 60))
        if len(back) != 1 or not change.covers(times[back[0] - 1 : back[0] + 1]).all():
            return None
        return (np.arange(len(times)) >= back[0]) != newest_first
