"""What every log format is read into."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError

MAX_COLUMNS = 10_000
MAX_LINE = 2**20  # characters
CHUNK_ROWS = 2**16

NUMBER, DATE, TEXT = "number", "date", "text"


@dataclass(frozen=True)
class Column:
    title: str  # as in the file; its number from 1 if the file has no header
    kind: str = NUMBER  # a date is read as seconds
    stated_unit: str = ""  # from a row of units

    @property
    def name(self) -> str:
        return split_unit(self.title)[0]

    @property
    def unit(self) -> str:
        return self.stated_unit or split_unit(self.title)[1]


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


@dataclass
class Table:
    """`read(indices)` streams those columns: arrays with one row for each, a chunk of samples at a time."""

    source: str
    columns: list[Column]
    read: Callable[[Sequence[int]], Iterator[Sequence[Array]]]
    has_header: bool = True
    details: dict[str, str] = field(default_factory=dict)  # how the file was understood
    notes: list[str] = field(default_factory=list)  # grows while the file is read

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def check_width(source: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise LoopmarkError(
            f"{source} has {count:,} columns; the limit is {MAX_COLUMNS:,}. Save one row a sample, with only "
            "the columns that are needed."
        )
