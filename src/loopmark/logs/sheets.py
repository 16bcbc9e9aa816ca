"""Spreadsheets."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, reading_as, suggest
from loopmark.logs.heading import Row, is_blank
from loopmark.logs.layout import Layout, find_layout
from loopmark.logs.names import matches
from loopmark.logs.rows import RowParser
from loopmark.logs.strays import without_strays
from loopmark.logs.table import CHUNK_ROWS, Reading, Table, listed


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, date):
        return f"{cell}T00:00:00"
    value = cell.total_seconds() if isinstance(cell, timedelta) else cell
    return f"{value:.17e}".replace(".", decimal) if isinstance(value, float) else str(value)


def open_workbook(path: Path, reading: Reading) -> Table:
    from python_calamine import CalamineWorkbook

    with reading_as("spreadsheet", path, "Save it again as .xlsx or CSV."):
        cleaned, strays = without_strays(path)
        with cleaned or path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if reading.sheet in (None, name)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    if not sheets:
        raise LoopmarkError(
            f"{path} has no sheet {reading.sheet!r}. {suggest(reading.sheet or '', book.sheet_names)}"
        )
    name, layout = _choose(str(path), sheets, reading)
    width = len(layout.columns)

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        parser = RowParser(table, layout, wanted, reading, unit="row")
        for first in range(layout.first_data, len(sheets[name]), CHUNK_ROWS):
            rows = _as_text(sheets[name][first : first + CHUNK_ROWS], layout.decimal)
            if not all(is_blank(row[width:]) for row in rows):
                table.note(f"Cells to the right of column {width}, where the table ends, were left out.")
            yield parser.parse(enumerate((row[:width] for row in rows), start=first + 1))

    table = Table(
        str(path),
        list(layout.columns),
        read,
        layout.header is not None,
        {"format": "spreadsheet", "sheet": name},
        list(layout.notes),
    )
    if strays:
        table.note(f"Stray cells far from the table were left out: {listed(strays)}.")
    return table


def _as_text(rows: Sequence[Sequence[Any]], decimal: str) -> list[Row]:
    return [[_text(cell, decimal) for cell in row] for row in rows]


def _choose(source: str, sheets: dict[str, Any], reading: Reading) -> tuple[str, Layout]:
    """The one sheet that has a table, or the one whose table has the signals sought."""
    layouts, failure = {}, None
    for name, rows in sheets.items():
        try:
            layouts[name] = find_layout(source, _as_text(rows[:1000], "."), reading)
        except LoopmarkError as error:
            failure = failure or error
    if failure and not layouts:
        raise failure
    merits = {
        name: (
            sum(bool(matches(layout.columns, signal)) for signal in reading.expected),
            len(sheets[name]) > 20,
        )
        for name, layout in layouts.items()
    }
    best = [name for name in layouts if merits[name] == max(merits.values())]
    if len(best) > 1:
        raise LoopmarkError(f"{source} has tables on the sheets {', '.join(best)}. Choose one with --sheet.")
    return best[0], layouts[best[0]]
