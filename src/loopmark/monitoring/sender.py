"""The thread that takes a loop's samples to a broker, and knows what became of each."""

import contextlib
import threading
import time
import warnings
from collections import deque
from typing import NamedTuple

from loopmark.monitoring import telemetry
from loopmark.monitoring.connection import FAILED, NO_SUBSCRIBERS, Connection, Dialer, Refused

PAUSE = 0.005
_HEAD_START = 1.0  # seconds that a monitor gets to subscribe again, after the broker was down
_RETRY = 0.25  # seconds between looks at whether a monitor is back


class Row(NamedTuple):
    sample: int
    y: list[float]
    u: list[float]
    manual: bool
    recovery: telemetry.Recovery
    resent: bool = False
    level: float | None = None  # of a watermark that has a boost


def _follows(row: Row, last: Row) -> bool:
    """Whether one message can hold both."""
    return (row.sample, row.recovery, row.resent) == (last.sample + 1, last.recovery, last.resent)


class Sender(threading.Thread):
    def __init__(self, dialer: Dialer, topic: str, nonce: bytes, signals: int, queue: int) -> None:
        super().__init__(name="loopmark-publisher", daemon=True)
        self._dialer, self._topic, self._nonce = dialer, topic, nonce
        self.waiting: deque[Row] = deque(maxlen=max(queue, 1))
        self.taken = self.delivered = self.refused = 0  # of the rows that have left `waiting`
        self.connected, self.halt = False, threading.Event()
        self._rows = min(telemetry.MAX_ROWS, telemetry.MAX_BYTES // (27 * signals + 8))
        self._again: deque[Row] = deque()
        self._newest, self._not_before = -1, 0.0
        self._had_subscriber = self._probing = False
        self._said: set[str] = set()

    @property
    def outstanding(self) -> int:
        return len(self.waiting) + self.taken - self.delivered - self.refused

    def run(self) -> None:
        ever_connected = down = False
        fruitless = 0
        while not self.halt.is_set():
            try:
                connection = self._dialer.open()
            except Refused as refusal:
                self._warn(
                    f"The publisher cannot connect to {self._dialer.where}, and keeps trying: {refusal}"
                )
                down = True
                self.halt.wait(refusal.pause)
                continue
            self._not_before = time.monotonic() + _HEAD_START * (ever_connected and down)
            settled, self.connected, self._probing = self.delivered + self.refused, True, ever_connected
            self._pump(connection)
            self.connected, ever_connected, down = False, True, False
            self._put_back([row._replace(resent=True) for rows in connection.sent.values() for row in rows])
            connection.close()
            fruitless = (fruitless + 1) * (bool(connection.sent) and settled == self.delivered + self.refused)
            if fruitless > 1:  # in 3.1.1 a broker can refuse only by hanging up
                self._rows = max(self._rows // 2, 1)
                self._warn(
                    f"The broker hangs up on the publisher's messages ({connection.ended or 'no reason'}), "
                    "so smaller ones are tried. Check its access rules, and its limits on size and QoS."
                )
            self.halt.wait(min(0.05 * (1 + fruitless), 2.0))

    def _pump(self, connection: Connection) -> None:
        if not connection.qos:
            self._warn("The broker takes only QoS 0, so samples can be lost unseen. Let it take QoS 1.")
        alive = True
        while alive and not self.halt.is_set():
            window = 1 if self._probing else min(telemetry.IN_FLIGHT, connection.window)
            while (
                len(connection.sent) < window
                and time.monotonic() >= self._not_before
                and (rows := self._batch())
            ):
                self._send(connection, rows)
            alive = connection.poll(PAUSE)
            for rows, reason in connection.answers():
                self._answered(rows, reason.value, str(reason))

    def _batch(self) -> list[Row]:
        """Rows that follow each other, the oldest first."""
        rows: list[Row] = []
        while len(rows) < self._rows and (self._again or self.waiting):
            if not self._again:
                self.taken += 1  # first, so that the row is never in neither count
                row = self.waiting.popleft()
                if row.sample <= self._newest:  # a step was interrupted, and told of it twice
                    self.taken -= 1
                    continue
                self._newest = row.sample
                self._again.append(row)
            if rows and not _follows(self._again[0], rows[-1]):
                break
            rows.append(self._again.popleft())
        return rows

    def _put_back(self, rows: list[Row]) -> None:
        self._again = deque(sorted([*rows, *self._again], key=lambda row: row.sample))

    def _send(self, connection: Connection, rows: list[Row]) -> None:
        _, y, u, manual, *_ = zip(*rows, strict=True)
        levels = [row.level for row in rows if row.level is not None]
        payload = telemetry.encode(
            self._nonce, rows[0].sample, y, u, manual, rows[0].resent, rows[0].recovery, levels or None
        )
        if connection.fits(self._topic, payload):
            connection.send(self._topic, payload, rows)
        elif len(rows) > 1:
            self._rows = len(rows) * 3 // 4
            self._put_back(rows)
        else:
            self.refused += 1
            self._warn("One sample is over the broker's largest packet, so it is dropped. Raise that limit.")

    def _answered(self, rows: list[Row], code: int, words: str) -> None:
        if code >= FAILED:
            self.refused += len(rows)
            self._warn(f"The broker refuses the telemetry on {self._topic}: {words}. Check its access rules.")
        elif code == NO_SUBSCRIBERS and self._had_subscriber:  # the broker has forgotten the monitor
            self._put_back(rows)
            self._probing, self._not_before = True, time.monotonic() + _RETRY
            self._warn(f"Nobody is subscribed to {self._topic} any more. Samples are kept until somebody is.")
        else:
            self.delivered += len(rows)
            self._had_subscriber, self._probing = code != NO_SUBSCRIBERS, False
            if code == NO_SUBSCRIBERS:
                self._warn(f"Nobody is subscribed to {self._topic}, so no monitor checks this loop.")

    def _warn(self, message: str) -> None:
        if message not in self._said and not self.halt.is_set():
            self._said.add(message)
            with contextlib.suppress(UserWarning):  # where warnings are errors, the samples must still go
                warnings.warn(message, stacklevel=1)
