"""Back from a sample to the date and time that its log gave it."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.logs.zones import Offsets

ISO_DAY = "%Y-%m-%d"
UNIX_SECONDS = (9e8, 42e8)  # a count of seconds in this range is a date in this century
SPREADSHEET_ORIGIN = -25569 * 86400 * 10**9  # 30 December 1899, from which spreadsheets count days
_PERIODS = np.array([1, 1.2, 1.5, 1.8, 2, 2.5, 3, 3.6, 5, 6, 9, 10])  # usual ones, times a power of ten


def are_day_numbers(times: Array) -> bool:
    """As a spreadsheet stores dates. Seconds since midnight are as large, but have a round step."""
    known = times[np.isfinite(times)][:1000]
    if (
        not len(known)
        or known.min() < 32874
        or known.max() > 58441
        or len(steps := np.diff(np.unique(known))) < 4
    ):
        return False
    step = steps[steps < 1.5 * np.median(steps)].mean()
    as_days, as_seconds = (
        np.abs(10 ** (np.log10(each) % 1) / _PERIODS - 1).min() < 0.01 for each in (86400 * step, step)
    )
    return bool(step < 0.05 and as_days and not as_seconds)


def nanoseconds(moment: np.datetime64) -> int:
    return 1000 * int(moment.astype("datetime64[us]").astype(np.int64))


@dataclass(frozen=True)
class Change:
    """The hour that a local clock skips or repeats, in a table's seconds as that clock counts them."""

    start: float
    end: float
    forward: bool
    zone: str = field(default="", compare=False)  # one whose clocks change then, if the log may be in it

    @property
    def size(self) -> float:
        return self.end - self.start

    def covers(self, seconds: Array) -> NDArray[np.bool_]:
        return (self.start <= seconds) & (seconds < self.end)


@dataclass
class Calendar:
    """A table's times are seconds from `origin`, which is in nanoseconds since 1970, or `None` without dates.

    `day` is the format of a date: empty for a clock alone, and the log's own if it may put the day or the
    month first. `zone` is empty for a local clock, or else Z, an offset such as +01:00, or a name.
    """

    origin: int | None = None
    day: str = ISO_DAY
    zone: str = ""
    origins: dict[str, Any] = field(default_factory=dict)  # by each way of reading the first time
    offsets: Offsets = field(default_factory=Offsets)
    changes: dict[Change, bool] = field(default_factory=dict)  # and whether each came before the origin

    def elapsed(self, local: Array, second_time: Any = False) -> Array:
        """A local clock's seconds, without its changes. `second_time` marks a repeated hour's later pass."""
        seconds = local
        for change, before_origin in self.changes.items():
            after = (local >= change.end) | (second_time & change.covers(local))
            seconds = seconds + round(change.size) * (-1 if change.forward else 1) * (
                1 * after - before_origin
            )
        return seconds

    def moment(self, seconds: float) -> datetime:
        """As a clock in its zone would show it."""
        elapsed = seconds
        for change, before_origin in self.changes.items():
            instant = self.elapsed(np.array([change.end if change.forward else change.start]), True)[0]
            seconds += (
                round(change.size) * (1 if change.forward else -1) * (int(elapsed >= instant) - before_origin)
            )
        return self.shown(seconds)

    def shown(self, seconds: float) -> datetime:
        """The same for seconds that the log's own clock has counted."""
        offset = re.fullmatch(r"([+-])(\d\d):(\d\d)", self.zone)
        minutes = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3])) if offset else 0
        start = timedelta(minutes=minutes, microseconds=(self.origin or 0) // 1000)
        return datetime(1970, 1, 1) + start + timedelta(seconds=seconds)


@dataclass(frozen=True)
class Times:
    """The `seconds` of some `samples`, in rising order. Each other sample follows the last of those."""

    calendar: Calendar
    samples: NDArray[np.int64]
    seconds: Array
    dt: float

    def at(self, sample: Any) -> Any:
        row = np.maximum(np.searchsorted(self.samples, sample, side="right") - 1, 0)
        return self.seconds[row] + (sample - self.samples[row]) * self.dt

    def text(self, sample: int) -> str | None:
        digits = 6 if self.dt < 1e-3 else 3
        try:
            moment = self.calendar.moment(float(self.at(sample)) + 5e-4 * (digits == 3))
        except OverflowError:
            return None
        fraction = f"{moment.microsecond:06}"[:digits]
        clock = f"{moment:%H:%M:%S}" + f".{fraction}" * (self.dt < 1 or int(fraction) > 0)
        return f"{moment.strftime(self.calendar.day)} {clock}{self.calendar.zone}".strip()
