"""TwinCAT Scope's CSV export.

Rows of keys and values stand above the data. The key stands over each time column, and the channels that use
that column follow it. A channel that has run out of samples leaves blank cells, or none at the row's end.
"""

import re
from collections.abc import Sequence

from loopmark.logs import cells
from loopmark.logs.layout import Layout, Row, is_blank, trimmed
from loopmark.logs.table import NUMBER, Column, Reading, listed

_KEY = "Name"
_FILETIME = 1e16  # a full time stamp counts 100 ns since 1601; others count ms since the export's start


def scope_layout(source: str, rows: Sequence[Row], reading: Reading, ragged: bool) -> Layout | None:
    """`ragged` says that an empty cell keeps its place, which it does not between blanks."""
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
