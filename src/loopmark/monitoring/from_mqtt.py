"""Watching an MQTT broker, and sending events back to it."""

import contextlib
import json
import queue
import threading
from collections.abc import Sequence
from typing import Any

from loopmark.errors import LoopmarkError, import_extra
from loopmark.files import PathLike
from loopmark.monitoring.broker import PASSWORD, USERNAME, Broker
from loopmark.monitoring.telemetry import MAX_BYTES
from loopmark.monitoring.watcher import Watcher

_QUEUE_MESSAGES, _QUEUE_BYTES = 20_000, 2**25
_LARGEST_PACKET = 2**20  # the broker sends nothing larger
_SESSION_SECONDS = 600  # for which the broker keeps messages while the monitor restarts


class Subscription:
    """paho's thread only fills a bounded queue. Everything else happens in `watch`."""

    def __init__(
        self,
        broker: Broker,
        name: str,
        event_topic: str,
        ca_file: PathLike | None,
        certificate: PathLike | None,
    ) -> None:
        self._mqtt = import_extra("paho.mqtt.client", "mqtt")
        self._broker, self._event_topic = broker, event_topic
        self._client = broker.client(f"loopmark{name}", ca_file, certificate)
        self._client.max_queued_messages_set(1000)
        self._inbox: queue.SimpleQueue[tuple[str, Any, Any]] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = self._overflow = 0
        self._last_event: Any = None
        self.connected = False

    def matches(self, pattern: str, topic: str) -> bool:
        return bool(self._mqtt.topic_matches_sub(pattern, topic))

    def publish(self, event: dict[str, Any]) -> None:
        loop = event.get("loop", "").replace("+", "_").replace("#", "_")
        self._last_event = self._client.publish(
            f"{self._event_topic}/{loop}".rstrip("/")[:8000], json.dumps(event), qos=1
        )

    def _connect(self, patterns: Sequence[str]) -> None:
        client, mqtt, broker = self._client, self._mqtt, self._broker

        def on_connect(_client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
            if reason.is_failure:
                self._inbox.put(("refused", f"{reason}. Check {USERNAME} and {PASSWORD}.", None))
            else:  # a retained message is old by nature, so none is asked for
                options = mqtt.SubscribeOptions(qos=1, noLocal=True, retainHandling=2)
                client.subscribe([(pattern, options) for pattern in patterns])

        def on_subscribe(_client: Any, _data: Any, _number: int, reasons: Any, _properties: Any) -> None:
            failed = [
                f"{reason} for {pattern}."
                for reason, pattern in zip(reasons, patterns, strict=False)
                if reason.is_failure
            ]
            self._inbox.put(("refused", failed[0], None) if failed else ("connected", None, None))

        client.on_connect, client.on_subscribe, client.on_message = on_connect, on_subscribe, self._on_message
        client.on_disconnect = lambda *_: self._inbox.put(("disconnected", None, None))
        properties = mqtt.Properties(mqtt.PacketTypes.CONNECT)
        properties.MaximumPacketSize, properties.SessionExpiryInterval = _LARGEST_PACKET, _SESSION_SECONDS
        try:
            client.connect(broker.host, broker.port, keepalive=10, clean_start=False, properties=properties)
        except (OSError, ValueError) as error:
            raise LoopmarkError(
                f"Cannot connect to the broker {broker.host}:{broker.port}: {error}. Check that it runs there"
                + (
                    ", and that --ca-file is the authority behind its certificate."
                    if broker.encrypted
                    else "."
                )
            ) from error
        client.loop_start()

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        topic, payload = message.topic, message.payload[: MAX_BYTES + 1]
        if f"{topic}/".startswith(f"{self._event_topic}/"):
            return
        if self._inbox.qsize() >= _QUEUE_MESSAGES or self._bytes_in - self._bytes_out > _QUEUE_BYTES:
            self._overflow += 1
        else:
            self._bytes_in += len(topic) + len(payload)
            self._inbox.put(("message", topic, payload))

    def watch(self, watcher: Watcher, stop: threading.Event) -> None:
        watcher.restore()
        self._connect([route.pattern for route in watcher.routes])
        ever_connected, overflow, draining = False, 0, _QUEUE_MESSAGES
        while not stop.is_set() or (not self._inbox.empty() and (draining := draining - 1)):
            watcher.dropped, overflow = watcher.dropped + self._overflow - overflow, self._overflow
            watcher.tick()
            try:
                what, text, payload = self._inbox.get(timeout=0.05)
            except queue.Empty:
                continue
            if what == "message":
                self._bytes_out += len(text) + len(payload)
                watcher.receive(text, payload)
            elif what != "connected" and not ever_connected:
                cause = (
                    text or "It closed the connection. Does it speak MQTT 5, and expect mqtt:// or mqtts://?"
                )
                raise LoopmarkError(
                    f"The broker {self._broker.host}:{self._broker.port} refused the monitor: {cause}"
                )
            elif what == "refused":
                watcher.emit({"event": "note", "message": f"The broker refused the monitor: {text}"})
            elif self.connected != (what == "connected"):
                self.connected, ever_connected = what == "connected", True
                watcher.emit({"event": what})

    def close(self) -> None:
        if self._last_event and self._client.is_connected():
            with contextlib.suppress(RuntimeError, ValueError):
                self._last_event.wait_for_publish(2.0)
        self._client.disconnect()
        self._client.loop_stop()
