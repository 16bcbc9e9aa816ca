"""Telling whether a log's local clock was changed for daylight saving.

With a zone, its changes are known. Without one, the clock must jump by the hour at the very time at which
some zone's clocks do.

Without a zone, a jump of another length at that time, or a repeated hour whose rows cannot be told apart,
makes `detect` and `identify` refuse the log. With a zone, a gap has its true length and such rows are left
out.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.calendar import ISO_DAY, Change
from loopmark.logs.table import Reading, Table
from loopmark.logs.zones import RULES, clock_changes

_HOUR = 3600
_NIGHT = (23, 0, 1, 2, 3)  # the hours that any zone skips or repeats
_EDGE = 1e-5  # seconds, so that rounding cannot put a stamp on the wrong side of the full hour
_SLACK = 2.5  # steps that may pass between the rows on the two sides of a change


class Turn(NamedTuple):
    row: int  # the first after the clock turns back
    whole: bool  # it turns by the whole hour, and so no rows were lost there


def long_step(times: Array) -> float:
    """Between rows. In a table with a row for each signal, most steps are much shorter than a sample."""
    steps = np.abs(np.diff(times))
    return float(np.percentile(steps[steps > 0], 90, method="lower")) if steps.any() else np.inf


def runs_backwards(streams: Sequence[Array]) -> bool:
    return bool(sum(np.sign(np.diff(times)).sum() for times in streams) < 0)


def find_turn(change: Change, times: Array, newest_first: bool) -> Turn | None:
    """The one place in a repeated hour at which rows that are otherwise in order start it again."""
    steps, inside, step = np.diff(times) * (-1 if newest_first else 1), change.covers(times), long_step(times)
    if (steps < 0).sum() > 1 + 0.05 * len(steps):
        return None
    within = inside[1:] & inside[:-1]
    whole = within & (steps + change.size <= min(_SLACK * step, step + change.size / 4))
    if whole.sum() == 1 and step < 1.1 * change.size:
        return Turn(int(whole.argmax()) + 1, True)
    partial = within & (steps < -min(_SLACK * step, 60))
    return Turn(int(partial.argmax()) + 1, False) if partial.sum() == 1 else None


def is_doubled(change: Change, times: Array) -> bool:
    """Whether a steady clock has twice the rows in that hour, as when both passes were sorted together."""
    times = np.sort(times)
    spans, inside = times[4:] - times[:-4], change.covers(times)
    outer, inner = (
        spans[(times[4:] < change.start) | (times[:-4] >= change.end)],
        spans[inside[4:] & inside[:-4]],
    )
    usual = np.median(outer) if len(outer) > 3 else 0.0
    if not usual or np.mean(np.abs(outer / usual - 1) < 0.2) < 0.8:
        return False
    return bool((np.abs(inner / usual - 0.5) < 0.1).sum() > max(2, 0.05 * len(inner)))


class Daylight:
    """Finds the changes that a log may span, and puts in its calendar those that it does."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self._reading, self.calendar = table, reading, table.calendar

    @property
    def zone(self) -> str | None:
        return self._reading.time_zone or self.calendar.offsets.place

    def is_certain(self, change: Change) -> bool:
        return bool(self.zone and change.zone)

    def candidates(self, times: Array) -> list[Change]:
        """`times` are finite, and in the order of the rows."""
        calendar = self.calendar
        if calendar.origin is None or calendar.zone or not len(times):
            return []
        low, high = times.min(), times.max()
        if calendar.day != ISO_DAY:
            changing = not self.zone or clock_changes(self.zone, datetime.now().year)
            found = self._at_any_night(times) if changing else []
        else:
            years = (
                1970 + int((calendar.origin * 1e-9 + each) // 31_556_952) for each in (low - 1e6, high + 1e6)
            )
            first, last = np.clip(list(years), 1970, 2200).tolist()
            # Other zones' changes are looked for too, in case the user named the wrong one.
            zones = [] if self.zone == "UTC" else [*filter(None, [self.zone]), *RULES]
            found = [
                self._change(*shown, zone if self.zone in (None, zone) else "")
                for zone in zones
                for year in range(first, last + 1)
                for shown in clock_changes(zone, year)
            ]
        return [
            each
            for each in dict.fromkeys([*found, *calendar.changes])
            if each.start <= high and low < each.end
        ]

    def _change(self, before: int, after: int, zone: str = "") -> Change:
        start, end = (
            (each * 10**9 - (self.calendar.origin or 0)) * 1e-9 - _EDGE for each in sorted((before, after))
        )
        return Change(start, end, after > before, zone)

    def _at_any_night(self, times: Array) -> list[Change]:
        """For a log that does not say which day it is."""
        jumps = np.flatnonzero(np.abs(np.abs(np.diff(times)) - _HOUR) < _HOUR / 4)
        earlier = np.minimum(times[jumps], times[jumps + 1]) + (self.calendar.origin or 0) * 1e-9
        hours = (
            np.unique(np.rint(earlier / _HOUR).astype(int)).tolist() if len(jumps) < 0.2 * len(times) else []
        )
        return [
            self._change(*(_HOUR * each for each in ends))
            for hour in hours
            if hour % 24 in _NIGHT
            for ends in ((hour, hour + 1), (hour + 1, hour))
        ]

    def accept(self, change: Change, newest_first: bool = False) -> None:
        way, moment = ("forward", change.start) if change.forward else ("back", change.end)
        jump = f"The log's clock goes {way} an hour at {self._when(moment)}"
        if self.zone and not change.zone and self.calendar.day == ISO_DAY:
            self.table.note(
                f"{jump}, but clocks in {self.zone} do not. If that is daylight saving, --time-zone is "
                "wrong, and so are the alarms from there on."
            )
            return
        self.calendar.changes.setdefault(change, change.end <= 0 or (change.start <= 0 and newest_first))
        if not self.is_certain(change):
            self.table.note(
                f"{jump}. That was taken for daylight saving, so no time is lost or repeated there; "
                "--time-zone UTC reads the times as they stand."
            )

    def judge_gap(self, change: Change, streams: Sequence[Array], spanned: bool) -> None:
        """For an hour that the rows do not repeat. `spanned` says that there are rows before and after it."""
        entered = any(change.covers(times).any() for times in streams)
        if self.is_certain(change):
            if entered and change.forward:
                self.refuse(
                    f"has times in the hour from {self._when(change.start)}, which daylight saving skips in "
                    f"{self.zone}. Correct --time-zone. For a clock that never changes it is UTC."
                )
            elif spanned:
                self.accept(change)
        elif spanned and not entered and change not in self.calendar.changes:
            self._judge_empty_hour(change, [np.sort(times) for times in streams])

    def _judge_empty_hour(self, change: Change, streams: Sequence[Array]) -> None:
        times = max(streams, key=len)
        step, at = long_step(times), int(np.searchsorted(times, change.start))
        gap = times[at] - times[at - 1] if 0 < at < len(times) else np.inf
        if gap < step + change.size / 2:
            return
        quick, steps = step < change.size / 30, np.diff(times)
        steady = quick or (step < 1.1 * change.size and np.mean(np.abs(steps / step - 1) < 0.25) > 0.6)
        doubt = (
            f"has a gap over {self._when(change.start)}, when clocks in {change.zone} and other zones change "
            f"for daylight saving, so its length is in doubt. {self._ask(change)}"
        )
        if change.forward and steady and gap - change.size <= _SLACK * step:
            self.accept(change)
        elif change.zone and change.forward and quick and gap < 2 * change.size:
            self.refuse(doubt)
        elif change.zone:
            self.table.note(f"The log {doubt}")

    def doubt_turn(self, change: Change) -> None:
        self.refuse(
            f"turns back in the hour from {self._when(change.start)}, which daylight saving repeats in "
            f"{change.zone} and other zones. {self._ask(change)}"
        )

    def cannot_place(self, change: Change, what: str) -> bool:
        """Whether to leave out rows that could belong to either pass of a repeated hour."""
        fault = (
            f"does not show in which pass of the hour from {self._when(change.start)} {what} belong. "
            "Daylight saving repeats that hour. Export the log in UTC"
        )
        if self.is_certain(change):
            self.table.note(f"The log {fault} to use them; they were left out.")
        else:
            self.refuse(
                f"{fault}, or to leave them out, give its zone, as in --time-zone {change.zone or RULES[0]}. "
                "If its clock never changes, give --time-zone UTC."
            )
        return self.is_certain(change)

    def refuse(self, fault: str) -> None:
        self.table.refuse(f"{self.table.source} {fault}", self._reading)

    @staticmethod
    def _ask(change: Change) -> str:
        return f"Give the log's zone, as in --time-zone {change.zone}, or UTC if its clock never changes."

    def _when(self, seconds: float) -> str:
        moment = self.calendar.shown(seconds) + timedelta(seconds=1)
        return moment.strftime(f"{self.calendar.day} %H:%M").strip()
