"""Dates and clock times as seconds."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import ISO_DAY, Calendar
from loopmark.logs.forked import with_polars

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


class Stamps(NamedTuple):
    known: NDArray[np.bool_]
    readings: dict[str, NDArray[np.int64]]  # the known ones in nanoseconds, by each format that fits them all
    misfit: str = ""
    zone: str = ""  # of the first


class Dates:
    """Turns a column into seconds, chunk by chunk. Columns that share a calendar count from one instant."""

    def __init__(self, where: str, given: str | None, calendar: Calendar) -> None:
        self._where, self._calendar, self._origins = where, calendar, calendar.origins
        self.formats = [given.replace(".%f", "%.f")] if given else list(_DATE_FORMATS)
        self._last = 0.0

    def seconds(self, cells: Sequence[str]) -> Array:
        return self.from_stamps(with_polars(read_stamps, cells, self.formats))

    def from_stamps(self, stamps: Stamps) -> Array:
        values = np.full(len(stamps.known), np.nan)
        if not stamps.known.any():
            return values
        if not stamps.readings:
            raise LoopmarkError(
                f"{self._where}: {stamps.misfit!r} is not a time like the others. Give --date-format, or "
                "--ignore-time."
            )
        self.formats = list(stamps.readings)
        known = self._choose(
            [
                (each - self._origins.setdefault(form, each[0])) * 1e-9
                for form, each in stamps.readings.items()
            ]
        )
        if self.formats[0] in _CLOCKS:  # a clock without a date wraps at midnight
            known = np.unwrap(np.append(self._last, known), period=86400.0)[1:]
            self._last = known[-1]
        values[stamps.known] = known
        self._note_origin(stamps.zone)
        return values

    def _note_origin(self, zone: str) -> None:
        calendar, form = self._calendar, self.formats[0]
        doubtful = len({self._origins[each] for each in self.formats}) > 1
        calendar.origin, calendar.zone = int(self._origins[form]), calendar.zone or zone
        calendar.day = form.split(" %H")[0].split(" %I")[0] if doubtful else ISO_DAY * _has_day(form)

    def _choose(self, readings: Sequence[Array]) -> Array:
        """Day-first and month-first agree within one day. Past midnight only one of them runs on evenly."""
        spans = [np.abs(np.diff(values, prepend=0.0)).max() for values in readings]
        best = int(np.argmin(spans))
        if max(spans) > min(spans):
            if min(spans) >= 86400:
                raise LoopmarkError(
                    f"{self._where}: the dates may put the day or the month first. Say which, as in "
                    f"--date-format %d/%m/%Y."
                )
            self.formats = [self.formats[best]]
        return readings[best]


def read_stamps(cells: Any, formats: Sequence[str]) -> Stamps:
    import polars as pl

    text = pl.Series(cells, dtype=pl.String).str.strip_chars().replace("", None)
    known = text.is_not_null().to_numpy()
    if not known.any():
        return Stamps(known, {})
    zone = _zone(text.drop_nulls()[0])
    text = text.drop_nulls().str.replace(r"(\d)[T_](\d)", "${1} ${2}")
    text = text.str.replace(r"(:\d\d),(\d)", "${1}.${2}").str.replace(r" ?(Z|UTC)$", "")
    tried = {form: _parse(text, form) for form in formats if not _parse(text.head(3), form).null_count()}
    if complete := {form: each.to_numpy() for form, each in tried.items() if not each.null_count()}:
        return Stamps(known, complete, zone=zone)
    return Stamps(known, {}, text.filter(_parse(text, next(iter(tried), formats[0])).is_null())[0])


def _has_day(form: str) -> bool:
    return bool(re.search("%[dYyjsF]", form))


def _zone(cell: str) -> str:
    found = re.search(r":\d\d[.,\d]* ?(?:(Z|UTC)|([+-]\d\d):?(\d\d)?)$", cell)
    return "" if not found else "Z" if found[1] else f"{found[2]}:{found[3] or '00'}"


def _parse(text: Any, form: str) -> Any:
    """Nanoseconds, or null where the text does not fit."""
    import polars as pl

    if not _has_day(form):
        text, form = "2000-01-01 " + text, "%Y-%m-%d " + form
    elif not form.startswith("%Y") and "%Y" in form and re.match(r"\w+\W\w+\W\d\d\b", text[0]):
        form = form.replace("%Y", "%y")
    elif form.startswith("%Y"):
        text = text.set(~text.str.contains(r"^\d{4}"), None)
    try:
        return text.str.to_datetime(form, strict=False, time_unit="ns").cast(pl.Int64)
    except pl.exceptions.PolarsError as error:
        raise LoopmarkError(
            f"The date format {form!r} is not valid. Write it like '%d/%m/%Y %H:%M:%S'."
        ) from error
