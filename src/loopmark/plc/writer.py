"""A loop's writes: what they may have left on the plant, and taking it off.

A write that has no answer may still be carried out, even after a later one. So each is on record from before
it is sent until the server has said what became of it.

- The bias and `verified` are set to 0 and read back after a failed request, and on every exit: the end,
  Ctrl-C, SIGTERM, SIGHUP, SIGQUIT or an error. If that fails for three timeouts, and at least five seconds,
  the exit status is 2 and the message names the tag. Ctrl-Z is ignored.
- A write that has had no answer may land after the 0. loopmark waits that same time for its answer, and
  then writes 0 again. If none comes, it says that the bias may still be on, and exits with 2. It also does
  so within 20 timeouts of a write that lost its connection, or that the server answered with a status such
  as BadTimeout.
"""

import asyncio
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua

from loopmark.errors import LoopmarkError
from loopmark.plc.binding import Binding
from loopmark.plc.opcua.freshness import number
from loopmark.plc.opcua.nodes import REALS, SIGNED, Node
from loopmark.plc.opcua.session import Session
from loopmark.plc.opcua.status import RequestFailed, is_good
from loopmark.plc.wiring import HEARTBEAT, VERIFIED

_DOUBT = 20  # timeouts for which a write may still land when no answer can come any more
_LOOK = 0.005  # seconds between looks at a write that is on its way
# How the names begin of the status codes that leave open whether the device has the write.
_UNSURE = (
    "BadTimeout",
    "BadRequestTimeout",
    "BadRequestInterrupted",
    "BadCommunicationError",
    "BadUnknownResponse",
    "Uncertain",
)
MAY_LAND = "A write had no answer, and the server may still carry it out."


@dataclass(eq=False)
class _Write:
    """`signals` are those that it would turn on. `ended` is when the wait for its answer did."""

    signals: set[str]
    session: Session
    sent: float
    task: "asyncio.Task[Any] | None" = None
    ended: float = math.inf

    @property
    def is_awaited(self) -> bool:
        return self.task is not None and not self.task.done() and not self.session.fault

    async def carry_out(self, request: list[tuple[Any, Any]]) -> list[Any]:
        try:
            statuses = await self.session.write(request)
        except RequestFailed as error:
            self._settle([error.status])
            raise
        finally:
            self.ended = time.monotonic()
        self._settle([status.name for status in statuses])
        return statuses

    def _settle(self, statuses: list[str]) -> None:
        if not any(status.startswith(_UNSURE) for status in statuses):
            self.signals = set()


class Writer:
    def __init__(self, binding: Binding) -> None:
        self._binding, self._wiring = binding, binding.wiring
        self.left_on: set[str] = set()  # the biases, and `verified`, that are not known to be 0
        self._open: list[_Write] = []

    async def write(self, session: Session, values: Mapping[str, float]) -> dict[str, Any]:
        """Values in their tags' own units. Returns each one's status."""
        binding, biases = self._binding, self._wiring.biases
        await binding.confirm(session, binding.movable)
        turned_on = {name for name, value in values.items() if value and name in (*biases, VERIFIED)}
        request = [_typed(binding.nodes[name], name, value) for name, value in values.items()]
        self.left_on |= turned_on | set(biases)
        if turned_on:
            write = _Write(turned_on, session, time.monotonic())
            self._open = [*self._unsettled(session), write]
            write.task = asyncio.create_task(write.carry_out(request))
            # It may outlive its sample, and then nobody else asks for its error.
            write.task.add_done_callback(lambda task: task.cancelled() or task.exception())
            if not (await asyncio.wait([write.task], timeout=session.timeout))[0]:
                raise session.overdue()
            answers = write.task.result()
        else:
            answers = await _write_or_give_up(session, request)
        statuses = dict(zip(values, answers, strict=True))
        binding.notice("write", statuses)
        return statuses

    def _unsettled(self, session: Session | None) -> list[_Write]:
        """A server that has started again has forgotten what it was asked before."""
        started, now = session and session.server_started, time.monotonic()
        return [
            write
            for write in self._open
            if write.signals
            and now < write.ended + _DOUBT * write.session.timeout
            and (not started or write.session.server_started in (None, started))
        ]

    def may_land(self, session: Session | None) -> set[str]:
        """The signals that an earlier write may yet turn on. `session` is the latest."""
        return {signal for write in self._unsettled(session) for signal in write.signals}

    async def zero(self, session: Session) -> None:
        """Take everything off, each tag whatever becomes of the others, and confirm it."""
        while any(each.is_awaited and time.monotonic() < each.sent + session.timeout for each in self._open):
            await asyncio.sleep(_LOOK)
        overtaken = {signal for each in self._open if each.is_awaited for signal in each.signals}
        signals = sorted(self.left_on)
        faults = await asyncio.gather(
            *(self._zero(session, each) for each in signals), return_exceptions=True
        )
        self.left_on -= {each for each, fault in zip(signals, faults, strict=True) if not fault} - overtaken
        if self.left_on:
            raise next(filter(None, faults), LoopmarkError(MAY_LAND))

    async def _zero(self, session: Session, signal: str) -> None:
        node = await self._binding.find(session, signal)
        if node.id != self._binding.nodes[signal].id and node.value == 0:
            return  # the download that moved it has cleared it too
        (status,) = await _write_or_give_up(session, [_typed(node, signal, 0)])
        self._binding.notice("zero", {signal: status})
        if not is_good(status):
            raise LoopmarkError(f"The server refused the 0: {status.name}.")
        if node.readable:
            value, fault = number((await session.read([node.id]))[0])
            if value != 0:
                raise LoopmarkError(f"After the 0 was written, the tag {fault or f'reads {value:g}.'}")
        elif status.name == "GoodCompletesAsynchronously":
            raise LoopmarkError("The server does not know whether the 0 reached the device.")


async def _write_or_give_up(session: Session, request: list[tuple[Any, Any]]) -> list[Any]:
    """For a write that does no harm if it lands late."""
    try:
        async with asyncio.timeout(session.timeout):
            return await session.write(request)
    except TimeoutError:
        raise session.overdue() from None


def _typed(node: Node, signal: str, value: float) -> tuple[Any, Any]:
    """A server converts nothing: a value of another type is refused."""
    if node.kind == "Boolean":
        value = bool(value % 2 if signal == HEARTBEAT else value)
    else:
        value = float(value) if node.kind in REALS else int(value)
    return node.id, ua.Variant(value, ua.VariantType[node.kind])


def within(value: float, limit: float, kind: str | None) -> float:
    """The value as its tag will hold it, which even rounding does not take past the limit."""
    value = min(max(float(value), -limit), limit) if math.isfinite(value) else 0.0
    if kind in SIGNED:
        return float(round(value) if abs(round(value)) <= limit else math.trunc(value))
    if kind != "Float":
        return value
    single = np.float32(value)
    return float(single if abs(float(single)) <= limit else np.nextafter(single, np.float32(0)))
