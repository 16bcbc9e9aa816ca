"""What a table's columns mean beyond their cells: qualities, the loop's mode, and daylight saving."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.calendar import SPREADSHEET_ORIGIN, are_day_numbers
from loopmark.logs.clocks.daylight import Daylight
from loopmark.logs.clocks.local_time import LocalColumns, Mask
from loopmark.logs.modes import Modes
from loopmark.logs.names import find_time, time_unit
from loopmark.logs.quality import Rating, note_if_unrated, with_qualities
from loopmark.logs.table import DATE, Reading, Stream, Table


class Interpreter:
    """Takes chunks of the `needed` columns, from the first row on, and gives those that are `wanted`."""

    def __init__(self, table: Table, wanted: Sequence[int], reading: Reading) -> None:
        self._table, self.wanted = table, wanted
        columns = {j: table.columns[j] for j in wanted if j >= 0}
        self._rated = {j: each.quality for j, each in columns.items() if each.quality is not None}
        self._ratings = {q: Rating(table, q, reading) for q in self._rated.values()}
        self._modes = {j: Modes(table.source, columns[j].title, reading) for j in columns if j == table.mode}
        worded = [*self._ratings, *self._modes]
        self.needed = list(dict.fromkeys([*wanted, *worded, *(~j for j in worded)]))
        dated, own = [j for j in columns if columns[j].kind == DATE], {each.clock for each in table.columns}
        self._clocks = dated if len(dated) < 2 else [j for j in dated if j in own or j == find_time(table)]
        self._local, self._begun = LocalColumns(Daylight(table, reading)), False
        time = None if dated or own != {None} else find_time(table)
        # The time column while it may hold a spreadsheet's day numbers, which are local times too.
        self._days = time if time in columns and time_unit(columns[time]) in (None, 86400) else None

    def __call__(self, chunk: Sequence[Array]) -> Sequence[Array]:
        found = dict(zip(self.needed, chunk, strict=True))
        for j, modes in self._modes.items():
            found[j] = modes(found[j], found[~j], self._table.words[j])
        rejected = {q: rating.rejects(found[q], found[~q]) for q, rating in self._ratings.items()}
        for j, q in self._rated.items():
            found[j] = np.where(rejected[q], np.nan, found[j])
        times, unplaced = self._place(found)
        found |= times
        if unplaced is not None and len(times) == 1:
            return [found[j][~unplaced] for j in self.wanted]
        return [found[j] for j in self.wanted]

    def _place(self, found: Mapping[int, Array]) -> tuple[dict[int, Array], Mask | None]:
        j = self._days
        if j is not None and not self._begun and len(found[j]):
            self._begun, j = True, j if are_day_numbers(found[j]) else None
            self._days = j
        if j is None or not self._begun:
            return self._local.place({j: found[j] for j in self._clocks})
        self._table.calendar.origin, seconds = SPREADSHEET_ORIGIN, (86400 * found[j]).round(3)
        times, unplaced = self._local.place({j: seconds})
        return {j: found[j] + (times[j] - seconds) / 86400}, unplaced

    def finish(self) -> None:
        for rating in self._ratings.values():
            rating.finish()

    def check_modes(self, read: Callable[[Sequence[int]], Iterator[Sequence[Array]]]) -> None:
        """In a live log, a mode that is not understood would make every line a malformed one."""
        for j, modes in self._modes.items():
            for numbers, codes in read([j, ~j]):
                modes(numbers, codes, self._table.words[j])


def interpreted(table: Table, reading: Reading) -> Table:
    note_if_unrated(with_qualities(table, reading), range(len(table.columns)), reading)
    if table.streams:
        return table if table.reads_modes else _with_numbered_modes(table, reading)
    plain_read = table.read

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        interpreter = Interpreter(table, wanted, reading)
        yield from map(interpreter, plain_read(interpreter.needed))
        interpreter.finish()

    table.read = read
    return table


def _with_numbered_modes(table: Table, reading: Reading) -> Table:
    plain_streams = table.streams
    assert plain_streams is not None

    def streams(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        modes = {j: Modes(table.source, table.columns[j].title, reading) for j in wanted if j == table.mode}
        for batch in plain_streams(wanted):
            yield [
                (times, modes[j].of_numbers(values) if j in modes else values)
                for j, (times, values) in zip(wanted, batch, strict=True)
            ]

    table.streams = streams
    return table
