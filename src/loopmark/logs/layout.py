"""Telling titles, names, units and data apart in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.names import is_unit, matches
from loopmark.logs.table import DATE, NUMBER, TEXT, Column, Reading, check_width

Row = list[str]
# A spreadsheet's #N/A or #DIV/0! in the first column is a value, not a comment, and %IW64 a PLC's address.
COMMENT = re.compile(r"\s*(?!#N/?[AV]\b|%(?:[IQM][XBWD]?|DB)\d|#[A-Z/0]+[!?])(#|%|//)+\s*")


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    header: Row | None
    first_data: int  # the index of the row where the data starts
    least_cells: int  # that a row of data has
    decimal: str
    last_word: str | None = None  # a line that marks the end
    notes: tuple[str, ...] = ()


def is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def is_comment(row: Row) -> bool:
    return bool(row and COMMENT.match(row[0]))


def trimmed(row: Row) -> Row:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def count_values(row: Row) -> int:
    return sum(cells.is_number(cell) or cells.is_date(cell) for cell in row)


def find_layout(source: str, rows: Sequence[Row], reading: Reading) -> Layout:
    body = [(i, row) for i, row in enumerate(rows) if not is_blank(row) and not is_comment(row)]
    for _, row in body:
        check_width(source, len(row))
    valued = [row for _, row in body if count_values(row[:50])]
    if not valued:
        raise LoopmarkError(f"{source} has no rows of numbers. Is it the right file, and was it saved whole?")
    typical = valued[len(valued) // 2 : -1][:100] or valued[-1:]
    count = Counter(map(len, typical)).most_common(1)[0][0]
    typical = [row for row in typical if len(row) == count]
    kinds = [_kind([row[j] for row in typical]) for j in range(count)]
    first = next((i for i, row in body if len(row) >= count - 1 and _is_data(row, kinds)), None)
    if first is None:
        raise LoopmarkError(f"{source} has no columns of numbers. Save it as a table with one row a sample.")
    used = max(len(trimmed(row)) for row in typical)
    header, units, after = _heading(rows[:first], count, used, reading.expected)
    if header is None and trimmed(rows[first]) == [str(j) for j in range(used)] and used > 2:
        first += 1  # the column numbers that pandas writes
    if header is not None:  # a broken first row of data must be reported, not skipped
        first = next((i for i, row in body if after <= i < first and count_values(row) == len(row)), first)
    titles = header or [str(j + 1) for j in range(used)]
    columns = [
        Column(
            cells.tidy(title) or str(j + 1),
            kinds[j] if j < count else TEXT,
            units[j].strip(" []()") if j < len(units) else "",
        )
        for j, title in enumerate(titles)
    ]
    numbers = (
        cell
        for i, row in body
        if i >= first
        for cell, kind in zip(row, kinds, strict=False)
        if kind == NUMBER
    )
    decimal = reading.decimal or cells.decimal_mark(source, numbers)
    return Layout(columns, header, first, min(count, len(columns)), decimal)


def _kind(column: Row) -> str:
    present = [cell for cell in column if not cells.is_missing(cell)]
    if 2 * sum(map(cells.is_number, present)) >= len(present):
        return NUMBER
    return DATE if 2 * sum(map(cells.is_date, present)) >= len(present) else TEXT


def _is_data(row: Row, kinds: Sequence[str]) -> bool:
    present = [
        cell for cell, kind in zip(row, kinds, strict=False) if kind != TEXT and not cells.is_missing(cell)
    ]
    return 2 * count_values(present) > len(present)


def _heading(
    rows: Sequence[Row], count: int, used: int, expected: Sequence[str]
) -> tuple[Row | None, Row, int]:
    """The row of names, the row of units, and the index of the row after them."""
    candidates: list[tuple[int, Row, bool]] = []
    for i, raw in enumerate(rows):
        row = [COMMENT.sub("", raw[0], count=1), *raw[1:]] if is_comment(raw) else raw
        row = trimmed(row[1:] if len(row) > count and not row[0].strip() else row)
        named = sum(bool(cell.strip()) for cell in row)
        if 2 * named > used or named == len(raw) > 2 or (candidates and len(raw) == count and row):
            candidates.append((i, row, is_comment(raw)))
    fitting = [(i, row) for i, row, comment in candidates if used <= len(row) <= count or not comment]
    outspoken = [(i, row) for i, row, comment in candidates if not comment]
    if outspoken and not _are_units(outspoken[0][1]):
        fitting = outspoken
    if not fitting:
        return None, [], 0

    def merit(candidate: tuple[int, Row]) -> tuple[int, bool, bool, int]:
        i, row = candidate
        columns = [Column(cell) for cell in row]
        found = sum(bool(matches(columns, name)) for name in expected[:20] if not name.isdecimal())
        return found, not _are_units(row), len(set(row)) == len(row), i

    index, header = max(fitting[-6:], key=merit)
    units = next(((i, row) for i, row, _ in candidates if i > index and _are_units(row)), (index, []))
    if len(header) == used - 1 and len(rows[index]) == count - 1:
        raise LoopmarkError(
            f"Line {index + 1} names {len(header)} columns, but the rows have {used}. Add the missing name."
        )
    if len(header) < used and len(rows[index]) < used:
        raise LoopmarkError(
            f"Line {index + 1} names {len(header)} columns, but the rows have {used}. If the numbers have "
            f"decimal "
            "commas, save the file with semicolons between columns. If that line is a title, put # before it."
        )
    return header + [""] * (used - len(header)), units[1], units[0] + 1


def _are_units(row: Row) -> bool:
    present = [cell for cell in row if cell.strip()]
    return 2 * sum(map(is_unit, present)) > len(present)
