"""Telemetry messages to an unbroken run of samples: out of order, lost, repeated, or a replay."""

import time

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.signals import LONGEST_FILL
from loopmark.monitoring import telemetry
from loopmark.monitoring.snapshot import Snapshots
from loopmark.monitoring.store import SavedRun, Store
from loopmark.monitoring.telemetry import Message
from loopmark.monitoring.watched import Watched
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.source import Samples
from loopmark.watermark.keys import Key

_REORDER_MESSAGES, _REORDER_SECONDS = 64, 0.5  # how long a missing message is waited for
_YOUNG = 64  # samples within which a run's start may still be resent, or the last run's end arrive
# Old samples in a row that make a replay: from the run's start, or from anywhere.
_REWOUND, _STALLED = 10, 500
_AHEAD = 256  # samples of watermark regenerated at a time


class Run:
    """The run that a loop is in now."""

    def __init__(self, watched: Watched, key: Key, nonce: bytes, first: int, next_sample: int) -> None:
        self.nonce, self.first, self.next = nonce, first, next_sample
        self.restored = False
        self._watched, self._stream = watched, watched.design.stream(key, nonce)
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
        if len(self._early) > _REORDER_MESSAGES:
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
                self._check(self.next, message.y[seen:], message.u[seen:], message.manual[seen:])
            self._waiting_since = time.monotonic()

    def _check(self, first: int, y: Array, u: Array, manual: NDArray[np.bool_] | None = None) -> None:
        if first + len(y) > self._watermark_first + len(self._watermark):
            self._watermark, self._watermark_first = self._stream.samples(first, max(len(y), _AHEAD)), first
        offset, self.next = first - self._watermark_first, first + len(y)
        self._watched.check(Samples(first, y, u, self._watermark[offset : offset + len(y)], manual))

    def tick(self, now: float) -> None:
        if self._early and now - self._waiting_since > max(_REORDER_SECONDS, 3 * self._watched.design.dt):
            self.stop_waiting()

    def stop_waiting(self) -> None:
        """Give up the samples before the earliest message that waits."""
        resume = min(self._early)
        if (
            resume - self.next > _REORDER_MESSAGES
            and sum(0 <= at - resume <= LONGEST_FILL for at in self._early) < 2
        ):
            # One message cannot move the count so far: all real ones would then be old.
            del self._early[resume]
            self._watched.count("malformed", reason="its sample is far ahead of the run")
            return
        self._watched.count("lost", resume - self.next, sample=self.next)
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


class TelemetryLoop:
    """Sorts one loop's messages into its current run, a new run, or a replay."""

    def __init__(self, watched: Watched, key: Key, snapshots: Snapshots, store: Store) -> None:
        self.watched, self._key, self._snapshots, self._store = watched, key, snapshots, store
        self.run: Run | None = None
        self._previous: bytes | None = None
        self._saved = -1
        self._stale, self._from_start = 0, False
        self._last_replay = -np.inf

    def restore(self, saved: SavedRun) -> None:
        monitor = Monitor(self.watched.design.detector(), first_sample=saved.next)
        if not self._snapshots.restore(monitor, saved.detector):
            self.watched.emit(
                "note",
                message="The design has changed, so the detector starts afresh. Earlier runs are still "
                "known.",
            )
        self.watched.begin(monitor)
        self.run = Run(self.watched, self._key, saved.nonce, saved.first, saved.next)
        self.run.restored, self._saved = True, saved.next
        for alarm in monitor.active():
            self.watched.announce(alarm, restored=True)

    def receive(self, payload: bytes | str) -> None:
        design, run = self.watched.design, self.run
        try:
            message = telemetry.decode(payload, len(design.outputs), len(design.inputs))
        except LoopmarkError as error:
            self.watched.count("malformed", reason=str(error))
            return
        if run and message.nonce == run.nonce:
            self._of_this_run(run, message)
        elif run and message.nonce == self._previous and run.next - run.first < _YOUNG and message.sample > 0:
            self.watched.count("late", len(message.y))
        elif self._store.has_seen(message.nonce):
            self._replayed(message)
        else:
            self._begin(message)

    def _begin(self, message: Message) -> None:
        if self.run:
            self.run.flush()
            self._previous = self.run.nonce
        first = message.sample if message.sample > _REORDER_MESSAGES else 0
        monitor = Monitor(self.watched.design.detector(), first_sample=first)
        if self.watched.monitor:
            monitor.inherit(self.watched.monitor)
        self.watched.begin(monitor)
        self.watched.counts["runs"] += 1
        self.watched.emit("run", nonce=message.nonce.hex(), sample=message.sample)
        self.run, self._saved, self._stale = Run(self.watched, self._key, message.nonce, first, first), -1, 0
        self.run.accept(message)
        self._store.remember(message.nonce, self.watched.name)
        self.save()
        self._store.commit()

    def _of_this_run(self, run: Run, message: Message) -> None:
        if message.sample + len(message.y) > run.next:
            self._stale = 0
            run.accept(message)
            return
        at_start = message.sample <= run.first
        self._from_start = at_start or (self._from_start and self._stale > 0)
        self._stale += len(message.y)
        rewound = self._from_start and self._stale >= _REWOUND and run.next - run.first > _YOUNG
        if rewound or self._stale >= _STALLED or (run.restored and at_start):
            self._replayed(message)
        else:
            self.watched.count("late" if run.was_given_up(message.sample) else "duplicate", len(message.y))

    def _replayed(self, message: Message) -> None:
        watched, now = self.watched, time.monotonic()
        watched.counts["replayed"] += len(message.y)
        if now - self._last_replay > watched.patience:
            reason = "These samples were received before: an earlier run is being played again."
            watched.raise_alarm(
                message.sample, "spoofed", watched.design.outputs, reason=reason, nonce=message.nonce.hex()
            )
        self._last_replay = now

    def replaying(self, now: float) -> bool:
        return now - self._last_replay <= self.watched.patience

    def save(self, always: bool = False) -> None:
        run, monitor = self.run, self.watched.monitor
        if run and monitor and (always or run.next != self._saved):
            self._store.save(
                SavedRun(self.watched.name, run.nonce, run.first, run.next, self._snapshots.take(monitor))
            )
            self._saved = run.next
