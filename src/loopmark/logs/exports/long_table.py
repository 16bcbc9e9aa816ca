"""Long tables, as historians export them: a row for each value, with its tag, its time and its quality."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.calendar import SPREADSHEET_ORIGIN, are_day_numbers
from loopmark.logs.clocks.daylight import Daylight
from loopmark.logs.clocks.local_time import LocalTags
from loopmark.logs.clocks.spool import Spool, Stored
from loopmark.logs.exports.long_layout import LongLayout, long_layout
from loopmark.logs.exports.tags import Census, Tag
from loopmark.logs.modes import Modes
from loopmark.logs.names import plain, time_unit
from loopmark.logs.quality import CURE, bad_qualities, undecided
from loopmark.logs.table import MAX_COLUMNS, NUMBER, Column, Reading, Stream, Table, listed, of_streams
from loopmark.logs.words import CONVERT, not_a_number

# WinCC's Time_ms counts millionths of a spreadsheet's days, on the local clock.
_WINCC_TICK = 86400e-6
_NO_STATE = ("unavailable", "unknown")  # Home Assistant's words for no value


def as_long(table: Table, reading: Reading) -> Table:
    """The table with a column for each tag if it is a long one, and otherwise as it is."""
    if not (layout := long_layout(table, reading)):
        return table
    columns = table.columns
    table.columns, table.tagged = [replace(column, cell_unit="") for column in columns], layout.value
    table.columns[layout.time] = columns[layout.time]
    long = _LongTable(table, layout, reading)
    if len(long.tags) < 2:
        table.columns, table.tagged = columns, None
        table.words.clear()
        return table
    return long.result


class _LongTable:
    """Reads the whole table into a spool, since only its end shows which tags it has."""

    def __init__(self, table: Table, layout: LongLayout, reading: Reading) -> None:
        self._table, self._layout, self._reading = table, layout, reading
        clock = table.columns[layout.time]
        wincc = clock.kind == NUMBER and any(plain(each.name) == "timestring" for each in table.columns)
        self._seconds = _WINCC_TICK if wincc else time_unit(clock)
        if wincc:
            table.calendar.origin = SPREADSHEET_ORIGIN
        roles = (
            f"the {role} in {table.columns[j].title}" for role, j in vars(layout).items() if j is not None
        )
        details = table.details | {"layout": "long, with " + ", ".join(roles)}
        self.result = of_streams(table.source, [], self._streams, details)
        self.result.calendar, self.result.reads_modes = table.calendar, True
        self.result.reads_qualities = layout.quality is not None
        self._local, self._census = LocalTags(Daylight(self.result, reading)), Census()
        self._spool, self._qualities = Spool(), dict[str, int]()
        self._rated: Counter[int] = Counter()
        self._stored = list(self._store())
        self.result.notes += table.notes
        self.tags = self._census.tags(self.result, reading, self._times_and_tags())
        self.result.columns = [
            Column("time", NUMBER, "s" if self._seconds else ""),
            *(tag.column for tag in self.tags),
        ]
        if not table.has_header:
            self.result.note(
                f"The log has no header. It was read as {details['layout']}; --columns changes that."
            )

    def _store(self) -> Iterator[Stored]:
        table, layout, census = self._table, self._layout, self._census
        units: dict[str, int] = {}
        labelled = {
            j: known
            for j, known in (
                (layout.tag, census.spellings),
                (layout.quality, self._qualities),
                (layout.unit, units),
            )
            if j is not None
        }
        wanted = [layout.time, layout.value, ~layout.value, *labelled, *(~j for j in labelled)]
        for chunk in table.read(wanted):
            found = dict(zip(wanted, chunk, strict=True))
            if not census.spellings and self._seconds in (None, 86400) and are_day_numbers(chunk[0]):
                self._seconds, table.calendar.origin = 86400, SPREADSHEET_ORIGIN
            times, values, codes = chunk[0] * (self._seconds or 1.0), chunk[1], chunk[2]
            times = times.round(3) if self._seconds == 86400 else times  # or a full hour may fall just short
            labels: dict[int | None, Array] = {
                j: table.words[j].labels(found[j], found[~j], known) for j, known in labelled.items()
            }
            if max(map(len, labelled.values())) > MAX_COLUMNS:
                raise LoopmarkError(
                    f"{table.source} has over {MAX_COLUMNS:,} tags or qualities. Export only the loop's tags."
                )
            tags, measured = labels[layout.tag], ~np.isnan(values)
            census.count(tags, values)
            if layout.unit is not None:
                census.add_units(tags, np.where(measured, labels[layout.unit], -1), list(units))
            if codes.any():
                census.add_units(
                    tags, np.where(measured, codes - 1, -1), list(table.words[layout.value].codes)
                )
            self._local.survey(times)
            quality = labels.get(layout.quality, np.full(len(tags), -1.0))
            self._rated.update(dict(enumerate(np.bincount(quality.astype(int) + 1)[1:].tolist())))
            yield self._spool.add([times, values, codes * ~measured, tags, quality])

    def _times_and_tags(self) -> Iterator[tuple[Array, Array]]:
        return ((rows[0], rows[3]) for rows in map(self._spool.read, self._stored))

    def _streams(self, wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        result, reading = self.result, self._reading
        owner = np.full(len(self._census.spellings) + 1, -1)
        for j in wanted:
            owner[self.tags[j].places] = j
            if other := self.tags[j].other_unit:
                tag = self.tags[j]
                result.refuse(
                    f"{result.source}, tag {tag.name}: the unit changes from {tag.units[0]} to {other}. "
                    + CONVERT,
                    reading,
                )
        self._local.settle(
            lambda: ((times, owner[tags.astype(int)]) for times, tags in self._times_and_tags()),
            {j: self.tags[j].name for j in wanted},
        )
        passes, first, total = self._passes(), 0, 0
        modes = {j: Modes(result.source, self.tags[j].name, reading) for j in wanted if j + 1 == result.mode}
        rejected = np.zeros(len(passes), dtype=int)
        for local, values, codes, tags, quality in map(self._spool.read, self._stored):
            (times, unplaced), first = self._local.place(local, first), first + len(local)
            tags, fine = np.where(unplaced, -1, owner[tags.astype(int)]), passes[quality.astype(int)]
            batch = []
            for j in wanted:
                own = np.flatnonzero(tags == j)
                rejected += np.bincount(quality[own[~fine[own]]].astype(int), minlength=len(passes))
                numbers, words = np.where(fine[own], values[own], np.nan), codes[own] * fine[own]
                if j in modes:
                    numbers = modes[j](numbers, words, self._table.words[self._layout.value])
                elif words.any():
                    numbers = self._with_words(self.tags[j], numbers, words)
                batch.append((times[own], numbers))
                total += len(own)
            yield batch
        bad = listed([name for name, j in self._qualities.items() if rejected[j]])
        if bad and rejected.sum() == total:
            result.refuse(f"Every value in {result.source} has the quality {bad}. {CURE}", reading)
        elif bad:
            result.note(f"Values that count as missing for their quality, {bad}: {rejected.sum():,}. {CURE}")

    def _passes(self) -> Array:
        """By each quality's place. The last is for a value that has none."""
        bad: set[str] | None = set()
        if self._layout.quality is not None:
            column = self._table.columns[self._layout.quality]
            counts = {name: self._rated[j] for name, j in self._qualities.items()}
            if (bad := bad_qualities(plain(column.name), counts, self._reading.good)) is None:
                self.result.refuse(
                    undecided(f"{self.result.source}, column {column.title}", counts), self._reading
                )
        return np.array([*(name not in (bad or ()) for name in self._qualities), True])

    def _with_words(self, tag: Tag, numbers: Array, codes: Array) -> Array:
        spelled, unknowns = (
            list(self._table.words[self._layout.value].codes),
            cells.Unknowns(self._reading.missing),
        )
        stateful = plain(self._table.columns[self._layout.value].name) == "state"
        for code in np.unique(codes[codes > 0]).astype(int).tolist():
            word = spelled[code - 1]
            if not tag.numbers and word.lower() in cells.TRUTHS:
                numbers = np.where(codes == code, cells.TRUTHS[word.lower()], numbers)
            elif not (
                unknowns.has_word(word) or self._reading.lenient or (stateful and word.lower() in _NO_STATE)
            ):
                raise not_a_number(f"{self.result.source}, tag {tag.name}", word, tag.column)
        return numbers
