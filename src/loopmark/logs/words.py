"""Cells that are not plain numbers: a number with its unit, a word for no value, or a fault to explain."""

import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.modes import is_manual
from loopmark.logs.names import is_time
from loopmark.logs.table import DATE, NUMBER, TEXT, Column, Reading, Table
from loopmark.logs.units import known_to_differ, same_unit

CONVERT = "Values are never converted: export the log with one unit for each signal."


def with_cell_unit(column: Column, head: Sequence[str]) -> Column:
    """A header that states another unit keeps it, so that reading the column reports the conflict."""
    unit = cells.cell_unit(head) if column.kind == NUMBER else ""
    return column if known_to_differ(column.unit, unit) else replace(column, cell_unit=unit)


def with_given_dates(column: Column, reading: Reading) -> Column:
    """Text that does not look like dates is read as them under a time's name, if the user gives a format."""
    return (
        replace(column, kind=DATE)
        if column.kind == TEXT and reading.date_format and is_time(column.name)
        else column
    )


class WordReader:
    def __init__(self, table: Table, wanted: Sequence[int], reading: Reading) -> None:
        self._table, self._wanted, self.unknowns = table, set(wanted), cells.Unknowns(reading.missing)

    def read(self, cell: str, j: int, decimal: str, place: str) -> tuple[float, int]:
        """The cell's value, and its code among the column's words if those are wanted."""
        column, words = self._table.columns[j], self._table.words[j]
        digits, unit = cells.split_quantity(cell)
        if not unit and column.cell_unit and cells.tidy(cell).endswith(column.cell_unit):
            digits, unit = cells.tidy(cell).removesuffix(column.cell_unit).strip(), column.cell_unit
        if cells.is_missing(cell) or (unit and self.unknowns.names(digits)):
            return math.nan, 0
        measured = bool(unit) and not self.unknowns.names(cell)
        if measured and (value := cells.number(digits, decimal)) is not None:
            if self.unknowns.has_number(value):
                return math.nan, 0
            if j == self._table.tagged:
                return value, words.code(unit, place)
            if same_unit(unit, column.unit):
                return value, 0
        if ~j in self._wanted:
            return math.nan, words.code(cell.strip(), place)
        if column.kind == TEXT and (truth := cells.TRUTHS.get(cell.strip().lower())) is not None:
            return truth, 0
        if self.unknowns.has_word(cell) and not (measured and _is_in_a_unit(cell)):
            return math.nan, 0
        if cells.is_number(digits) and cells.number(digits, decimal) is None:
            raise LoopmarkError(
                f"{place}: {cell[:40]!r} is not a number, because the file's decimal mark was taken to be "
                f"{decimal!r}. Correct the cell, or if that mark is wrong, give --decimal."
            )
        raise not_a_number(place, cell, column)


def _is_in_a_unit(cell: str) -> bool:
    return cells.is_surely_unit(cells.split_quantity(cell)[1])


def not_a_number(place: str, cell: str, column: Column) -> LoopmarkError:
    """--missing is advised only for a word that could stand for no value."""
    word, unit = cells.tidy(cell), cells.split_quantity(cell)[1]
    if unit and column.unit and not same_unit(unit, column.unit):
        fault = f"is in {unit}, but {column.name} is in {column.unit} above it. {CONVERT}"
    elif _is_in_a_unit(cell) and not column.unit:
        fault = f"has a unit, and the values above it have none. {CONVERT}"
    elif is_time(column.name):
        fault = "is not a time. Correct it, or remove that row."
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", word):
        fault = "is not a number. Export the log with a minus sign before each negative number."
    elif column.kind == TEXT and re.match(r"[+-]?\d+[.,]\d+ ?[^\d.,]", word):
        fault = "has text after its number that is not understood as a unit. Export the numbers alone."
    elif is_manual(word) is not None and re.fullmatch(r"(\d+ ?[-:=] ?)?[A-Za-z]{2}[^%°]+", word):
        mapping = shlex.quote(f"manual={column.name}")
        cure = f"Give --map {mapping} if this is the mode" if column.kind == TEXT else "Correct it"
        fault = f"is a controller's mode, not a number. {cure}, or take the signal from another column."
    elif column.kind == TEXT:
        fault = (
            "is not a number, and nor are the values near it. Take the signal from another column with "
            "--map, or if the numbers begin further down, give --missing '*'."
        )
    elif re.match(r"\W*\d", word) or sum(map(str.isdigit, word)) >= sum(map(str.isalpha, word)) > 0:
        fault = "is not a number. Correct it, or give --missing '*' to take every such cell as no value."
    else:
        flag = f"--missing {shlex.quote(word)}" if len(word) <= 40 else "--missing with that text"
        fault = (
            f"is not a number. Correct it, or if it stands for no value, give {flag}. With --missing '*' "
            "every word does."
        )
    return LoopmarkError(f"{place}: {word[:40]!r} {fault}")
