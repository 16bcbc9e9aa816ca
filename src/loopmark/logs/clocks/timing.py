"""The time column: which sample each row is, and what is wrong with the clock."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import are_day_numbers

_GUESSED_UNITS = {
    "s": 1.0,
    "ms": 1e-3,
    "µs": 1e-6,
    "ns": 1e-9,
    "ticks of 100 ns": 1e-7,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
}
# A date in this century as a count of units: since 1970, and in Windows' and .NET's ticks since 1601 and 1.
_EPOCHS = {
    "ms": [(9e11, 42e11)],
    "µs": [(9e14, 42e14)],
    "ns": [(9e17, 42e17)],
    "ticks of 100 ns": [(1.25e17, 1.58e17), (6.3e17, 6.63e17)],
}
_RATE_TOLERANCE = 0.03

Steps = NDArray[np.int64]


def usual_step(times: Array) -> tuple[float, bool]:
    """The time between rows that follow each other, and whether the clock is too coarse to show it."""
    steps = np.diff(times[np.isfinite(times)])
    if not (steps > 0).any():
        return 0.0, True
    if np.mean(steps == 0) > 0.3:
        ticks = np.flatnonzero(steps > 0)
        return float(steps[ticks[1:]].sum() / (ticks[-1] - ticks[0]) if len(ticks) > 1 else 0.0), True
    positive = np.sort(steps[steps > 0])
    middle = positive[(len(positive) - 1) * 2 // 5]
    if (np.abs(positive / middle - 1) < 0.02).mean() > 0.35:  # a steady clock, perhaps with many gaps
        return float(positive[np.abs(positive / middle - 1) < 0.45].mean()), False
    return float(steps[(steps >= 0) & (steps < 2 * np.median(positive))].mean()), False


def fits(step: float, unit: float | None, dt: float, slack: float = 0.1) -> bool:
    """Whether a step is dt: in that unit, or without one, in any that is usual."""
    return any(abs(step * each / dt - 1) < slack for each in ([unit] if unit else _GUESSED_UNITS.values()))


def falls(times: Array) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps < 0).sum() > 9 * (steps > 0).sum())


@dataclass
class _Fault:
    count: int = 0
    first_row: int = 0

    def add(self, where: NDArray[np.bool_], rows_before: int) -> None:
        if not self.count and where.any():
            self.first_row = rows_before + int(where.argmax()) + 1
        self.count += int(where.sum())


@dataclass
class Clock:
    """Counts the samples from each row to the next. `dt` is the model's; without one the log's own rules."""

    where: str
    unit: float | None  # in seconds, if the file says
    dt: float | None
    strict: bool = True  # refuse time that runs backwards, instead of counting it
    step: float = 0.0  # in the column's unit
    coarse: bool = False
    rows: int = 0
    lost: int = 0
    gaps: _Fault = field(default_factory=_Fault)
    repeats: _Fault = field(default_factory=_Fault)
    backwards: _Fault = field(default_factory=_Fault)
    uneven: _Fault = field(default_factory=_Fault)
    _remarks: list[str] = field(default_factory=list)
    _last: float = np.nan
    _calibrated: bool = False

    @property
    def period(self) -> float | None:
        """The log's own sample time in seconds."""
        return self.step * (self.unit or 1.0) if self.step else None

    def calibrate(self, times: Array) -> None:
        self._calibrated = True
        self.step, self.coarse = usual_step(times)
        if self.coarse and len(times) > 2:
            self._remarks.append(
                "The time column is too coarse to show lost or repeated rows, so none were looked for."
            )
        if self.unit is None and self.dt is None and self.step:
            self._guess_epoch(times)
        if not self.step or self.dt is None:
            return
        slack = 0.1 if self.coarse else _RATE_TOLERANCE + 0.5 / len(times)
        if self.unit is None:
            fitting = [name for name, unit in _GUESSED_UNITS.items() if fits(self.step, unit, self.dt, slack)]
            if fitting:
                self.unit = _GUESSED_UNITS[fitting[0]]
                if fitting[0] != "s":
                    self._remarks.append(
                        f"The time column states no unit. It fits dt as {fitting[0]}, and was read so."
                    )
            elif self.step == 1 and times[0] in (0, 1):
                self.unit = self.dt
                self._remarks.append(
                    f"The time column rises by 1, not by dt = {self.dt:g} s. It was read as a count of "
                    f"samples."
                )
        if abs((self.period or 0.0) / self.dt - 1) > slack:
            raise LoopmarkError(
                f"{self.where}: the rows are {self.period:.6g} s apart, but the model's sample time is dt "
                f"= {self.dt:g} s. "
                "A model holds at its own rate only. Correct dt or the log, or give --ignore-time if this "
                "clock is wrong."
            )
        if len(times) < 100:  # too few rows to know the rate better than the model does
            self.step = self.dt / (self.unit or 1.0)

    def _guess_epoch(self, times: Array) -> None:
        first = np.nanmin(times)
        if are_day_numbers(times):
            self.unit = _GUESSED_UNITS["days"]
            self._remarks.append("The time column states no unit. It was read as a spreadsheet's dates.")
        for name, spans in _EPOCHS.items():
            if any(low < first < high for low, high in spans):
                self.unit = _GUESSED_UNITS[name]
                self._remarks.append(
                    f"The time column states no unit. As {name} it is a date, and was read so."
                )

    def steps(self, times: Array, same: NDArray[np.bool_]) -> Steps:
        """1 for a row that follows on, 0 for a repeat, more after a gap. `same` marks copied rows."""
        if not self._calibrated:
            self.calibrate(times)
        before, self.rows = self.rows, self.rows + len(times)
        if self.coarse or not len(times):
            return np.ones(len(times), dtype=np.int64)
        if not np.isfinite(times).all():
            times = self._bridged(times)
        ratio = np.nan_to_num(np.diff(times, prepend=self._last) / self.step, nan=1.0)
        self._last = times[-1]
        if np.abs(ratio - 1).max() < 0.25:
            return np.ones(len(times), dtype=np.int64)
        self.backwards.add(ratio < 0, before)
        if self.backwards.count and self.strict:
            raise LoopmarkError(
                f"{self.where}: time runs backwards at data row {self.backwards.first_row}. Sort the "
                f"rows, or split the "
                "log where a new run begins, or give --ignore-time if only the clock was reset."
            )
        ratio = np.where(ratio < 0, 1.0, np.minimum(ratio, 1e15))
        # A late stamp followed by an early one is jitter: the long step and the short one cancel.
        long = ratio >= 1.5
        stray = np.where(long | same, 0.0, ratio - 1)
        around = np.minimum(np.append(stray[1:], 0.0) + np.append(0.0, stray[:-1]), 0.0)
        steps = np.where(long, np.maximum(np.rint(ratio + around), 1), 1).astype(np.int64)
        repaid = np.append(long[1:], False) | np.append(False, long[:-1])
        steps[(ratio == 0) & (same | ~repaid)] = 0
        self.gaps.add(steps > 1, before)
        self.repeats.add(steps == 0, before)
        self.uneven.add(np.abs(ratio - steps) > 0.25, before)
        self.lost += int((steps - 1).clip(0).sum())
        return steps

    def _bridged(self, times: Array) -> Array:
        """A row without a time is taken to follow the one before."""
        self._remarks.append("Some rows have no time. Each was taken to follow the row before it.")
        known, rows = np.append(True, np.isfinite(times)), np.arange(len(times) + 1)
        latest = np.maximum.accumulate(np.where(known, rows, 0))
        return (np.append(self._last, times)[latest] + (rows - latest) * self.step)[1:]

    def notes(self, gaps_only: bool = False) -> list[str]:
        wording = (
            (
                self.gaps,
                f"Gaps in time: {{}}, with {self.lost:,} samples lost, the first before data row {{}}.",
            ),
            (
                self.repeats,
                "Rows that repeat the time of the row before: {}, the first at data row {}. They are left "
                "out.",
            ),
            (self.backwards, "Places where time runs backwards: {}, the first at data row {}."),
            (
                self.uneven,
                "Irregular time steps, off by over a quarter of a sample: {}, the first at data row {}.",
            ),
        )
        found = [text.format(f"{fault.count:,}", fault.first_row) for fault, text in wording if fault.count]
        return found[: bool(self.gaps.count)] if gaps_only else [*dict.fromkeys(self._remarks), *found]
