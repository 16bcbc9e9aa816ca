"""Sorting one loop's messages into its current run, a new run, a redelivery, or a replay.

Old samples are never checked twice, so by themselves they do no harm. QoS 1 sends some again after every
broken connection, and then fresh ones follow. A replay is old samples that come in place of fresh ones.

A message from an earlier run raises `spoofed`, with a `reason` and no `alarm_end`. So does the current run
when it starts over, or when 500 old samples come in a row, unless a fresh sample follows within `--silence`
and 1,000 messages. That is what tells a replay from QoS 1's redelivery. Messages that the broker marks as
duplicates, or the sender as `resent`, are only counted. Old samples are never checked twice.
"""

import contextlib
import time
from dataclasses import dataclass

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.monitoring import telemetry
from loopmark.monitoring.runs import REORDER_MESSAGES, Run
from loopmark.monitoring.snapshot import Snapshots
from loopmark.monitoring.store import SavedRun, Store
from loopmark.monitoring.telemetry import Message
from loopmark.monitoring.watched import Watched
from loopmark.runtime.memory import inherit
from loopmark.runtime.monitor import Monitor
from loopmark.watermark.keys import Key

_YOUNG = 64  # samples within which a run's start may still be resent, or the last run's end arrive
# Old samples in a row that may be a replay: from the run's start, or from anywhere.
_REWOUND, _STALLED = 10, 500
_MOST_RESENT = 1000  # messages: more than a sender keeps in flight


@dataclass
class _Suspects:
    """Old samples that are a replay unless a fresh one follows in time."""

    first: Message
    since: float
    samples: int = 0
    messages: int = 0


class TelemetryLoop:
    """Sorts one loop's messages into its current run, a new run, or a replay."""

    def __init__(self, watched: Watched, key: Key, snapshots: Snapshots, store: Store) -> None:
        self.watched, self._key, self._snapshots, self._store = watched, key, snapshots, store
        self.run: Run | None = None
        self._previous: bytes | None = None
        self._saved, self._noted = -1, False  # the position when last saved; the journal has grown since
        self._stale, self._from_start = 0, False
        self._suspects: _Suspects | None = None
        self._last_replay = -np.inf

    def restore(self, saved: SavedRun) -> None:
        monitor = Monitor(self.watched.design.detector(), first_sample=saved.next)
        if note := self._snapshots.restore(monitor, saved.detector, same_run=True):
            self.watched.emit("note", message=f"{note} Earlier runs are still known.")
        self.watched.begin(monitor)
        self.run = Run(self.watched, self._key, saved.nonce, saved.first, saved.next)
        self.run.restored, self._saved = True, saved.next
        for alarm in monitor.active():
            self.watched.announce(alarm, restored=True)
        for payload in self._store.journal(saved.loop):
            with contextlib.suppress(LoopmarkError):  # the model has other signals now
                self.run.accept(self._decode(payload))

    def _decode(self, payload: bytes | str) -> Message:
        design = self.watched.design
        return telemetry.decode(payload, len(design.outputs), len(design.inputs), design.watermark.boost > 1)

    def receive(self, payload: bytes | str, redelivered: bool | None) -> None:
        """`redelivered` is the broker's own word on whether it has sent this before, if there is a broker."""
        run = self.run
        try:
            message = self._decode(payload)
        except LoopmarkError as error:
            self.watched.count("malformed", reason=str(error))
            return
        if run and message.nonce == run.nonce and message.sample + len(message.y) > run.next:
            self._acquit()
            self._store.note_message(
                self.watched.name, payload.encode() if isinstance(payload, str) else payload
            )
            self._noted = True
            run.accept(message)
        elif run and message.nonce == run.nonce:
            self._old(run, message, redelivered)
        elif run and message.nonce == self._previous and run.next - run.first < _YOUNG and message.sample > 0:
            self.watched.count("late", len(message.y))
        elif not self._store.has_seen(message.nonce):
            self._begin(message)
        elif redelivered:
            self.watched.count("duplicate", len(message.y))
        else:
            self._replayed(message, len(message.y))

    def _begin(self, message: Message) -> None:
        self._acquit()
        if self.run:
            self.run.flush()
            self._previous = self.run.nonce
        first = message.sample if message.sample > REORDER_MESSAGES else 0
        monitor = Monitor(self.watched.design.detector(), first_sample=first)
        if self.watched.monitor:
            inherit(monitor, self.watched.monitor)
        self.watched.begin(monitor)
        self.watched.counts["runs"] += 1
        self.watched.emit("run", nonce=message.nonce.hex(), sample=message.sample)
        self.run, self._saved = Run(self.watched, self._key, message.nonce, first, first), -1
        self.run.accept(message)
        self._store.remember(message.nonce, self.watched.name)
        self.save()
        if not self._store.fault:
            self._store.commit()

    def _old(self, run: Run, message: Message, redelivered: bool | None) -> None:
        recent = run.next - message.sample <= telemetry.IN_FLIGHT * telemetry.MAX_ROWS
        if not redelivered and not (message.resent and recent):
            at_start = message.sample <= run.first
            self._from_start = at_start or (self._from_start and self._stale > 0)
            self._stale += len(message.y)
            rewound = self._from_start and self._stale >= _REWOUND and run.next - run.first > _YOUNG
            if self._suspects or rewound or self._stale >= _STALLED or (run.restored and at_start):
                self._suspect(message)
                if (
                    run.restored and at_start and redelivered is None
                ):  # a pipe does not resend after a restart
                    self._convict()
                return
        self.watched.count("late" if run.was_given_up(message.sample) else "duplicate", len(message.y))

    def _suspect(self, message: Message) -> None:
        now = time.monotonic()
        self._suspects = suspects = self._suspects or _Suspects(message, now)
        suspects.samples, suspects.messages = suspects.samples + len(message.y), suspects.messages + 1
        if suspects.messages > _MOST_RESENT or self.replaying(now):
            self._convict()

    def _acquit(self) -> None:
        if self._suspects:
            self.watched.count("duplicate", self._suspects.samples)
        self._suspects, self._stale = None, 0

    def _convict(self) -> None:
        if self._suspects:
            self._replayed(self._suspects.first, self._suspects.samples)
        self._suspects = None

    def tick(self, now: float) -> None:
        if self.run:
            self.run.tick(now)
        if self._suspects and now - self._suspects.since > self.watched.patience:
            self._convict()

    def finish(self) -> None:
        if self.run:
            self.run.flush()
        self._convict()

    def _replayed(self, message: Message, samples: int) -> None:
        watched, now = self.watched, time.monotonic()
        watched.counts["replayed"] += samples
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
        if run and monitor and (always or run.next != self._saved or self._noted):
            saved = SavedRun(self.watched.name, run.nonce, run.first, run.next, self._snapshots.take(monitor))
            self._store.save(saved, run.waiting())
            self._saved, self._noted = run.next, False
