"""The quick way through a large piece of text in which every line is a whole row."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopmark.arrays import Array
from loopmark.logs import cells
from loopmark.logs.dates import read_stamps
from loopmark.logs.forked import with_polars
from loopmark.logs.rows import RowParser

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
    formats = {j: dates.formats for j, dates in parser.dates.items()}
    worded = [j for j in columns if ~j in parser.wanted]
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
    if parsed is None or any(j in formats and each.misfit for j, each in parsed.items()):
        return None
    found = {}
    for j, each in sorted(parsed.items(), key=lambda item: item[0] in formats):
        if j in formats:
            found[j], found[~j] = parser.dates[j].from_stamps(each), np.zeros(len(each.known))
        elif isinstance(each, _Mixed):
            numbers = [cells.number(cell, layout.decimal) for cell in each.others]
            if set(layout.header or ()) & set(each.others):  # the header again
                return None
            if j not in worded and any(
                value is None and not parser.unknowns.has_word(cell)
                for cell, value in zip(each.others, numbers, strict=True)
            ):
                return None
            codes = [
                parser.word(line + row, cell, j) if value is None else 0
                for cell, row, value in zip(each.others, each.first_rows, numbers, strict=True)
            ]
            values = np.where(each.which < 0, each.values, np.array([*numbers, 0.0], dtype=float)[each.which])
            found[j], found[~j] = parser.unknowns.blanked(values), np.array([*codes, 0.0])[each.which]
        else:
            found[j] = parser.unknowns.blanked(each)
    return [found[j] for j in parser.wanted]


def _parse(
    data: bytes,
    separator: str,
    decimal: str,
    shape: tuple[int, int],
    columns: Sequence[int],
    worded: Sequence[int],
    formats: dict[int, list[str]],
) -> dict[int, Any] | None:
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
        else _mixed(frame[:, j], decimal)
        for j in columns
    }


def _mixed(text: Any, decimal: str) -> _Mixed:
    import polars as pl

    pointed = (
        text
        if decimal == "."
        else text.str.replace(".", "x", literal=True).str.replace(",", ".", literal=True)
    )
    values = pointed.cast(pl.Float64, strict=False)
    rows = np.flatnonzero((values.is_null() & text.is_not_null()).to_numpy())
    odd, which = text.gather(rows), np.full(len(text), -1)
    firsts = odd.arg_unique().sort()
    others = odd.gather(firsts).to_list()
    which[rows] = odd.cast(pl.Enum(others)).to_physical().to_numpy()
    return _Mixed(values.to_numpy(), which, others, rows[firsts.to_numpy()].tolist())
