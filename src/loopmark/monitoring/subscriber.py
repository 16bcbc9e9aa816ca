"""The monitor's network thread: it keeps a subscription up, fills an inbox, and publishes events."""

import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from loopmark.errors import import_extra
from loopmark.monitoring.connection import FAILED, TAKEN_OVER, Connection, Dialer, Refused

_INBOX_BYTES = 2**25  # beyond this it stops reading, and the broker holds the rest
_OUTBOX, _IN_FLIGHT = 1000, 20  # events
_BRIEF, _OFTEN = 5.0, 3  # so many connections in a row, each under so many seconds, are no accident


class Subscriber(threading.Thread):
    """`inbox` has (what, connection, detail), where `what` is "message" or news of the connection."""

    def __init__(self, dialer: Dialer, patterns: Sequence[str], stale: Sequence[str]) -> None:
        """`stale` patterns may be left in the session from before."""
        super().__init__(name="loopmark-subscriber", daemon=True)
        self._dialer, self._patterns, self._stale = dialer, patterns, stale
        # Not a SimpleQueue: in Python 3.11 its get() never returns if a signal handler outlasts its timeout.
        self.inbox: queue.Queue[tuple[str, Any, Any]] = queue.Queue()
        self.outbox: deque[tuple[str, bytes]] = deque()
        self.offered = self.published = self.refused = 0  # events
        self.bytes_in = self.bytes_out = 0
        self.taking, self.halt, self.connected = True, threading.Event(), False

    def publish(self, topic: str, payload: bytes) -> bool:
        if len(self.outbox) >= _OUTBOX:
            return False
        self.offered += 1
        self.outbox.append((topic, payload))
        return True

    def run(self) -> None:
        brief = 0
        while not self.halt.is_set():
            try:
                connection = self._dialer.open()
            except Refused as refusal:
                self.inbox.put(("refused", None, refusal))
                self.halt.wait(refusal.pause)
                continue
            began, self.connected = time.monotonic(), True
            self._serve(connection)
            self.connected = False
            self.outbox.extendleft(reversed(connection.sent.values()))
            connection.close()
            self.inbox.put(("disconnected", connection, connection.ended))
            brief = (brief + 1) * (time.monotonic() - began < _BRIEF)
            if brief >= _OFTEN or (connection.ended is not None and connection.ended.value == TAKEN_OVER):
                cause = (
                    "Another monitor may run on a copy of this state file: give each a state file of its own."
                )
                self.inbox.put(("fault", None, f"The broker keeps closing the connection. {cause}"))
            self.halt.wait(min(0.05 + 0.5 * max(brief - 1, 0), 4.0))

    def _serve(self, connection: Connection) -> None:
        mqtt = import_extra("paho.mqtt.client", "mqtt")
        alive, subscribed = True, False
        # A retained message is old by nature, so none is asked for.
        options = mqtt.SubscribeOptions(qos=1, noLocal=True, retainHandling=2) if connection.level == 5 else 1
        with connection.lock:
            connection.client.subscribe([(pattern, options) for pattern in self._patterns])
            if self._stale:
                connection.client.unsubscribe(list(self._stale))
        self.inbox.put(("session", connection, None))
        while alive and not self.halt.is_set():
            alive = connection.poll(0.02, self.bytes_in - self.bytes_out < _INBOX_BYTES)
            if connection.granted is not None and not subscribed:
                subscribed = True
                self._report_subscription(connection, connection.granted)
            while connection.messages:
                message = connection.messages.popleft()
                if self.taking:  # what is not taken is not acknowledged, and comes again
                    self.bytes_in += len(message.payload)
                    self.inbox.put(("message", connection, message))
            self._publish(connection)

    def _report_subscription(self, connection: Connection, reasons: Sequence[Any]) -> None:
        for reason, pattern in zip(reasons, self._patterns, strict=False):
            if reason.is_failure:
                self.inbox.put(("refused", None, Refused(f"{reason} for {pattern}. Check its access rules.")))
        if any(reason.value == 0 for reason in reasons):
            self.inbox.put(
                (
                    "fault",
                    None,
                    "The broker gives only QoS 0, so it drops what the monitor misses. Let it give QoS 1.",
                )
            )
        if not all(reason.is_failure for reason in reasons):
            self.inbox.put(("connected", connection, None))

    def _publish(self, connection: Connection) -> None:
        for (topic, _), reason in connection.answers():
            self.published += reason.value < FAILED
            if reason.value >= FAILED:
                self._refuse(f"The broker refuses the events on {topic}: {reason}. Check its access rules.")
        while self.outbox and len(connection.sent) < min(_IN_FLIGHT, connection.window):
            event = self.outbox.popleft()
            if connection.fits(*event):
                connection.send(*event, event)
            else:
                self._refuse("An event is over the broker's largest packet. Raise that limit.")

    def _refuse(self, message: str) -> None:
        self.refused += 1
        self.inbox.put(("unpublished", None, message))
