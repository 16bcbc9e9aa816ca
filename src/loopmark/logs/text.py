"""Delimited text: CSV, TSV, whitespace tables and LabVIEW .lvm."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.exports.scope import has_colons, scope_layout
from loopmark.logs.heading import COMMENT, Row
from loopmark.logs.layout import Layout, count_values, find_layout, is_summary, is_value
from loopmark.logs.lines import Lines
from loopmark.logs.regular import parse_regular
from loopmark.logs.rows import RowParser
from loopmark.logs.table import MAX_COLUMNS, Reading, Table, check_width

WHITESPACE = " "
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", WHITESPACE: "whitespace"}
_HEAD_LINES = 1000
# A token, with any unit in brackets or time of day that follows it.
_TOKEN = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+(?: [\[(][^\])]*[\])](?!\S))?)')


def split(line: str, separator: str) -> Row:
    if separator == WHITESPACE:
        if not re.search(r'["\[(:]', line) or line.lstrip("#% ").startswith(("[", "(")):
            return line.split()
        return [quoted or bare for quoted, bare in _TOKEN.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def find_separator(source: str, lines: Sequence[str]) -> str:
    """The one that splits the later lines into the same number of cells, nearly all of them values."""
    if has_colons(lines):
        return ":"
    body = [line for line in lines if line.strip() and not COMMENT.match(line) and re.search(r"\d", line)]
    body = body[len(body) // 2 :][:30]
    if body and len(body[0]) > MAX_COLUMNS:
        check_width(source, max(len(split(body[0], separator)) for separator in _SEPARATORS))

    def merit(separator: str) -> tuple[bool, bool, float]:
        rows = [split(line, separator) for line in body]
        count = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        rows = [row[:60] for row in rows if len(row) == count]
        values = sum(map(count_values, rows))
        present = sum(not cells.is_missing(cell) for row in rows for cell in row)
        # The blanks in a date split it into values too, but leave the true separators inside a cell.
        uncut = separator == WHITESPACE and all(any(map(_holds_cells, row)) for row in rows)
        return (
            count > 1 and values > 0,
            not uncut,
            round(values / max(present, 1) * len(rows) / max(len(body), 1), 1),
        )

    return max(_SEPARATORS, key=merit)  # a tie goes to the earlier


def _holds_cells(cell: str) -> bool:
    return bool(re.search("[,;|]", cell)) and not is_value(cell)


def layout_of(source: str, head: Sequence[str], separator: str, reading: Reading) -> Layout:
    rows = [split(line, separator) for line in head]
    return scope_layout(source, rows, reading, separator != WHITESPACE) or find_layout(source, rows, reading)


def open_text(source: str, opener: Callable[[], AbstractContextManager[Any]], reading: Reading) -> Table:
    with opener() as file:
        lines = Lines(source, file)
        head = _labview_rows(next(iter(lines), "").split("\n", _HEAD_LINES)[:_HEAD_LINES], _LabView())
    if not any(line.strip() for line in head):
        raise LoopmarkError(f"{source} is empty. Give a log with one row a sample.")
    separator = find_separator(source, head)
    try:
        layout = layout_of(source, head, separator, reading)
    except LoopmarkError as error:
        raise LoopmarkError(str(error) if source in str(error) else f"{source}: {error}") from None

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        with opener() as file:
            yield from _Pieces(RowParser(table, layout, wanted, reading), separator).read(Lines(source, file))

    details = {
        "format": "text, gzip" if lines.compressed else "text",
        "encoding": lines.decoder.encoding,
        "separator": _SEPARATORS.get(separator, "colon"),
        "decimal": layout.decimal,
        "first data line": str(layout.first_data + 1),
    }
    table = Table(source, list(layout.columns), read, layout.header is not None, details, list(layout.notes))
    return table


class _LabView:
    active: bool | None = None
    in_header = True


def _labview_rows(lines: list[str], state: _LabView) -> list[str]:
    """Blank out LabVIEW's header blocks, whose rows of numbers would pass for data."""
    if state.active is None:
        state.active = lines[0].startswith("LabVIEW Measurement")
    if not state.active:
        return lines
    kept = []
    for line in lines:
        state.in_header = (state.in_header or line.startswith("Channels")) and not line.startswith("X_Value")
        kept.append("" if state.in_header else line)
        if line.startswith("***End_of_Header") and "Channels" in "".join(
            lines[max(len(kept) - 16, 0) : len(kept)]
        ):
            state.in_header = False
    return kept


class _Pieces:
    """Parses piece after piece: by Polars while the text is regular, and row by row where it is not."""

    def __init__(self, parser: RowParser, separator: str) -> None:
        self._parser, self._separator = parser, separator
        self._line = 1
        self._recent = ""

    def read(self, pieces: Lines) -> Iterator[Sequence[Array]]:
        labview, skip = _LabView(), self._parser.layout.first_data
        for text in pieces:
            if labview.active is not False:
                text = "\n".join(_labview_rows(text.split("\n"), labview))
            if skip:
                *skipped, text = text.split("\n", skip)
                skip, self._line = skip - len(skipped), self._line + len(skipped)
            if text.endswith("\n"):
                yield parse_regular(self._parser, text, self._separator, self._line) or self._carefully(text)
                self._line, self._recent = self._line + text.count("\n"), text[-(2**16) :]
            elif text.strip() and not self._cut_short(text):
                yield self._carefully(text)
        if pieces.joiner.joined:
            self._parser.table.note(f"Rows with a line break in a quoted cell: {pieces.joiner.joined:,}.")

    def _carefully(self, text: str) -> Sequence[Array]:
        rows = (split(line, self._separator) for line in text.split("\n"))
        return self._parser.parse(enumerate(rows, start=self._line))

    def _cut_short(self, line: str) -> bool:
        """A last line without a line end is dropped if it looks unfinished, and is mentioned in any case."""
        layout, table = self._parser.layout, self._parser.table
        row = split(line, self._separator)
        if COMMENT.match(line) or line.strip() == layout.last_word:
            return True
        if is_summary(row, layout.columns):
            return False
        if len(row) < (layout.least_cells or len(layout.columns)) or _stunted(
            row, [split(x, self._separator) for x in self._recent.split("\n")[1:][-200:]], layout
        ):
            table.note(f"The last line ({self._line}) is cut short and was left out.")
            return True
        table.note(
            f"The last line ({self._line}) has no line end. It was read, but its last value may be cut short."
        )
        return False


def _stunted(row: Row, earlier: Sequence[Row], layout: Layout) -> bool:
    """Whether the row's last cell is unlike all those above it, as a number that lost its end is."""
    above = [other[-1].strip() for other in earlier if len(other) == len(row)]
    values = [cells.number(cell, layout.decimal) for cell in above]
    if not above or None in values:
        return False
    value = cells.number(row[-1], layout.decimal)
    if (
        value is None
        or len(row[-1].strip()) < min(map(len, above)) - (1 if len(above) > 20 else 3)
        or (not row[-1] and all(above))
    ):
        return True
    lost_exponent = any("e-" in cell.lower() for cell in above)
    return lost_exponent and abs(value) > 5 * np.nanmax(np.abs(np.array(values, dtype=float)))
