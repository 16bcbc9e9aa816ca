"""Dates and clock times as seconds."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import ISO_DAY, Calendar
from loopmark.logs.forked import with_polars
from loopmark.logs.stamps import Stamps, formats_to_try, has_day, read_stamps
from loopmark.logs.table import Reading


class Dates:
    """Turns a column into seconds, chunk by chunk. Columns that share a calendar count from one instant."""

    def __init__(self, where: str, reading: Reading, calendar: Calendar) -> None:
        self._where, self._calendar, self._origins = where, calendar, calendar.origins
        self._reading, self.formats = reading, formats_to_try(reading.date_format)
        self._last, self._begun = 0.0, False

    def seconds(self, cells: Sequence[str], place: Callable[[int], str]) -> Array:
        """`place` says where a cell is, for an error."""
        stamps = with_polars(read_stamps, cells, self.formats)
        if stamps.misfit is None:
            return self.from_stamps(stamps)
        cell = cells[stamps.misfit].strip()[:60]
        if self._begun or any(each.strip() for each in cells[: stamps.misfit]):
            fault = "is not a time like those above it. Correct it, or remove that row"
        elif not any(map(str.isdigit, cell)):
            fault = "is not a time. Correct it, or remove that row"
        elif given := self._reading.date_format:
            fault = f"does not fit the date format {given!r}. Correct --date-format"
        else:
            fault = (
                "is not in a known date format. Describe it, as in --date-format '%d/%m/%Y %H:%M:%S', or "
                "give --ignore-time if each row is the next sample"
            )
        raise LoopmarkError(f"{place(stamps.misfit)}: {cell!r} {fault}.")

    def from_stamps(self, stamps: Stamps) -> Array:
        values = np.full(len(stamps.known), np.nan)
        if not stamps.known.any():
            return values
        ahead = self._offsets(stamps)
        readings = {form: each - ahead for form, each in stamps.readings.items()}
        known = self._choose(
            {form: (each - self._origins.setdefault(form, each[0])) * 1e-9 for form, each in readings.items()}
        )
        if not has_day(self.formats[0]):  # a clock without a date wraps at midnight
            known = np.unwrap(np.append(self._last, known), period=86400.0)[1:]
            self._last = known[-1]
        values[stamps.known], self._begun = known, True
        self._note_origin()
        return values

    def _offsets(self, stamps: Stamps) -> NDArray[np.int64]:
        """By how many nanoseconds each stamp's zone is ahead."""
        form, times = next(iter(stamps.readings.items()))
        if not any(stamps.zones) and "%M" not in form:  # a column of days, perhaps beside one of clock times
            return np.zeros(1, dtype=np.int64)
        year = 1970 + int(times[0].astype("datetime64[ns]").astype("datetime64[Y]").astype(int))
        seconds = [self._calendar.offsets.of(zone, year, self._reading.time_zone) for zone in stamps.zones]
        if None in seconds:
            zone = stamps.zones[seconds.index(None)]
            raise LoopmarkError(
                f"{self._where}: some times {f'end in {zone!r}' if zone else 'have no zone'}, and cannot be "
                "compared with the first. Export them all in UTC, or all with an offset such as +02:00."
            )
        return np.array(seconds, dtype=np.int64)[stamps.which] * 10**9

    def _note_origin(self) -> None:
        calendar, form = self._calendar, self.formats[0]
        doubtful = len({self._origins[each] for each in self.formats}) > 1
        calendar.origin, calendar.zone = int(self._origins[form]), calendar.zone or calendar.offsets.label
        calendar.day = _day(form) if doubtful else ISO_DAY * has_day(form)

    def _choose(self, readings: Mapping[str, Array]) -> Array:
        """Day-first and month-first agree within one day. Past midnight only one of them runs on evenly."""
        spans = {form: np.abs(np.diff(values, prepend=0.0)).max() for form, values in readings.items()}
        best = min(spans, key=spans.__getitem__)
        differ = max(spans.values()) > spans[best]
        if differ and spans[best] >= 86400:
            raise LoopmarkError(
                f"{self._where}: the dates may put the day or the month first. Say which, with "
                f"{' or '.join(f'--date-format {_day(form)}' for form in readings)}."
            )
        self.formats = [best] if differ else list(readings)
        return readings[best]


def _day(form: str) -> str:
    return form.split(" %H")[0].split(" %I")[0]
