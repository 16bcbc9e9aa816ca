"""One connection to a broker, in MQTT 5 or 3.1.1, with its limits and its answers.

paho speaks the protocol. Reconnecting and resending are left to the caller, who knows what may be split.
"""

import selectors
import ssl
import threading
import time
from collections import deque
from typing import Any

from loopmark.errors import LoopmarkError, import_extra, suggest
from loopmark.files import PathLike
from loopmark.monitoring.broker import CREDENTIALS, Broker

PROTOCOLS = {"auto": (5, 4), "5": (5,), "3.1.1": (4,)}  # with the levels that CONNECT gives them
NO_SUBSCRIBERS, FAILED, _OTHER_PROTOCOL, TAKEN_OVER = 0x10, 0x80, 0x84, 0x8E  # reason codes of MQTT 5
_MOST_IN_FLIGHT = 65_535
_SESSION_SECONDS = 7 * 86_400  # for which the broker is asked to keep messages while the monitor is away
_LARGEST_PACKET = 2**20  # the broker sends nothing larger
_HEADER = 12  # bytes of a PUBLISH beside its topic and payload, at most
_ANSWER_SECONDS, _STALL_SECONDS = 5.0, 15.0  # for CONNACK; and for PUBACK, before the link counts as dead
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Refused(Exception):
    """`pause` is how long to wait before trying again: briefly, if the broker is only down."""

    def __init__(self, message: str, pause: float = 4.0, other_protocol: bool = False) -> None:
        super().__init__(message)
        self.pause, self.other_protocol = pause, other_protocol


