"""Rows of text cells to numbers, one by one, with errors that name the line."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.layout import Layout, Row, is_blank, is_comment, trimmed
from loopmark.logs.table import DATE, Reading, Table


class RowParser:
    def __init__(
        self, table: Table, layout: Layout, wanted: Sequence[int], reading: Reading, unit: str = "line"
    ) -> None:
        self.table, self.layout, self.wanted, self._unit = table, layout, wanted, unit
        self.dates = {
            j: cells.Dates(f"{table.source}, column {layout.columns[j].title}", reading.date_format)
            for j in wanted
            if layout.columns[j].kind == DATE
        }

    def parse(self, rows: Iterable[tuple[int, Row]]) -> list[Array]:
        """`rows` come with their line numbers."""
        kept = [(number, row) for number, row in rows if self._is_sample(number, row)]
        return [
            self.dates[j].seconds([row[j] for _, row in kept])
            if j in self.dates
            else np.array([self._value(number, row, j) for number, row in kept], dtype=float)
            for j in self.wanted
        ]

    def _is_sample(self, number: int, row: Row) -> bool:
        layout = self.layout
        if is_blank(row) or is_comment(row):
            return False
        if trimmed(row) == trimmed(layout.header or []):
            self.table.note("The header appears again further down. The rows around it were read as one run.")
            return False
        if len(row) < layout.least_cells or (
            len(row) > len(layout.columns) and len(trimmed(row)) > len(layout.columns)
        ):
            raise LoopmarkError(
                f"{self._where(number)} has {len(row)} cells where the table has {len(layout.columns)}: "
                f"{' | '.join(row)[:60]!r}. Mend it, or put # before it."
            )
        return True

    def _value(self, number: int, row: Row, j: int) -> float:
        value = cells.number(row[j], self.layout.decimal) if j < len(row) else math.nan
        if value is None:
            cure = "Correct it, or empty the cell if the value is unknown."
            if cells.is_number(row[j]):
                cure = (
                    f"The file's decimal mark was taken to be {self.layout.decimal!r}; --decimal "
                    f"changes that."
                )
            raise LoopmarkError(
                f"{self._where(number)}, column {self.table.columns[j].title}: {row[j][:40]!r} is not a "
                f"number. {cure}"
            )
        return value

    def _where(self, number: int) -> str:
        row = number - self.layout.first_data - 1
        return f"{self.table.source}, {self._unit} {number} (data row {row + 1})"
