"""Rows of text cells to numbers, one by one, with errors that name the line."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.dates import Dates
from loopmark.logs.layout import Layout, Row, is_blank, is_comment, trimmed
from loopmark.logs.table import DATE, Reading, Table


class RowParser:
    def __init__(
        self, table: Table, layout: Layout, wanted: Sequence[int], reading: Reading, unit: str = "line"
    ) -> None:
        self.table, self.layout, self.wanted, self._unit = table, layout, wanted, unit
        self.dates = {
            j: Dates(f"{table.source}, column {layout.columns[j].title}", reading.date_format, table.calendar)
            for j in wanted
            if j >= 0 and layout.columns[j].kind == DATE
        }
        self.unknowns = cells.Unknowns(reading.missing)

    def parse(self, rows: Iterable[tuple[int, Row]]) -> list[Array]:
        """`rows` come with their line numbers."""
        kept = [(number, row) for number, row in rows if self._is_sample(number, row)]
        found = {}
        for j in {j for j in self.wanted if j >= 0}:
            if j in self.dates:
                found[j] = self.dates[j].seconds([row[j] if j < len(row) else "" for _, row in kept])
                found[~j] = np.zeros(len(kept))
                continue
            values = [
                cells.number(row[j], self.layout.decimal) if j < len(row) else math.nan for _, row in kept
            ]
            found[j], found[~j] = self.unknowns.blanked(np.array(values, dtype=float)), np.zeros(len(kept))
            for i in np.flatnonzero(np.isnan(found[j])).tolist():
                if values[i] is None:
                    found[~j][i] = self.word(kept[i][0], kept[i][1][j], j)
        return [found[j] for j in self.wanted]

    def _is_sample(self, number: int, row: Row) -> bool:
        layout = self.layout
        if is_blank(row) or is_comment(row) or (row[0] == layout.last_word and is_blank(row[1:])):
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

    def word(self, number: int, cell: str, j: int) -> int:
        """The code of a cell that is not a number: 0 if it stands for none, or an error if it may not."""
        words = self.table.words[j]
        if ~j in self.wanted and (code := words.codes.get(cell.strip())):
            return code
        place = f"{self._where(number)}, column {self.table.columns[j].title}"
        if ~j in self.wanted:
            return words.code(cell.strip(), place)
        if self.unknowns.has_word(cell):
            return 0
        if cells.is_number(cell):
            raise LoopmarkError(
                f"{place}: {cell[:40]!r} is not a number. The file's decimal mark was taken to be "
                f"{self.layout.decimal!r}; --decimal changes that."
            )
        raise cells.not_a_number(place, cell)

    def _where(self, number: int) -> str:
        row = number - self.layout.first_data - 1
        return f"{self.table.source}, {self._unit} {number} (data row {row + 1})"
