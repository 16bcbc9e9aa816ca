"""A table's columns as a loop's signals, on an unbroken count of samples."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.logs.calendar import UNIX_SECONDS, Calendar, Times
from loopmark.logs.clocks.align import Roles
from loopmark.logs.clocks.arrange import arranged
from loopmark.logs.clocks.timing import Clock, Steps, falls, usual_step
from loopmark.logs.compression import Restorer
from loopmark.logs.names import find, find_time, is_loose_match, time_unit
from loopmark.logs.table import Table

TIME, MANUAL = "time", "manual"
LONGEST_FILL = 4096  # samples of a gap that are passed on as missing; the rest are only counted


@dataclass(frozen=True)
class Stretch:
    """Samples `first` onwards. `values` has one array for each signal; a lost sample is all NaN."""

    first: int
    values: Sequence[Array]
    excused: int = 0  # a mask of the sensors whose missing values a historian is to blame for
    times: Times | None = None  # where the log has dates


@dataclass(frozen=True)
class Selection:
    """Where each signal is. `watermark` is empty where the log has none."""

    outputs: list[int]
    inputs: list[int]
    watermark: list[int]
    marked: list[str]  # the inputs that those watermark columns belong to
    time: int | None
    manual: int | None = None  # a column that is not 0 while the loop is in manual

    @property
    def signals(self) -> list[int]:
        return self.outputs + self.inputs + self.watermark + ([] if self.manual is None else [self.manual])


def select(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    marked: Sequence[str],
    mapping: Mapping[str, str | int],
    ignore_time: bool = False,
    some_marked: bool = False,
) -> Selection:
    """Find the columns. The e_ columns of `marked` inputs must be there all or none, unless `some_marked`."""
    known = [*outputs, *inputs, *(f"e_{name}" for name in inputs), TIME, MANUAL]
    for name in mapping:
        if name not in known:
            raise LoopmarkError(f"There is no signal {name!r} to map a column to. {suggest(name, known)}")
    places = {name: str(column) for name, column in mapping.items()}
    if not table.has_header:
        places = _by_position(table, inputs, outputs, places)

    needed, optional = [*outputs, *inputs], [f"e_{name}" for name in marked]
    found = {name: index for name in needed + optional if (index := _place(table, name, places)) is not None}
    taken = list(found.values())
    for name in needed if some_marked or not found.keys() & optional else needed + optional:
        if name not in found:
            raise LoopmarkError(
                f"{table.source} has no column {name!r}. {_offer(table, name, taken)} "
                f"--map {name}=COLUMN names another."
            )
    for name in needed:
        if len(twins := [other for other in needed if found[other] == found[name]]) > 1:
            raise LoopmarkError(
                f"{' and '.join(twins)} would both be column {found[name] + 1} of {table.source}. Use --map."
            )
    if ignore_time:
        time = None
    elif TIME in places and TIME not in found:
        time = _place(table, TIME, places)
    else:
        time = time_column(table, taken)
    return Selection(
        outputs=[found[name] for name in outputs],
        inputs=[found[name] for name in inputs],
        watermark=[found[name] for name in optional if name in found],
        marked=[name for name in marked if f"e_{name}" in found],
        time=time,
        manual=_place(table, MANUAL, places) if MANUAL in places and MANUAL not in found else None,
    )


def _place(table: Table, name: str, places: Mapping[str, str]) -> int | None:
    found = find(table, places.get(name, name))
    if name in places:
        if found is None:
            raise LoopmarkError(
                f"{table.source} has no column {places[name]!r}. {_offer(table, places[name])}"
            )
    elif found is not None and is_loose_match(table.columns[found], name):
        table.note(f"The column {table.columns[found].title!r} was taken as {name}; --map changes that.")
    elif found is None and name.startswith("e_u"):  # a matrix e beside a matrix u
        return find(table, "e" + name[3:])
    return found


def time_column(table: Table, taken: Sequence[int] = ()) -> int | None:
    """The column named like a time or, without a header, a first column that looks like one."""
    found = find_time(table, taken)
    if found is None and not table.has_header and 0 not in taken and _looks_like_time(table):
        return 0
    return found


def _offer(table: Table, name: str, taken: Sequence[int] = ()) -> str:
    for variable, why in table.left_out.items():
        if name in re.split(r"[./]", variable) or "object" in why:
            cure = "Have Simulink save a Structure With Time." if "object" in why else "Save it as a vector."
            return f"Its variable {variable} cannot be read: {why}. {cure}"
    free = [column.title for i, column in enumerate(table.columns) if i not in taken]
    return suggest(name, free) if free else "All its columns are other signals."


def _looks_like_time(table: Table) -> bool:
    """Whether the first column moves in even steps."""
    times = next(table.read([0, ~0]), [np.zeros(0)])[0]
    times = times[::-1] if falls(times) else times
    step, coarse = usual_step(times)
    return not coarse and bool(np.mean(np.abs(np.diff(times) / step - 1) < 0.25) > 0.8)


def _by_position(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], places: dict[str, str]
) -> dict[str, str]:
    """A log without a header is taken as [time,] inputs, outputs, the order of identification records."""
    names = [*inputs, *outputs]
    if all(name in places or name.isdecimal() for name in names):
        return places
    timed = len(table.columns) == len(names) + 1 and _looks_like_time(table)
    if len(table.columns) != len(names) + timed or set(places) - {TIME}:
        raise LoopmarkError(
            f"{table.source} has no header, so its {len(table.columns)} columns cannot be found by name. "
            f"Name them all in order, as in --columns {','.join([TIME, *outputs, *inputs])},e_{inputs[0]}"
        )
    table.note(
        f"The log has no header. Its columns were taken as {', '.join([TIME] * timed + names)}; --columns "
        f"changes that."
    )
    return {name: str(i + 1 + timed) for i, name in enumerate(names)} | places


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
                *[len(selection.signals) - 1] * (selection.manual is not None),
            ],
        )
        looked_at = selection.outputs + ([] if staircase else selection.inputs + selection.watermark)
        self.restorer = Restorer([table.columns[j].name for j in looked_at], outputs, inputs)
        self.clock = None
        if selection.time is not None:
            column = table.columns[selection.time]
            self.clock = Clock(f"{table.source}, column {column.title}", time_unit(column), dt)
        self.stale = 0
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
        e = values[-1 if self.selection.manual is None else -2]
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
        ]
