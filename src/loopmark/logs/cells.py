"""What the text in one cell means."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError

MISSING = frozenset(
    (
        "",
        "nan",
        "-nan",
        "+nan",
        "-nan(ind)",
        "na",
        "n/a",
        "#n/a",
        "#nv",
        "<na>",
        "null",
        "none",
        "-",
        "--",
        "?",
        "1.#qnan",
        "-1.#ind",
    )
)
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞|1\.#inf)")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
_UNUSUAL = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T_].*)?|\d{1,2}:\d\d(:\d\d)?([.,]\d+)?( ?[AP]M)?"
    r"|\d{1,2}[- ][A-Za-z]{3}[- ]\d{2,4}.*"
)


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_UNUSUAL)).strip()


def number(cell: str, decimal: str) -> float | None:
    """The value, NaN for a missing one, or `None` if the cell is not a number."""
    if decimal == "." and cell.isascii() and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = tidy(cell).lower().removeprefix("'")
    if text in MISSING:
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, '’]" if decimal == "." else r"[. '’]", "", text)
    if decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if _PLAIN.fullmatch(text):
        return float(text.replace("d", "e"))
    return (-math.inf if text[0] == "-" else math.inf) if _INFINITE.fullmatch(text) else None


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return (
        len(cell) < 400
        and not is_missing(cell)
        and (number(cell, ".") is not None or number(cell, ",") is not None)
    )


def is_date(cell: str) -> bool:
    return bool(_DATE_LIKE.fullmatch(tidy(cell)[:60])) and not is_number(cell)


def decimal_mark(source: str, cells: Iterable[str]) -> str:
    """The mark that these numbers use. 1,234 alone could be either, and is refused."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark in votes if number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and "," in cell:
                doubtful = cell
    if doubtful and not any(votes.values()):
        raise LoopmarkError(
            f"{source}: the comma in {doubtful.strip()!r} may mark decimals or thousands. Say which mark "
            f"is the "
            "decimal one, with --decimal , or --decimal ."
        )
    return "," if votes[","] > votes["."] else "."


_CLOCKS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p")
_DAYS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%b-%Y",
    "%d %b %Y",
)
_DATE_FORMATS = (
    *(f"{day} {clock}" for day in _DAYS for clock in _CLOCKS),
    *("%Y-%m-%d %H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f %#z"),
    *_DAYS,
    *_CLOCKS,
)


class Dates:
    """Turns a column of dates or clock times into seconds from its first, chunk by chunk."""

    def __init__(self, where: str, given: str | None) -> None:
        self._where = where
        self._formats = [given.replace(".%f", "%.f")] if given else list(_DATE_FORMATS)
        self._origins: dict[str, int] = {}
        self._last = 0.0

    def seconds(self, cells: Any) -> Array:
        import polars as pl

        text = pl.Series(cells, dtype=pl.String).str.strip_chars().replace("", None)
        text = text.str.replace(r"(\d)[T_](\d)", "${1} ${2}").str.replace(r"(:\d\d),(\d)", "${1}.${2}")
        text = text.str.replace(r" ?(Z|UTC)$", "")
        if text.null_count() == len(text):
            return np.full(len(text), np.nan)
        sample = text.drop_nulls().head(3)
        readings = {
            form: self._read(text, form) for form in self._formats if _parse(sample, form).null_count() == 0
        }
        complete = {
            form: values for form, values in readings.items() if np.isnan(values).sum() == text.null_count()
        }
        if not complete:
            form = next(iter(readings), self._formats[0])
            bad = text.filter(_parse(text, form).is_null()).drop_nulls()[0]
            raise LoopmarkError(
                f"{self._where}: {bad!r} is not a time like the others. Give --date-format, or --ignore-time."
            )
        self._formats = list(complete)
        values = self._choose(list(complete.values()))
        if self._formats[0] in _CLOCKS:  # a clock without a date wraps at midnight
            known = ~np.isnan(values)
            values[known] = np.unwrap(np.append(self._last, values[known]), period=86400.0)[1:]
            self._last = values[known][-1]
        return values

    def _read(self, text: Any, form: str) -> Array:
        stamps = _parse(text, form)
        origin = self._origins.setdefault(form, stamps.drop_nulls()[0])
        return (stamps - origin).cast(float).fill_null(np.nan).to_numpy() * 1e-9

    def _choose(self, readings: Sequence[Array]) -> Array:
        """Day-first and month-first agree within one day. Past midnight only one of them runs on evenly."""
        spans = [np.nanmax(np.abs(np.diff(values, prepend=0.0))) for values in readings]
        best = int(np.argmin(spans))
        if max(spans) > min(spans):
            if min(spans) >= 86400:
                raise LoopmarkError(
                    f"{self._where}: the dates may put the day or the month first. Say which, as in "
                    f"--date-format %d/%m/%Y."
                )
            self._formats = [self._formats[best]]
        return readings[best]


def _parse(text: Any, form: str) -> Any:
    """Nanoseconds, or null where the text does not fit."""
    import polars as pl

    if not re.search("%[dYyjsF]", form):
        text, form = "2000-01-01 " + text, "%Y-%m-%d " + form
    elif not form.startswith("%Y") and "%Y" in form and re.match(r"\w+\W\w+\W\d\d\b", text.drop_nulls()[0]):
        form = form.replace("%Y", "%y")
    elif form.startswith("%Y"):
        text = text.set(~text.str.contains(r"^\d{4}").fill_null(True), None)
    try:
        return text.str.to_datetime(form, strict=False, time_unit="ns").cast(pl.Int64)
    except pl.exceptions.PolarsError as error:
        raise LoopmarkError(
            f"The date format {form!r} is not valid. Write it like '%d/%m/%Y %H:%M:%S'."
        ) from error
