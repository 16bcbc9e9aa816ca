"""Waiting longer after each failure, so that a server in trouble is not flooded."""

import time

FIRST, LONGEST = 0.25, 4.0  # seconds


class Backoff:
    """The first attempt does not wait."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._wait, self._due = FIRST, 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def postpone(self) -> None:
        self._wait, self._due = min(2 * self._wait, LONGEST), time.monotonic() + self._wait
