"""Watching an MQTT broker, and sending events back to it.

A message is acknowledged only once it is in the state file, so after any crash it is either there or still
with the broker.

While the disk fails, messages are acknowledged once they are checked. The monitor asks for a session of a
week, and in MQTT 5 for 65,535 messages in flight, which outlasts a pause of minutes.
"""

import json
import queue
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from loopmark.errors import LoopmarkError, import_extra
from loopmark.monitoring.broker import covers
from loopmark.monitoring.connection import Connection, Dialer
from loopmark.monitoring.subscriber import Subscriber
from loopmark.monitoring.watched import Emit
from loopmark.monitoring.watcher import Watcher

# Messages are saved together: for so many seconds, or until a broker that holds back after twenty would.
_GATHER, _FEW, _MOST = 0.02, 10, 1000
_LAST_SECONDS = 5.0  # for checking what waits when the monitor stops
_FORGOTTEN = (
    "The broker had forgotten the monitor's session, as one does that restarts without saving, and so "
    "dropped what came before the monitor was back. In Mosquitto, set `persistence true`."
)
_OVERFLOWED = (
    "The broker dropped what did not fit in its queue while the monitor was away. In Mosquitto, raise "
    "`max_queued_messages`."
)
_OTHERWISE = (
    "The publisher dropped them, or the broker's queue was full. See publisher.dropped, and in Mosquitto "
    "`max_queued_messages`."
)


class Subscription:
    def __init__(self, dialer: Dialer, event_topic: str, show: Emit) -> None:
        """`show` takes the events that cannot go to the broker."""
        self.matches: Callable[[str, str], bool] = import_extra("paho.mqtt.client", "mqtt").topic_matches_sub
        self._dialer, self._event_topic, self._show = dialer, event_topic, show
        self._early: list[dict[str, Any]] = []
        self._subscriber: Subscriber | None = None
        self._patterns: list[str] = []
        self._unacknowledged: list[tuple[Connection, Any]] = []
        self._last: tuple[str, bytes, int] = "", b"", 0
        self._said: set[str] = set()
        self._connected = self._ever_connected = self._had_session = False
        self.unpublished = 0

    def publish(self, event: dict[str, Any]) -> None:
        loop = event.get("loop", "").replace("+", "_").replace("#", "_")
        topic = f"{self._event_topic}/{loop}".rstrip("/")[:8000]
        if not self._subscriber:
            self._early.append(event)
        elif not self._subscriber.publish(topic, json.dumps(event).encode()):
            self._lose_event("The broker has been away for so long that events are dropped.")

    def _lose_event(self, message: str) -> None:
        self.unpublished += 1
        if message not in self._said:
            self._said.add(message)
            self._show({"event": "unpublished", "message": message})
            warnings.warn(message, stacklevel=1)

    def watch(self, watcher: Watcher, stop: threading.Event) -> None:
        subscriber = self._start(watcher)
        oldest = deadline = 0.0
        while not deadline or (not subscriber.inbox.empty() and time.monotonic() < deadline):
            if stop.is_set() and not deadline:
                subscriber.taking, deadline = False, time.monotonic() + _LAST_SECONDS
            watcher.tick()
            waiting = len(self._unacknowledged)
            if waiting and (
                waiting >= _MOST or time.monotonic() > oldest + _GATHER or self._holds_back(subscriber)
            ):
                self._acknowledge(watcher)
            try:
                what, connection, detail = subscriber.inbox.get(timeout=_GATHER)
            except queue.Empty:
                continue
            if what == "message":
                oldest = oldest if self._unacknowledged else time.monotonic()
                subscriber.bytes_out += len(detail.payload)
                self._receive(watcher, detail)
                self._unacknowledged.append((connection, detail))
            else:
                self._hear(watcher, what, connection, detail)
        self._acknowledge(watcher)

    def _start(self, watcher: Watcher) -> Subscriber:
        """A broker sends a message once for each subscription that it matches, so few are made."""
        wanted = [route.pattern for route in watcher.routes]
        self._patterns = [
            own for own in wanted if not any(covers(each, own) for each in wanted if each != own)
        ]
        earlier = watcher.store.subscriptions()
        self._had_session = bool(earlier)
        stale = [pattern for pattern in {*wanted, *earlier} if pattern not in self._patterns]
        self._subscriber = Subscriber(self._dialer, self._patterns, stale)
        for event in self._early:
            self.publish(event)
        watcher.usual_cause = _OTHERWISE
        watcher.restore()
        self._subscriber.start()
        return self._subscriber

    def _holds_back(self, subscriber: Subscriber) -> bool:
        return (
            len(self._unacknowledged) >= _FEW
            and self._unacknowledged[-1][0].level < 5
            and subscriber.inbox.empty()
        )

    def _acknowledge(self, watcher: Watcher) -> None:
        """While the disk fails they go unsaved, or the broker would stop and nothing be checked."""
        watcher.commit()
        for connection in dict.fromkeys(connection for connection, _ in self._unacknowledged):
            connection.acknowledge([message for own, message in self._unacknowledged if own is connection])
        self._unacknowledged = []

    def _receive(self, watcher: Watcher, message: Any) -> None:
        try:
            topic, payload = message.topic, message.payload
        except UnicodeDecodeError:
            watcher.dropped += 1
            return
        if message.retain or (
            f"{topic}/".startswith(f"{self._event_topic}/") and payload.startswith(b'{"event"')
        ):
            return
        copies = self._last[2] + 1 if (topic, payload) == self._last[:2] else 1
        self._last = topic, payload, copies
        if copies == 1 or copies > sum(self.matches(pattern, topic) for pattern in self._patterns):
            watcher.receive(topic, payload, redelivered=bool(message.dup))

    def _hear(self, watcher: Watcher, what: str, connection: Any, detail: Any) -> None:
        if what in ("refused", "disconnected") and not self._ever_connected:
            cause = detail or "It closed the connection."
            raise LoopmarkError(f"Cannot connect to the broker {self._dialer.where}: {cause}")
        if what == "session":
            watcher.blame(_OVERFLOWED if connection.session_present else _FORGOTTEN)
            if self._had_session and not connection.session_present:
                watcher.emit({"event": "note", "message": _FORGOTTEN})
        elif what == "unpublished":
            self._lose_event(detail)
        elif what in ("refused", "fault"):
            message = f"Cannot connect to the broker: {detail}" if what == "refused" else detail
            if message not in self._said:
                self._said.add(message)
                watcher.emit({"event": "note", "message": message})
        elif self._connected != (what == "connected"):
            self._connected = what == "connected"
            if self._connected:
                self._said = {each for each in self._said if not each.startswith("Cannot connect")}
                self._ever_connected = self._had_session = True
                watcher.store.subscribed(self._patterns)
                watcher.commit()
            protocol = {"protocol": "5" if connection.level == 5 else "3.1.1"} if self._connected else {}
            watcher.emit({"event": what, **protocol, **({"reason": str(detail)} if detail else {})})

    def close(self) -> None:
        if not (subscriber := self._subscriber) or not subscriber.is_alive():
            return
        subscriber.taking, deadline = False, time.monotonic() + 2.0
        while (
            subscriber.connected
            and time.monotonic() < deadline
            and (subscriber.published + subscriber.refused < subscriber.offered)
        ):
            time.sleep(0.01)
        subscriber.halt.set()
        subscriber.join(0.5)
        if self._ever_connected and (left := subscriber.offered - subscriber.published):
            warnings.warn(
                f"The broker did not take {left:,} events. They are on standard output only.", stacklevel=1
            )
