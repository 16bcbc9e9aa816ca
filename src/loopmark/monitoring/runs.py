"""One run's messages to an unbroken series of samples, though they come out of order, twice or never.

Messages out of order wait for up to 64 others, or half a second. The missing ones are then `lost` and
predicted through, and are `late` if they still come. A message that no loop takes is `dropped`.
"""

import time

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.logs.signals import LONGEST_FILL
from loopmark.monitoring import telemetry
from loopmark.monitoring.telemetry import Message
from loopmark.monitoring.watched import Watched
from loopmark.runtime.levels import Ladder
from loopmark.runtime.samples import Samples
from loopmark.watermark.keys import Key

REORDER_MESSAGES, _REORDER_SECONDS = 64, 0.5  # how long a missing message is waited for
_AHEAD = 256  # samples of watermark regenerated at a time


class Run:
    """The run that a loop is in now."""

    def __init__(self, watched: Watched, key: Key, nonce: bytes, first: int, next_sample: int) -> None:
        self.nonce, self.first, self.next = nonce, first, next_sample
        self.restored = False
        self._watched, self._stream = watched, watched.design.stream(key, nonce)
        self._ladder = Ladder(watched.design.watermark) if watched.design.watermark.boost > 1 else None
        self._early: dict[int, Message] = {}
        self._waiting_since = 0.0
        self._gaps: list[range] = []
        self._watermark: Array = np.zeros((0, 0))
        self._watermark_first = 0

    def accept(self, message: Message) -> None:
        if message.sample in self._early:
            self._watched.count("duplicate", len(message.y))
            return
        if not self._early:
            self._waiting_since = time.monotonic()
        self._early[message.sample] = message
        self._release()
        if len(self._early) > REORDER_MESSAGES:
            self.stop_waiting()

    def was_given_up(self, sample: int) -> bool:
        return sample < self.first or any(sample in gap for gap in self._gaps)

    def _release(self) -> None:
        while self._early and min(self._early) <= self.next:
            message = self._early.pop(min(self._early))
            seen = min(self.next - message.sample, len(message.y))
            if seen:
                self._watched.count("duplicate", seen)
            if seen < len(message.y):
                self._watched.follow_recovery(message.recovery, self.next)
                level = None if message.level is None else message.level[seen:]
                self._check(self.next, message.y[seen:], message.u[seen:], message.manual[seen:], level)
            self._waiting_since = time.monotonic()

    def _check(
        self, first: int, y: Array, u: Array, manual: NDArray[np.bool_], level: Array | None = None
    ) -> None:
        if first + len(y) > self._watermark_first + len(self._watermark):
            self._watermark, self._watermark_first = self._stream.samples(first, max(len(y), _AHEAD)), first
        offset, self.next = first - self._watermark_first, first + len(y)
        samples = Samples(first, y, u, self._watermark[offset : offset + len(y)], manual)
        if self._ladder:
            samples = self._ladder.levelled(
                samples, np.full(len(y), np.nan) if level is None else level, True
            )
        self._watched.check(samples)

    def tick(self, now: float) -> None:
        if self._early and now - self._waiting_since > max(_REORDER_SECONDS, 3 * self._watched.design.dt):
            self.stop_waiting()

    def stop_waiting(self) -> None:
        """Give up the samples before the earliest message that waits."""
        resume = min(self._early)
        if (
            resume - self.next > REORDER_MESSAGES
            and sum(0 <= at - resume <= LONGEST_FILL for at in self._early) < 2
        ):
            # One message cannot move the count so far: all real ones would then be old.
            del self._early[resume]
            self._watched.count("malformed", reason="its sample is far ahead of the run")
            return
        self._watched.lose(self.next, resume - self.next)
        self._gaps = [*self._gaps[-99:], range(self.next, resume)]
        design, count = self._watched.design, min(resume - self.next, LONGEST_FILL - 1)
        self._check(
            self.next,
            np.full((count, len(design.outputs)), np.nan),
            np.full((count, len(design.inputs)), np.nan),
            np.full(count, self._watched.manual),
        )
        self.next = resume
        self._release()

    def flush(self) -> None:
        while self._early:
            self.stop_waiting()

    def waiting(self) -> list[bytes]:
        return [
            telemetry.encode(
                self.nonce,
                each.sample,
                each.y.tolist(),
                each.u.tolist(),
                each.manual.tolist(),
                False,
                each.recovery,
                None if each.level is None else each.level.tolist(),
            )
            for each in self._early.values()
        ]
