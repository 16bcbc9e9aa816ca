"""Lengths of time, given in samples or as text such as "30 days"."""

import math
import re
from numbers import Real

from loopmark.errors import LoopmarkError

_SPELLINGS = {
    1e-9: "ns nsec nanosecond",
    1e-6: "us µs μs usec microsecond",
    1e-3: "ms msec milli millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
    604800.0: "week",
    2629800.0: "month",
    31557600.0: "y yr year",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}


def unit_seconds(unit: str) -> float | None:
    """The seconds in a unit of time, or `None` if it is not one."""
    unit = unit.strip().lower()
    return _SECONDS.get(unit) or (_SECONDS.get(unit.removesuffix("s")) if len(unit) > 2 else None)


def in_samples(key: str, value: object, dt: float, example: str) -> float:
    samples = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        samples = float(value)
    elif isinstance(value, str) and (
        match := re.fullmatch(r"(\d[\d_]*\.?\d*(?:e[+-]?\d+)?)\s*(\D*)", value.strip())
    ):
        count, unit = float(match[1].replace("_", "")), match[2]
        samples = count if unit in ("", "samples") else count * (unit_seconds(unit) or math.nan) / dt
    if math.isnan(samples):
        raise LoopmarkError(
            f'{key} = {value!r} is not a number of samples or a duration such as "{example}".'
        )
    return samples


def interval_samples(key: str, value: object, dt: float) -> float:
    """A long time in samples."""
    samples = in_samples(key, value, dt, "30 days")
    if not 10 <= samples <= 1e15:
        raise LoopmarkError(
            f"{key} = {value!r} is {samples:.3g} samples. It must be from 10 to 1e15 samples."
        )
    return samples


def describe(seconds: float) -> str:
    """A duration in the largest unit of which it has at least two, or one second."""
    for unit in ("years", "days", "hours", "minutes", "s", "ms"):
        length = unit_seconds(unit) or 1.0
        if seconds >= (1 if unit == "s" else 2) * length:
            break
    count = seconds / length
    return f"{count:,.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"
