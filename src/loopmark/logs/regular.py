"""The quick way through a large piece of text in which every line is a whole row."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.forked import with_polars
from loopmark.logs.layout import is_summary
from loopmark.logs.rows import RowParser
from loopmark.logs.stamps import read_stamps
from loopmark.logs.table import TEXT

_COMMENT = re.compile(r"\n[ \t\"]*(?:#|%(?![IQMD])|//)")


class _Mixed(NamedTuple):
    """A column in which not every cell is a plain number."""

    values: Array
    which: Any  # for each cell, its place in `others`, or -1
    others: list[str]
    first_rows: list[int]


def parse_regular(parser: RowParser, text: str, separator: str, line: int) -> Sequence[Array] | None:
    """`None` where the text needs more care. `line` is the number of its first."""
    if len(text) < 2**20:  # not worth importing Polars for
        return None
    if ("#" in text or "%" in text or "//" in text) and _COMMENT.search("\n" + text):
        return None
    if separator == " ":
        if '"' in text:
            return None
        separator, text = "\t", "\n".join("\t".join(row.split()) for row in text.split("\n"))
    elif " " in text:
        text = text.replace(f"{separator} ", separator)
    layout, columns = parser.layout, sorted({j for j in parser.wanted if j >= 0})
    count, lines = text.count(separator, 0, text.index("\n")) + 1, text.count("\n")
    if count != len(layout.columns) or text.count(separator) != lines * (count - 1):
        return None
    last_rows = (row.replace('"', "").split(separator) for row in text[-(2**14) :].split("\n")[1:][-12:])
    if any(is_summary(row, layout.columns) for row in last_rows):
        return None
    formats = {j: dates.formats for j, dates in parser.dates.items()}
    units = {j: parser.table.columns[j].cell_unit for j in columns}
    worded = {
        j: units[j] for j in columns if ~j in parser.wanted or units[j] or layout.columns[j].kind == TEXT
    }
    parsed = with_polars(
        _parse,
        text.encode(errors="replace"),
        separator,
        layout.decimal,
        (lines, count),
        columns,
        worded,
        formats,
    )
    if parsed is None or any(j in formats and each.misfit is not None for j, each in parsed.items()):
        return None
    found = {}
    for j, each in sorted(parsed.items(), key=lambda item: item[0] in formats):
        if j in formats:
            found[j], found[~j] = parser.dates[j].from_stamps(each), np.zeros(len(each.known))
        elif isinstance(each, _Mixed):
            if set(layout.header or ()) & set(each.others):  # the header again
                return None
            try:
                read = [
                    parser.word(line + row, cell, j)
                    if (value := cells.number(cell, layout.decimal)) is None
                    else (value, 0)
                    for cell, row in zip(each.others, each.first_rows, strict=True)
                ]
            except LoopmarkError:  # the careful way knows the line for certain
                return None
            values, found[~j] = np.array([*read, (0.0, 0)]).T[:, each.which]
            found[j] = parser.words.unknowns.blanked(np.where(each.which < 0, each.values, values))
        else:
            found[j] = parser.words.unknowns.blanked(each)
    return [found[j] for j in parser.wanted]


def _parse(
    data: bytes,
    separator: str,
    decimal: str,
    shape: tuple[int, int],
    columns: Sequence[int],
    worded: dict[int, str],
    formats: dict[int, list[str]],
) -> dict[int, Any] | None:
    """`worded` columns may have more than numbers, and come with the unit that their cells have."""
    import polars as pl

    plain = [j for j in columns if j not in worded and j not in formats]
    for floats in (
        [plain] if plain and (decimal == "." or (separator != "," and b"." not in data)) else []
    ) + [[]]:
        schema = {str(j): pl.Float64 if j in floats else pl.String for j in range(shape[1])}
        try:
            frame = pl.read_csv(
                data,
                has_header=False,
                separator=separator,
                schema=schema,
                quote_char='"' if b'"' in data else None,
                decimal_comma=bool(floats) and decimal == ",",
            )
            break
        except pl.exceptions.PolarsError:
            if not floats:
                return None
    if len(frame) != shape[0]:
        return None
    if all(frame.null_count().row(0)):
        frame = frame.filter(~pl.all_horizontal(pl.all().is_null()))
    return {
        j: read_stamps(frame[:, j], formats[j])
        if j in formats
        else frame[:, j].to_numpy()
        if j in floats
        else _mixed(frame[:, j], decimal, worded.get(j, ""))
        for j in columns
    }


def _mixed(text: Any, decimal: str, unit: str) -> _Mixed:
    import polars as pl

    bare = text.str.strip_suffix(unit).str.strip_chars_end() if unit else text
    pointed = (
        bare
        if decimal == "."
        else bare.str.replace(".", "x", literal=True).str.replace(",", ".", literal=True)
    )
    values = pointed.cast(pl.Float64, strict=False)
    rows = np.flatnonzero((values.is_null() & text.is_not_null()).to_numpy())
    odd, which = text.gather(rows), np.full(len(text), -1)
    firsts = odd.arg_unique().sort()
    others = odd.gather(firsts).to_list()
    which[rows] = odd.cast(pl.Enum(others)).to_physical().to_numpy()
    return _Mixed(values.to_numpy(), which, others, rows[firsts.to_numpy()].tolist())