class Connection:
    """One thread polls it. Others may send and acknowledge."""

    def __init__(self, client: Any, level: int) -> None:
        self.client, self.level, self.lock = client, level, threading.RLock()
        self.accepted: Any = None  # CONNACK's reason, once it has come
        self.ended: Any = None  # the reason that the broker gave for closing
        self.session_present = False
        self.limits: dict[str, Any] = {}
        self.messages: deque[Any] = deque()  # a resumed session's come with the very first packets
        self.granted: list[Any] | None = None  # SUBACK's reasons
        self.sent: dict[int, Any] = {}
        self._answers: deque[tuple[int, Any]] = deque()
        self._stalled, self._polled = 0.0, time.monotonic()
        client.max_inflight_messages_set(0)
        client.on_connect, client.on_disconnect, client.on_message = (
            self._on_connect,
            self._on_end,
            self._on_message,
        )
        client.on_publish = lambda _c, _u, number, reason, _p: self._answers.append((number, reason))
        client.on_subscribe = lambda _c, _u, _n, reasons, _p: setattr(self, "granted", reasons)

    def _on_connect(self, _client: Any, _data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.session_present, self.limits, self.accepted = flags.session_present, properties.json(), reason

    def _on_end(self, _client: Any, _data: Any, flags: Any, reason: Any, _properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self.ended = reason

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        self.messages.append(message)

    @property
    def qos(self) -> int:
        return min(self.limits.get("MaximumQoS", 1), 1)

    @property
    def window(self) -> int:
        return self.limits.get("ReceiveMaximum", _MOST_IN_FLIGHT)

    def fits(self, topic: str, payload: bytes) -> bool:
        return len(topic.encode()) + len(payload) + _HEADER <= self.limits.get("MaximumPacketSize", 2**28)

    def send(self, topic: str, payload: bytes, item: Any) -> None:
        """`item` stays in `sent` until the broker answers."""
        with self.lock:
            self.sent[self.client.publish(topic, payload, qos=self.qos).mid] = item

    def answers(self) -> list[tuple[Any, Any]]:
        """The items that were answered, each with its reason code. In 3.1.1 that is always success."""
        with self.lock:
            found = [
                (self.sent.pop(number), reason) for number, reason in self._answers if number in self.sent
            ]
            self._answers.clear()
        self._stalled *= not found
        return found

    def acknowledge(self, messages: list[Any]) -> None:
        with self.lock:
            for message in messages if self.client.socket() else ():
                self.client.ack(message.mid, message.qos)

    def poll(self, timeout: float, reading: bool = True) -> bool:
        """Move data both ways. Returns whether the connection still stands."""
        now = time.monotonic()  # time for which this process did not run is not the broker's fault
        self._stalled += min(now - self._polled, 1.0) * (reading and bool(self.sent))
        self._polled, client = now, self.client
        try:
            events = selectors.EVENT_READ * reading | selectors.EVENT_WRITE * client.want_write()
            if not events:
                time.sleep(timeout)
            elif not (reading and isinstance(sock := client.socket(), ssl.SSLSocket) and sock.pending()):
                with _Selector() as selector:
                    selector.register(client.socket(), events)
                    selector.select(timeout)
            with self.lock:
                for _ in range(100 * reading):
                    before = len(self.messages), len(self._answers)
                    if client.loop_read() or (len(self.messages), len(self._answers)) == before:
                        break
                client.loop_write()
                client.loop_misc()
        except (OSError, ValueError, KeyError, IndexError):  # a closed socket, or a packet that is not MQTT
            return False
        return client.socket() is not None and self._stalled < _STALL_SECONDS

    def close(self) -> None:
        with self.lock:
            self.client.disconnect()
            if sock := self.client.socket():
                sock.close()


class Dialer:
    """Makes connections. A `lasting` one resumes its session, and acknowledges only when told to."""

    def __init__(
        self,
        broker: Broker,
        name: str,
        ca_file: PathLike | None,
        certificate: PathLike | None,
        protocol: str,
        lasting: bool,
    ) -> None:
        if str(protocol) not in PROTOCOLS:
            raise LoopmarkError(
                f"There is no MQTT protocol {protocol!r}. {suggest(str(protocol), PROTOCOLS)}"
            )
        self._broker, self._credentials = broker, (f"loopmark{name}", ca_file, certificate)
        self._levels, self._lasting = PROTOCOLS[str(protocol)], lasting
        # The broker drops a client that stalls for 1.5 times this, and then keeps far fewer messages for it.
        self._keepalive = 300 if lasting else 10
        self.where = f"{broker.host}:{broker.port}"
        broker.client(*self._credentials)

    def open(self) -> Connection:
        for level in self._levels[:-1]:
            try:
                return self._attempt(level)
            except Refused as refusal:
                if not refusal.other_protocol:
                    raise
        return self._attempt(self._levels[-1])

    def _attempt(self, level: int) -> Connection:
        errors: list[str] = []
        connection = self._begin(level)
        connection.client.on_log = lambda _c, _u, _level, text: errors.extend([text] * ("SSL" in text))
        deadline = time.monotonic() + _ANSWER_SECONDS
        while connection.accepted is None and connection.poll(0.1) and time.monotonic() < deadline:
            pass
        connection.client.on_log, reason = None, connection.accepted
        if reason is not None and not reason.is_failure:
            if 0 < (asked := connection.limits.get("ServerKeepAlive", 0)) < self._keepalive:
                self._keepalive = asked  # not every paho follows this by itself
                connection.close()
                return self._attempt(level)
            return connection
        connection.close()
        if errors:
            raise Refused(
                f"{errors[0].partition(': ')[2]}. Check that it is given a client certificate that it trusts."
            )
        if reason is None or reason.value == _OTHER_PROTOCOL:
            hint = "a client certificate, or plain mqtt://" if self._broker.encrypted else "TLS (mqtts://)"
            what = "It did not answer as an MQTT broker does" if reason is None else str(reason)
            raise Refused(
                f"{what}. Does it want {hint}, or another protocol version?", 0.5, other_protocol=True
            )
        if level == 4 and reason.getName() == "Client identifier not valid" and self._keepalive > 10:
            self._keepalive = 10  # Mosquitto's way to refuse one over its max_keepalive
            return self._attempt(level)
        raise Refused(f"{reason}. {CREDENTIALS.advice}")

    def _begin(self, level: int) -> Connection:
        mqtt = import_extra("paho.mqtt.client", "mqtt")
        settings: dict[str, Any]
        settings, options = (
            {"protocol": level, "manual_ack": self._lasting, "reconnect_on_failure": False},
            {},
        )
        if level == 4:
            settings["clean_session"] = not self._lasting
        elif self._lasting:
            properties = mqtt.Properties(mqtt.PacketTypes.CONNECT)
            properties.MaximumPacketSize, properties.SessionExpiryInterval = _LARGEST_PACKET, _SESSION_SECONDS
            properties.ReceiveMaximum = _MOST_IN_FLIGHT  # what is in flight does not count against its queue
            options = {"clean_start": False, "properties": properties}
        try:
            connection = Connection(self._broker.client(*self._credentials, quiet=True, **settings), level)
            connection.client.connect(self._broker.host, self._broker.port, self._keepalive, **options)
        except ssl.SSLCertVerificationError as error:
            raise Refused(f"{error}. The CA file must be the authority behind its certificate.") from error
        except ssl.SSLError as error:
            raise Refused(
                f"{error}. Does it speak TLS on that port, and want a client certificate?"
            ) from error
        except (OSError, ValueError) as error:
            raise Refused(f"{error}. Check that it runs there.", 0.25) from error
        return connection
