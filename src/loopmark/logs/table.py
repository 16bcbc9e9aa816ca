"""What every log format is read into."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import Calendar
from loopmark.logs.zones import check_zone

MAX_COLUMNS = 10_000
MAX_LINE = 2**20  # characters
CHUNK_ROWS = 2**16

NUMBER, DATE, TEXT = "number", "date", "text"


@dataclass(frozen=True)
class Column:
    title: str  # as in the file; its number from 1 if the file has no header
    kind: str = NUMBER  # a date is read as seconds
    stated_unit: str = ""  # from a row of units
    length: int | None = None  # where the columns may differ in that
    clock: int | None = None  # its own time column, where there are several
    cell_unit: str = ""  # the one that follows each number
    quality: int | None = None  # the column that says which of its values are good

    @property
    def name(self) -> str:
        return split_unit(self.title)[0]

    @property
    def unit(self) -> str:
        return self.cell_unit or self.stated_unit or split_unit(self.title)[1]


def split_unit(title: str) -> tuple[str, str]:
    """ "speed [m/s]", "speed (m/s)" and "speed / m/s" as a name and a unit."""
    match = re.fullmatch(r'(.+?)\s*(?:\[([^\[\]]*)\]|\(([^()"]*)\)|\s/\s(.+))', title.strip()[:500])
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (title.strip(), "")


@dataclass(frozen=True)
class Reading:
    """A user's word on what a file leaves open."""

    names: Sequence[str] | None = None  # of all the columns, in order
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    expected: Sequence[str] = ()  # the signals sought, which help to tell the header from a title
    missing: Sequence[str] = ()  # words and numbers that stand for no value; * is any word
    good: Sequence[str] = ()  # the qualities of the values that count; * is any
    lenient: bool = False  # the log is only looked at, or is live, so what is in doubt draws only a note
    time_zone: str | None = None  # of dates that state none
    automatic: Sequence[str] = ()  # the values of the mode column that are not manual

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise LoopmarkError(f"The decimal mark is . or , and cannot be {self.decimal!r}.")
        if self.time_zone is not None:
            check_zone(self.time_zone)


class Words:
    """Numbers the different words of a column from 1, and remembers where each first stood."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.places: dict[str, str] = {}

    def code(self, word: str, place: str) -> int:
        """Past the most that are kept, all words have the same code."""
        if word not in self.codes and len(self.codes) <= MAX_COLUMNS:
            self.codes[word], self.places[word] = len(self.codes) + 1, place
        return self.codes.get(word, len(self.codes))

    def labels(self, numbers: Array, codes: Array, known: dict[str, int]) -> Array:
        """The place in `known`, which grows, of each cell's word or number. An empty cell is -1."""
        spelled, rows, whole = list(self.codes), ~np.isnan(numbers), codes.astype(int)
        by_code = np.full(len(spelled) + 1, -1.0)
        for code in np.flatnonzero(np.bincount(whole)[1:]).tolist():
            by_code[code + 1] = known.setdefault(spelled[code], len(known))
        places = by_code[whole]
        distinct, which = np.unique(numbers[rows], return_inverse=True)
        places[rows] = np.array([known.setdefault(f"{each:.15g}", len(known)) for each in distinct.tolist()])[
            which
        ]
        return places


Stream = tuple[Array, Array]  # times, and the values at them


@dataclass
class Table:
    """`read(indices)` streams those columns: arrays with one row for each, a chunk of samples at a time.

    Beside an index j may stand ~j. Words in column j are then no error, and ~j has their codes in `words[j]`.
    Signals that share no rows have `streams` instead, which gives each one's values with their times, in any
    order. Their column 0 stands for the time.
    """

    source: str
    columns: list[Column]
    read: Callable[[Sequence[int]], Iterator[Sequence[Array]]]
    has_header: bool = True
    details: dict[str, str] = field(default_factory=dict)  # how the file was understood
    notes: list[str] = field(default_factory=list)  # grows while the file is read
    streams: Callable[[Sequence[int]], Iterator[Sequence[Stream]]] | None = None
    words: defaultdict[int, Words] = field(default_factory=lambda: defaultdict(Words))
    left_out: dict[str, str] = field(default_factory=dict)  # variables that are no signals, and why
    calendar: Calendar = field(default_factory=Calendar)
    mode: int | None = None  # the column that is read as 1 in manual and 0 in automatic
    reads_modes: bool = False  # its `streams` do that themselves, because a mode may be a word
    reads_qualities: bool = False  # its `streams` leave out the values that are not good
    tagged: int | None = None  # a long table's column of values. A number there has the code of its unit

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def refuse(self, message: str, reading: Reading) -> None:
        if not reading.lenient:
            raise LoopmarkError(message)
        self.note(message)


def of_streams(
    source: str,
    columns: Sequence[Column],
    streams: Callable[[Sequence[int]], Iterator[Sequence[Stream]]],
    details: dict[str, str],
    unit: str = "s",
) -> Table:
    """`streams` counts the signals from 0, and their times are in that `unit`."""

    def read(_: Sequence[int]) -> Iterator[Sequence[Array]]:
        raise LoopmarkError(f"{source} has a clock for each signal, so no column can be mapped as the time.")

    def shifted(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        if 0 in wanted:
            raise LoopmarkError(
                f"Column 1 of {source} is the time, not a signal. `loopmark inspect` lists them."
            )
        return streams([j - 1 for j in wanted])

    check_width(source, len(columns))
    return Table(source, [Column("time", NUMBER, unit), *columns], read, True, details, streams=shifted)


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def check_width(source: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise LoopmarkError(
            f"{source} has {count:,} columns; the limit is {MAX_COLUMNS:,}. Save one row a sample, with only "
            "the columns that are needed."
        )
