"""Sending a live loop's telemetry without holding up its step."""

import os
import secrets
import time
import warnings

from loopmark.api.design import unwrap
from loopmark.api.loop import Loop
from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.monitoring.broker import Broker, check_topic
from loopmark.monitoring.connection import Dialer
from loopmark.monitoring.sender import PAUSE, Row, Sender
from loopmark.monitoring.telemetry import WELL, Recovery
from loopmark.report.wording import plural


class Publisher:
    """Publishes every step of `loop` to `url`, which is mqtt://host[:port]/topic or mqtts://....

    The step only appends to a queue, and a thread does the rest, reconnecting as needed. When more
    than `queue` samples wait, the oldest are dropped. Whatever the broker refuses draws a warning.
    `protocol` is "5", "3.1.1", or "auto" for the newest that the broker speaks. Credentials come from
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
        protocol: str = "auto",
    ) -> None:
        broker = Broker.parse(url)
        if loop._listener:
            raise LoopmarkError("This loop has a publisher already. Close that one first.")
        topic = check_topic(broker.topic, wildcards=False)
        dialer = Dialer(broker, secrets.token_hex(7), ca_file, certificate, protocol, lasting=False)
        self._boosted = unwrap(loop.design).watermark.boost > 1
        signals = len(loop.design.inputs + loop.design.outputs) + self._boosted
        self._sender = Sender(dialer, topic, loop.nonce, signals, queue)
        self._loop, self._process, self._waiting, self._dropped = loop, os.getpid(), self._sender.waiting, 0
        self._sender.start()
        loop._listen(self._take)

    @property
    def connected(self) -> bool:
        return self._sender.connected and os.getpid() == self._process

    @property
    def dropped(self) -> int:
        """The samples that the queue had no room for, that the broker refused, or that `close` left."""
        return self._dropped + self._sender.refused

    @dropped.setter
    def dropped(self, count: int) -> None:
        self._dropped = count - self._sender.refused

    def _take(self, sample: int, y: Array, u: Array, manual: bool) -> None:
        self._dropped += len(self._waiting) == self._waiting.maxlen
        loop, recovery = self._loop, WELL
        if distrusted := loop.distrusted:
            recovery = Recovery(tuple(map(loop.design.outputs.index, distrusted)), loop.held)
        level = loop.level if self._boosted else None
        self._waiting.append(Row(sample, y.tolist(), u.tolist(), manual, recovery, level=level))

    def close(self, timeout: float = 5.0) -> None:
        """Stop, after up to `timeout` seconds of sending. What the broker has not confirmed is dropped."""
        sender = self._sender
        if sender.halt.is_set() or os.getpid() != self._process:  # a fork's copy belongs to the parent
            return
        self._loop._listen(None)
        deadline = time.monotonic() + timeout
        while sender.outstanding and time.monotonic() < deadline:
            time.sleep(PAUSE)
        sender.halt.set()
        sender.join(0.25)  # one that is still dialling ends by itself
        if left := sender.outstanding:
            self._dropped += left
            warnings.warn(
                f"The publisher closed with {plural(left, 'sample')} that the broker had not confirmed, now "
                "counted as dropped.",
                stacklevel=2,
            )

    def __enter__(self) -> "Publisher":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
