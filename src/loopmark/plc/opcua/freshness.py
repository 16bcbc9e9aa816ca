"""Whether a value that a server gives can stand as this sample's.

A timestamp is stale when it has not moved since the last sample, or when it falls two seconds (or samples)
further behind than it lately was. The clocks need not agree. OPC UA lets a server stamp a value only when
it changes, which makes a coarse sensor look stale: `--timestamps server` or `none` cures that.
"""

import math
from typing import Any

from loopmark.plc.opcua.status import is_good

_SLACK = 2.0  # seconds that a timestamp may lag beyond the usual, since some servers count whole seconds
_MEMORY = 60.0  # seconds, at least, after which a clock that was set back counts as the usual


class Freshness:
    """The server's clock need not agree with ours, so a timestamp's lag is held to the least of late."""

    def __init__(self, timestamps: str, dt: float) -> None:
        self._field = {"source": "SourceTimestamp", "server": "ServerTimestamp"}.get(timestamps)
        self._slack, self._memory = max(_SLACK, 2 * dt), max(_MEMORY, 20 * dt)
        self._last: tuple[float, Any] = -math.inf, None
        self._least, self._turned = [math.inf, math.inf], -math.inf

    def is_stale(self, answer: Any, now: float) -> bool:
        stamp = self._field and getattr(answer, self._field)
        if not stamp:
            return False
        last, self._last = self._last, (stamp.timestamp(), answer.Value.Value)
        lag = now - self._last[0]
        if self._last[0] != last[0]:
            if now > self._turned + self._memory:
                self._least, self._turned = [self._least[1], math.inf], now
            self._least[1] = min(self._least[1], lag)
        repeated = self._last[0] == last[0] and (stamp.microsecond > 0 or self._last[1] == last[1])
        return repeated or lag > min(self._least) + self._slack


def number(answer: Any) -> tuple[float, str | None]:
    """The value, or else NaN and the reason. Uncertain quality is no better than bad."""
    value = answer.Value.Value
    if not is_good(answer.StatusCode):
        return math.nan, f"has the quality {answer.StatusCode.name}."
    if not isinstance(value, int | float) or math.isnan(value):
        return math.nan, "is not a number."
    return float(value), None
