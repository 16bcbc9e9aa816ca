"""A table's columns as a loop's signals, on an unbroken count of samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.calendar import UNIX_SECONDS, Calendar, Times
from loopmark.logs.clocks.align import Roles
from loopmark.logs.clocks.arrange import arranged
from loopmark.logs.clocks.timing import Clock, Steps
from loopmark.logs.compression import Restorer
from loopmark.logs.modes import SenseCheck
from loopmark.logs.names import time_unit
from loopmark.logs.selection import Selection
from loopmark.logs.table import Table

LONGEST_FILL = 4096  # samples of a gap that are passed on as missing; the rest are only counted


@dataclass(frozen=True)
class Stretch:
    """Samples `first` onwards. `values` has one array for each signal; a lost sample is all NaN."""

    first: int
    values: Sequence[Array]
    excused: int = 0  # a mask of the sensors whose missing values a historian is to blame for
    times: Times | None = None  # where the log has dates


class Timeline:
    """Streams the selected signals, leaving out repeated rows and putting in lost ones."""

    def __init__(
        self,
        table: Table,
        selection: Selection,
        dt: float | None,
        first: int = 0,
        measured: Sequence[int] = (),
        staircase: bool = False,
    ) -> None:
        """`measured` inputs are not the controller's. With `staircase`, inputs may truly be held for long."""
        self.table, self.selection, self.next_sample, self._dt = table, selection, first, dt
        outputs, inputs = len(selection.outputs), len(selection.inputs)
        commanded = next((j for j in range(inputs) if j not in measured), 0)
        self.roles = Roles(
            pace=outputs + (inputs if selection.watermark else commanded),
            held=[
                *(outputs + j for j in measured),
                *range(selection.level_place, len(selection.signals)),  # the level and the mode
            ],
        )
        looked_at = selection.outputs + ([] if staircase else selection.inputs + selection.watermark)
        self.restorer = Restorer([table.columns[j].name for j in looked_at], outputs, inputs)
        self.clock = None
        if selection.time is not None:
            column = table.columns[selection.time]
            self.clock = Clock(f"{table.source}, column {column.title}", time_unit(column), dt)
        self._sense = SenseCheck(table) if selection.manual is not None and selection.watermark else None
        self.stale, self._last_watermark = 0, outputs + inputs + len(selection.watermark) - 1
        self._previous = np.full(len(selection.signals), np.nan)
        self._random_watermark: bool | None = None

    def __iter__(self) -> Iterator[Stretch]:
        for chunk in arranged(self.table, self.selection.signals, self.selection.time, self.roles, self._dt):
            yield from self.place(chunk)

    @property
    def wanted(self) -> list[int]:
        return self.selection.signals + ([] if self.selection.time is None else [self.selection.time])

    def place(self, chunk: Sequence[Array]) -> Iterator[Stretch]:
        values, count = chunk[: len(self._previous)], len(chunk[0])
        if not count:
            return
        if self._sense:
            self._sense.add(values[-1], values[self._last_watermark])
        same = self._same_as_before(values)
        timed = self.clock is not None and (self.clock.rows > 0 or bool(np.isfinite(chunk[-1]).any()))
        steps = self.clock.steps(chunk[-1], same) if self.clock and timed else np.ones(count, dtype=np.int64)
        stale = self._stale(values, same & (steps > 0))
        # Time moved on but the logger did not: that sample is lost, or with no clock, doubled.
        if stale.any():
            self.stale += int(stale.sum())
            values = [np.where(stale, np.nan, column) for column in values]
            steps = steps if timed else np.where(stale, 0, steps)
        times = self._times(chunk[-1], steps) if timed else None
        if (steps == 1).all():
            self.next_sample += count
            yield Stretch(self.next_sample - count, *self.restorer.restore(list(values)), times)
        elif (kept := steps > 0).any():
            restored = self.restorer.restore([column[kept] for column in values])
            yield from (replace(each, times=times) for each in self._respaced(*restored, steps[kept]))

    def _times(self, column: Array, steps: Steps) -> Times | None:
        assert self.clock is not None
        calendar, unit = self.table.calendar, self.clock.unit or 1.0
        if calendar.origin is None:
            if not UNIX_SECONDS[0] < np.fmax.reduce(column) * unit < UNIX_SECONDS[1]:
                return None
            calendar = Calendar(0, zone="Z")
        known, samples = (steps > 0) & np.isfinite(column), self.next_sample - 1 + np.cumsum(steps)
        dt = self._dt or self.clock.period or 0.0
        return Times(calendar, samples[known], column[known] * unit, dt) if known.any() else None

    def _same_as_before(self, values: Sequence[Array]) -> np.ndarray:
        same = np.ones(len(values[0]), dtype=bool)
        for column, before in zip(values[::-1], self._previous[::-1], strict=True):
            same[0] &= column[0] == before
            same[1:] &= column[1:] == column[:-1]
            if not same.any():
                break
        self._previous = np.array([column[-1] for column in values])
        return same

    def _stale(self, values: Sequence[Array], same: np.ndarray) -> np.ndarray:
        """A random watermark never repeats, so where there is one, a copy of the row before is a fault."""
        e = values[self._last_watermark]
        if self._random_watermark is None and self.selection.watermark:
            head = e[:200]
            self._random_watermark = len(head) < 8 or len(np.unique(head)) > 0.4 * len(head)
        return same & (e != 0) if self._random_watermark and same.any() else same & False

    def _respaced(self, values: Sequence[Array], excused: int, steps: Steps) -> Iterator[Stretch]:
        """A long gap is passed on from its start, so that its alarm comes when it would have come live."""
        long = steps > LONGEST_FILL
        filled = np.where(long, 1, steps)
        cuts = np.flatnonzero(long[1:] | (np.diff(np.cumsum(filled) // 2**16) > 0)) + 1
        for rows in np.split(np.arange(len(steps)), cuts):
            if len(rows):
                if long[rows[0]]:
                    yield Stretch(self.next_sample, list(np.full((len(values), LONGEST_FILL - 1), np.nan)))
                positions = np.cumsum(filled[rows]) - 1
                block = np.full((len(values), positions[-1] + 1), np.nan)
                block[:, positions] = [column[rows] for column in values]
                self.next_sample += int(steps[rows].sum())
                yield Stretch(self.next_sample - block.shape[1], list(block), excused)

    def notes(self) -> list[str]:
        stale = f"Rows that repeat the row before, watermark and all: {self.stale:,}. They are left out."
        return [
            *self.table.notes,
            *(self.clock.notes() if self.clock else []),
            *([stale] if self.stale else []),
            *self.restorer.notes(),
            *(self._sense.notes() if self._sense else []),
        ]
