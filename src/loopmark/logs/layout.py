"""Telling titles, names, units and data apart in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.heading import Row, find_heading, is_blank, is_comment, trimmed
from loopmark.logs.names import is_time
from loopmark.logs.table import DATE, NUMBER, TEXT, Column, Reading, check_width, listed
from loopmark.logs.words import with_cell_unit, with_given_dates

_SUMMARY = re.compile(
    r"(?i)\s*((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|median|mittelwert"
    r"|min(imum)?|max(imum)?|count|std\.? ?(dev)?|standard deviation)(\W.{0,30})?"
)


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    header: Row | None
    first_data: int  # the index of the row where the data starts
    least_cells: int  # that a row of data has
    decimal: str
    last_word: str | None = None  # a line that marks the end
    notes: tuple[str, ...] = ()


def is_value(cell: str) -> bool:
    return cells.is_number(cell) or cells.is_date(cell) or bool(cells.split_quantity(cell)[1])


def count_values(row: Row) -> int:
    return sum(map(is_value, row))


def is_summary(row: Row, columns: Sequence[Column]) -> bool:
    """A row of totals or averages. It starts with that word where a number belongs, or else has no time."""
    if row[0][:1].isdigit():
        return False
    j = next((j for j, cell in enumerate(row[: len(columns)]) if cell.strip()), None)
    if j is None or not _SUMMARY.fullmatch(row[j]):
        return False
    times = [
        cell for cell, each in zip(row, columns, strict=False) if each.kind == DATE or is_time(each.name)
    ]
    return (j == 0 and columns[0].kind != TEXT) or (bool(times) and not count_values(times))


def find_layout(source: str, rows: Sequence[Row], reading: Reading) -> Layout:
    body = [(i, row) for i, row in enumerate(rows) if not is_blank(row) and not is_comment(row)]
    for _, row in body:
        check_width(source, len(row))
    valued = [row for _, row in body if any(map(is_value, row[:50]))]
    if not valued:
        raise LoopmarkError(f"{source} has no rows of numbers. Is it the right file, and was it saved whole?")
    typical = valued[len(valued) // 2 : -1][:100] or valued[-1:]
    count = Counter(map(len, typical)).most_common(1)[0][0]
    typical = [row for row in typical if len(row) == count]
    kinds = [_kind([row[j] for row in typical]) for j in range(count)]
    bare = [with_cell_unit(Column("", kind), [row[j] for row in typical]) for j, kind in enumerate(kinds)]
    first = next((i for i, row in body if len(row) >= count - 1 and _is_data(row, bare)), None)
    if first is None:
        raise LoopmarkError(f"{source} has no columns of numbers. Save it as a table with one row a sample.")
    first = _with_wordy_rows([(i, row) for i, row in body if i <= first], kinds)
    used = max(len(trimmed(row)) for row in typical)
    header, units, after, notes = find_heading(rows[:first], count, used, reading)
    if header is None and trimmed(rows[first]) == [str(j) for j in range(used)] and used > 2:
        first += 1  # the column numbers that pandas writes
    if header is not None:  # a broken first row of data must be reported, not skipped
        first = next((i for i, row in body if after <= i < first and count_values(row) == len(row)), first)
        if kinds[0] == DATE or (kinds[0] == NUMBER and is_time(Column(header[0]).name)):
            first = next((i for i, row in body if i >= first and not _is_label(row[0])), first)
        if skipped := [str(i + 1) for i, row in body if after <= i < first]:
            notes.append(f"Lines between the header and the data were left out: {listed(skipped)}.")
    columns = []
    for j, title in enumerate(header or [""] * used):
        unit = units[j].strip(" []()") if j < len(units) else ""
        column = Column(cells.tidy(title) or str(j + 1), kinds[j] if j < count else TEXT, unit)
        column = with_given_dates(column, reading)
        columns.append(
            with_cell_unit(column, [row[j] for i, row in body if i >= first and j < len(row)][:100])
            if j < count and bare[j].cell_unit
            else column
        )
    numbers = (
        cell
        for i, row in body
        if i >= first
        for cell, kind in zip(row, kinds, strict=False)
        if kind == NUMBER
    )
    decimal = reading.decimal or cells.decimal_mark(source, numbers)
    return Layout(columns, header, first, min(count, len(columns)), decimal, notes=tuple(notes))


def _kind(column: Row) -> str:
    present = [cell for cell in column if not cells.is_missing(cell)]
    if 2 * sum(cells.is_number(cells.split_quantity(cell)[0]) for cell in present) >= len(present):
        return NUMBER
    return DATE if 2 * sum(map(cells.is_date, present)) >= len(present) else TEXT


def _is_data(row: Row, columns: Sequence[Column]) -> bool:
    """A cell such as "5 V" is a name, unless the column's numbers have units."""
    present = [
        cells.split_quantity(cell)[0] if column.cell_unit else cell
        for cell, column in zip(row, columns, strict=False)
        if column.kind != TEXT and not cells.is_missing(cell)
    ]
    return 2 * sum(cells.is_number(cell) or cells.is_date(cell) for cell in present) > len(present)


def _with_wordy_rows(rows: Sequence[tuple[int, Row]], kinds: Sequence[str]) -> int:
    """The last of `rows` is data. So are those before it that have a time, and words for their values."""
    j = kinds.index(DATE) if DATE in kinds else kinds.index(NUMBER)
    for (_, above), (i, _) in reversed(list(pairwise(rows))):
        if len(above) != len(kinds):
            break
        if not is_value(above[j]):
            return i if kinds[j] == DATE or is_time(Column(above[j]).name) else rows[-1][0]
    return rows[-1][0]


def _is_label(cell: str) -> bool:
    """Of a row of settings, such as each column's upper limit."""
    return bool(re.fullmatch(r"[^\W\d]\D*", cell.strip())) and not cells.is_missing(cell)
