"""TwinCAT Scope's CSV export.

Rows of keys and values stand above the data. The key stands over each time column, and the channels that use
that column follow it. A channel that has run out of samples leaves blank cells, or none at the row's end.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.heading import Row, is_blank, trimmed
from loopmark.logs.layout import Layout
from loopmark.logs.names import is_time
from loopmark.logs.table import NUMBER, Column, Reading, listed

_KEY = "Name"
_FILETIME = 1e16  # a full time stamp counts 100 ns since 1601; others count ms since the export's start
_LATER_KEYS = re.compile(r"(?i)data-type|sampletime\[ms\]|symbol(name|comment)|netid")
_TITLE = re.compile(r"(?i)(start|end)time( of export)?")
# Rows that only a scope writes: the start of the export, and each channel's type, bit mask or lack of a unit.
_START = re.compile(r"1[2-5]\d{16}")
_PROPERTY = re.compile(r"(?i)real(32|64)|0xf{16}|\(none\)")


def has_colons(lines: Sequence[str]) -> bool:
    """A colon separates cells in no other table, where it would split the clock times."""
    if any(":" in line and all(map(_PROPERTY.fullmatch, line.strip().split(":"))) for line in lines[:40]):
        return True
    named = [line for line in lines if re.match(rf"(?i){_KEY}:\S", line)]
    return bool(named) and any(
        line.count(":") == named[-1].count(":") and all(map(cells.is_number, line.split(":")))
        for line in lines
    )


def _refuse_if_beheaded(source: str, rows: Sequence[Row]) -> None:
    """Without their keys, rows of sample times and port numbers would pass for data."""
    head = [trimmed([cell.strip() for cell in row]) for row in rows[:40] if not is_blank(row)]
    # The title lines have a Name of their own, and may have kept their first column.
    titles = max((i + 1 for i, row in enumerate(head[:4]) if _TITLE.fullmatch(row[0])), default=0)
    head = head[titles:]
    if any(row[0].title() == _KEY or _LATER_KEYS.fullmatch(row[0]) for row in head):
        return
    keyed = any(_KEY in row and any(map(_LATER_KEYS.fullmatch, below)) for row, below in pairwise(head))
    started = any(
        _START.fullmatch(row[0]) and 1 < len(row) < 6 and not cells.is_number(row[1]) for row in head[:3]
    )
    described = any(all(map(_PROPERTY.fullmatch, row)) for row in head)
    settings = [row[0] for row in head[:5] if len(row) > 1 and len(set(row)) == 1 and row[0].isdecimal()]
    untimed = titles and not any(is_time(Column(cell).name) for row in head[:1] for cell in row)
    if (
        keyed
        or (described and (started or titles or settings))
        or (untimed and (any(_KEY in row for row in head[:1]) or set(settings) - {"0"}))
    ):
        raise LoopmarkError(
            f"{source} looks like a TwinCAT Scope export that has lost its first column, which holds the "
            "time and labels the rows above the data. Export it again, and keep that column."
        )


def scope_layout(source: str, rows: Sequence[Row], reading: Reading, ragged: bool) -> Layout | None:
    """`ragged` says that an empty cell keeps its place, which it does not between blanks."""
    _refuse_if_beheaded(source, rows)
    first = next((i for i, row in enumerate(rows) if row and cells.is_number(row[0])), None)
    above = [trimmed([cell.strip() for cell in row]) for row in rows[: first or 0] if not is_blank(row)]
    above = [[_KEY if cell.title() == _KEY else cell for cell in row] for row in above]
    named = [i for i, row in enumerate(above) if row[0] == _KEY and len(row) > 1]
    if first is None or not named or (len(named) < 2 and above[named[-1]].count(_KEY) < 2):
        return None
    names = above[named[-1]]
    if len(trimmed(rows[first])) != len(names):
        return None
    keys = {row[0].lower(): row + [""] * len(names) for row in above[named[-1] :]}
    decimal = reading.decimal or cells.decimal_mark(source, (cell for row in rows[first:] for cell in row))
    columns, clock = [], 0
    for j, name in enumerate(names):
        if name == _KEY:
            clock, full = j, (cells.number(rows[first][j], decimal) or 0) > _FILETIME
            columns.append(Column("time", NUMBER, "" if full else "ms"))
        else:
            unit = re.sub(r"\s*\(.*\)$", "", keys["unit"][j]) if "unit" in keys else ""
            columns.append(Column(name, NUMBER, unit, clock=clock))
    scaled = [
        name
        for j, name in enumerate(names)
        if name != _KEY
        and any(
            key in keys and keys[key][j] != plain for key, plain in (("scalefactor", "1"), ("offset", "0"))
        )
    ]
    note = (
        f"The scope scales {listed(scaled)}. The values are read as they stand, so they are scaled only if "
        "that was asked for in the export."
    )
    return Layout(columns, names, first, 0 if ragged else len(names), decimal, "EOF", (note,) * bool(scaled))
