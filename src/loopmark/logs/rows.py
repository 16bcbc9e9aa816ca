"""Rows of text cells to numbers, one by one, with errors that name the line."""

from collections.abc import Iterable, Sequence

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.dates import Dates
from loopmark.logs.heading import Row, is_blank, is_comment, trimmed
from loopmark.logs.layout import Layout, is_summary
from loopmark.logs.table import DATE, Reading, Table
from loopmark.logs.words import WordReader


class RowParser:
    def __init__(
        self, table: Table, layout: Layout, wanted: Sequence[int], reading: Reading, unit: str = "line"
    ) -> None:
        self.table, self.layout, self.wanted, self._unit = table, layout, wanted, unit
        self.dates = {
            j: Dates(f"{table.source}, column {layout.columns[j].title}", reading, table.calendar)
            for j in wanted
            if j >= 0 and layout.columns[j].kind == DATE
        }
        self.words = WordReader(table, wanted, reading)

    def parse(self, rows: Iterable[tuple[int, Row]]) -> list[Array]:
        """`rows` come with their line numbers."""
        kept = [(number, row) for number, row in rows if self._is_sample(number, row)]
        found = {}
        for j in sorted({j for j in self.wanted if j >= 0}):
            texts, codes = [row[j] if j < len(row) else "" for _, row in kept], np.zeros(len(kept))
            if j in self.dates:
                values = self.dates[j].seconds(texts, lambda i, j=j: self.place(kept[i][0], j))  # type: ignore[misc]
            else:
                numbers = [cells.number(text, self.layout.decimal) for text in texts]
                values, words = np.array(numbers, dtype=float), {}
                for i in np.flatnonzero(np.isnan(values)).tolist():
                    if numbers[i] is None:
                        if texts[i] not in words:
                            words[texts[i]] = self.word(kept[i][0], texts[i], j)
                        values[i], codes[i] = words[texts[i]]
                values = self.words.unknowns.blanked(values)
            found[j], found[~j] = values, codes
        return [found[j] for j in self.wanted]

    def _is_sample(self, number: int, row: Row) -> bool:
        layout = self.layout
        if is_blank(row) or is_comment(row) or (row[0] == layout.last_word and is_blank(row[1:])):
            return False
        if trimmed(row) == trimmed(layout.header or []):
            self.table.note("The header appears again further down. The rows around it were read as one run.")
            return False
        if is_summary(row, layout.columns):
            self.table.note(
                f"The row {next(filter(str.strip, row)).strip()!r} sums up the others, and was left out."
            )
            return False
        if len(row) < layout.least_cells or (
            len(row) > len(layout.columns) and len(trimmed(row)) > len(layout.columns)
        ):
            raise LoopmarkError(
                f"{self._where(number)} has {len(row)} cells where the table has {len(layout.columns)}: "
                f"{' | '.join(row)[:60]!r}. Mend it, or put # before it."
            )
        return True

    def word(self, number: int, cell: str, j: int) -> tuple[float, int]:
        return self.words.read(cell, j, self.layout.decimal, self.place(number, j))

    def place(self, number: int, j: int) -> str:
        return f"{self._where(number)}, column {self.table.columns[j].title}"

    def _where(self, number: int) -> str:
        row = number - self.layout.first_data - 1
        return f"{self.table.source}, {self._unit} {number} (data row {row + 1})"
