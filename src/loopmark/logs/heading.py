"""Choosing the row of names, and the row of units, among the rows above a table's data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.names import is_time, is_unit, matches
from loopmark.logs.table import Column, Reading

Row = list[str]
# A spreadsheet's #N/A or #DIV/0! in the first column is a value, not a comment, and %IW64 a PLC's address.
COMMENT = re.compile(r"\s*(?!#N/?[AV]\b|%(?:[IQM][XBWD]?|DB)\d|#[A-Z/0]+[!?])(#|%|//)+\s*")
_SETTING = re.compile(r"\s*[\w .]+(=|: )\s*[^;=]+")  # but not an OPC UA address, such as ns=2;s=Level
_MOST_ROWS = 30  # from the header to the data


class Heading(NamedTuple):
    names: Row | None
    units: Row
    after: int  # the index of the row after both
    notes: list[str]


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


def find_heading(rows: Sequence[Row], count: int, used: int, reading: Reading) -> Heading:
    """The rows of data have `count` cells, and values in the first `used` of them."""
    candidates: list[tuple[int, Row, bool]] = []
    for i, raw in enumerate(rows):
        row = [COMMENT.sub("", raw[0], count=1), *raw[1:]] if is_comment(raw) else raw
        row = trimmed(row[1:] if len(row) > count and not row[0].strip() else row)
        named = sum(bool(cell.strip()) for cell in row)
        if 2 * named > used or named == len(raw) > 2 or (candidates and len(raw) == count and row):
            candidates.append((i, row, is_comment(raw)))
    fitting = {i: row for i, row, comment in candidates if used <= len(row) <= count or not comment}
    outspoken = {i: row for i, row, comment in candidates if not comment}
    if outspoken and not _are_units(first := next(iter(outspoken.values()))) and not _are_settings(first):
        fitting = outspoken
    if not fitting:
        return Heading(None, [], 0, [])
    merits = {i: _merit(fitting[i], len(rows[i]) >= used, reading) for i in list(fitting)[-_MOST_ROWS:]}
    *rivals, index = (i for i, merit in merits.items() if merit == max(merits.values()))
    header, notes = fitting[index], []
    if reading.names and used <= len(reading.names) <= count and not used <= len(header) <= count:
        return Heading(list(reading.names), [], index + 1, [])
    if len(header) < used and len(rows[index]) < used:
        raise _too_few_names(index, len(header), used)
    if not reading.names and (rivals := [i for i in rivals if fitting[i] != header]):
        notes.append(
            f"Line {index + 1} was taken as the header, but line {rivals[-1] + 1} could be too; --columns "
            "gives other names."
        )
    units = next(((i, row) for i, row, _ in candidates if i > index and _are_units(row)), (index, []))
    return Heading(header + [""] * (used - len(header)), units[1], units[0] + 1, notes)


def _merit(row: Row, wide_enough: bool, reading: Reading) -> tuple[int, ...]:
    columns = [Column(cell) for cell in row]
    found = sum(bool(matches(columns, name)) for name in reading.expected[:20] if not name.isdecimal())
    timed = any(is_time(column.name) for column in columns)
    worded = not any(map(cells.is_number, row[:50]))  # unlike a first row of data that is broken
    named = not _are_units(row), not _are_settings(row)
    return found, *named, wide_enough, timed, worded, len(set(row)) == len(row)


def _too_few_names(index: int, names: int, used: int) -> LoopmarkError:
    return LoopmarkError(
        f"Line {index + 1} names {names} columns, but the rows have {used}. If it is a title, put # before "
        "it. If the numbers have decimal commas, save the file with semicolons between columns. Otherwise "
        f"name all {used} with --columns."
    )


def _are_units(row: Row) -> bool:
    present = [cell for cell in row if cell.strip()]
    return 2 * sum(map(is_unit, present)) > len(present)


def _are_settings(row: Row) -> bool:
    present = [cell for cell in row if cell.strip()]
    return 2 * sum(bool(_SETTING.fullmatch(cell)) for cell in present) > len(present)
