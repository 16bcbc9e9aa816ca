"""Sending a live loop's telemetry without holding up its step."""

import threading
import time
import warnings
from collections import deque
from typing import Any

from loopmark.api.design import Loop
from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.monitoring import telemetry
from loopmark.monitoring.broker import PASSWORD, USERNAME, Broker, check_topic

_IN_FLIGHT = 8  # messages not yet acknowledged: few, so that a resend cannot look like a replay
_PAUSE = 0.005


class Publisher:
    """Publishes every step of `loop` to `url`, which is mqtt://host[:port]/topic or mqtts://....

    The step only appends to a queue, and a thread does the rest, reconnecting as needed. When more
    than `queue` samples wait, the oldest are dropped and counted in `dropped`. Credentials come from
    the environment, as for `loopmark watch`. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self,
        loop: Loop,
        url: str,
        *,
        ca_file: PathLike | None = None,
        certificate: PathLike | None = None,
        queue: int = 10_000,
    ) -> None:
        broker = Broker.parse(url)
        if loop._listener:
            raise LoopmarkError("This loop has a publisher already. Close that one first.")
        self._loop, self._topic = loop, check_topic(broker.topic, wildcards=False)
        self._waiting: deque[tuple[int, list[float], list[float], bool]] = deque(maxlen=max(queue, 1))
        self._rows = min(
            telemetry.MAX_ROWS,
            telemetry.MAX_BYTES // (27 * len(loop.design.inputs + loop.design.outputs) + 8),
        )
        self._unacknowledged: deque[Any] = deque()
        self._closed = threading.Event()
        self.dropped = 0
        self._client = broker.client("", ca_file, certificate)
        self._client.on_connect = lambda _c, _u, _f, reason, _p: (
            reason.is_failure
            and warnings.warn(
                f"The broker refused the publisher: {reason}. Check {USERNAME} and {PASSWORD}.", stacklevel=1
            )
        )
        self._client.on_connect_fail = lambda *_: warnings.warn(
            f"The publisher cannot connect to {broker.host}:{broker.port}, and keeps trying.", stacklevel=1
        )
        self._client.connect_async(broker.host, broker.port, keepalive=10)
        self._client.loop_start()
        self._thread = threading.Thread(target=self._send, name="loopmark-publisher", daemon=True)
        self._thread.start()
        loop._listen(self._take)

    @property
    def connected(self) -> bool:
        return bool(self._client.is_connected())

    def _take(self, sample: int, y: Array, u: Array, manual: bool) -> None:
        self.dropped += len(self._waiting) == self._waiting.maxlen
        self._waiting.append((sample, y.tolist(), u.tolist(), manual))

    def _send(self) -> None:
        acknowledged: set[int] = set()
        self._client.on_publish = lambda _c, _u, number, *_: acknowledged.add(number)
        while not self._closed.is_set():
            while self._unacknowledged and self._unacknowledged[0] in acknowledged:
                acknowledged.remove(self._unacknowledged.popleft())
            if not self._waiting or not self.connected or len(self._unacknowledged) >= _IN_FLIGHT:
                time.sleep(_PAUSE)
                continue
            self._unacknowledged.append(None)  # so that `close` never sees a batch in neither place
            rows = [self._waiting.popleft()]
            while self._waiting and len(rows) < self._rows and self._waiting[0][0] == rows[-1][0] + 1:
                row = self._waiting.popleft()
                if row[0] != rows[-1][0] + 1:  # the step overflowed the queue just now
                    self.dropped += 1
                    break
                rows.append(row)
            payload = telemetry.encode(
                self._loop.nonce,
                rows[0][0],
                [row[1] for row in rows],
                [row[2] for row in rows],
                [row[3] for row in rows],
            )
            self._unacknowledged[-1] = self._client.publish(self._topic, payload, qos=1).mid

    def close(self, timeout: float = 5.0) -> None:
        """Stop, after up to `timeout` seconds of sending what waits. What is left counts as dropped."""
        if self._closed.is_set():
            return
        self._loop._listen(None)
        deadline = time.monotonic() + timeout
        while (self._waiting or self._unacknowledged) and time.monotonic() < deadline:
            time.sleep(_PAUSE)
        self._closed.set()
        self._thread.join()
        self.dropped += len(self._waiting)
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self) -> "Publisher":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
