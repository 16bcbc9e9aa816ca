"""One loop's samples, on our clock.

At each sample it reads the outputs and then writes the biases. The PLC's controller goes on moving, so the
commands are read half-way through the time that those biases last.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from asyncua import ua

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.plc.binding import Binding
from loopmark.plc.opcua.freshness import Freshness, number
from loopmark.plc.opcua.nodes import REALS
from loopmark.plc.opcua.session import Session, is_good
from loopmark.plc.wiring import ALARM, HEARTBEAT, MANUAL, VERIFIED, Wiring
from loopmark.watermark.stream import Stream

ON_TIME = 1 / 3  # of a sample, within which the bias must be written
_AHEAD = 256  # samples of watermark made at a time
_STALE = "has a stale timestamp. If the server stamps only changes, give --timestamps server or none."
SLOW = "The network, the server or this computer cannot keep the sample time."


@dataclass
class Row:
    """`e` is the watermark, and 0 unless it surely acted. `faults` has late, unwritten and unusable."""

    sample: int
    y: Array
    u: Array
    e: Array
    manual: bool = False
    faults: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Gap:
    """Samples that were not taken."""

    sample: int
    count: int
    cause: str


class Sampler:
    """The thread that checks the samples sets `alarm` and `verified`, for the operator's screen."""

    def __init__(self, wiring: Wiring, stream: Stream, samples: float = math.inf) -> None:
        self.wiring, self.binding, self._stream, self._samples = wiring, Binding(wiring), stream, samples
        self.alarm, self.verified = 0, False
        self.began = 0.0  # the time of day of sample 0
        self.left_on: set[str] = set()  # the biases that are not known to be 0
        self._session: Session | None = None  # the one in which the nodes were checked
        self._freshness: dict[str, Freshness] = {}
        self._marks, self._marks_first = stream.samples(0, _AHEAD), 0
        self._beats, self._accepted = 0, True

    async def attach(self, session: Session) -> None:
        await self.binding.bind(session)
        wiring = self.wiring
        paced = (*wiring.outputs, *wiring.limits)
        self._freshness = {name: Freshness(wiring.timestamps, wiring.dt) for name in paced}
        self._session = session

    async def run(
        self,
        start: float,
        session: Callable[[], Awaitable[Session]],
        stopping: "asyncio.Future[None]",
        tell: Callable[[Row | Gap], None],
    ) -> None:
        """`session` raises while there is none."""
        dt, sample = self.wiring.dt, 0
        self.began = time.time() + start - time.monotonic()
        while sample < self._samples:
            due, e = start + sample * dt, self._watermark(sample)
            if await _stops_before(due, stopping):
                return
            row, cause = None, SLOW
            try:
                current = await session()
                if current is not self._session:
                    await self.attach(current)
                    await self._write(current, np.zeros(len(e)), {})
                    cause = "The tags were being checked in a new session."
                elif time.monotonic() <= due + ON_TIME * dt:
                    row = await self._take(current, sample, due, e, stopping)
            except LoopmarkError as error:
                cause = str(error)
            if row:
                tell(row)
                sample += 1
            elif not stopping.done():
                passed = max(math.ceil((time.monotonic() - due) / dt - ON_TIME), 1)
                tell(Gap(sample, int(min(passed, self._samples - sample)), cause))
                sample += passed

    def _watermark(self, sample: int) -> Array:
        """It goes by the clock, so no outage or delay can make it repeat."""
        if sample >= self._marks_first + _AHEAD:
            self._marks, self._marks_first = self._stream.samples(sample, _AHEAD), sample
        return self._marks[sample - self._marks_first]

    async def _take(
        self, session: Session, sample: int, due: float, e: Array, stopping: "asyncio.Future[None]"
    ) -> Row | None:
        wiring, deadline = self.wiring, due + ON_TIME * self.wiring.dt
        row = Row(sample, np.full(len(wiring.outputs), np.nan), np.full(len(e), np.nan), np.zeros(len(e)))
        mode = [MANUAL] * wiring.has(MANUAL)
        found = await self._read(session, [*wiring.outputs, *mode], row)
        in_time = time.monotonic() <= deadline
        automatic = all(found[name] == 0 for name in mode)
        sent = await self._write(session, e if in_time and automatic else np.zeros(len(e)), row.faults)
        written = time.monotonic()
        if in_time:
            row.y[:] = [found[name] for name in wiring.outputs]
        if written > deadline:
            row.faults["late"] = (
                f"{SLOW} The bias was written {1e3 * (written - due):.0f} ms into a sample of "
                f"{1e3 * wiring.dt:g} ms, so that sample has no watermark. If this is common, identify the "
                "plant again with a longer --dt."
            )
            return row
        if await _stops_before((written + due + wiring.dt) / 2, stopping):
            return None
        echoed = [name for name in sent if self.binding.nodes[name].readable]
        found = await self._read(session, [*wiring.inputs, *mode, *echoed], row)
        row.u[:] = [found[name] for name in wiring.inputs]
        for name in echoed:
            if not math.isclose(
                found[name], sent[name], rel_tol=1e-3, abs_tol=1e-3 * wiring.limits[name[2:]]
            ):
                row.faults.setdefault(
                    "unwritten",
                    f"{name} did not keep what was written. The PLC has reset or limited it, or another "
                    "client writes it too.",
                )
        if automatic and all(found[name] == 0 for name in mode) and "unwritten" not in row.faults:
            row.e[:] = e
        return row

    async def _read(self, session: Session, signals: list[str], row: Row) -> dict[str, float]:
        answers = await session.read([self.binding.nodes[name].id for name in signals])
        found, now = {}, time.monotonic()
        for name, answer in zip(signals, answers, strict=True):
            value, fault = number(answer)
            if name == MANUAL and self.wiring.has(MANUAL):
                row.manual |= abs(value) > 0
            elif not fault and name in self._freshness and self._freshness[name].is_stale(answer, now):
                # A command may truly rest: in manual, or against a stop.
                rests = name in self.wiring.limits and (
                    row.manual or value in self.wiring.stops.get(name, ())
                )
                value, fault = (value, None) if rests else (math.nan, _STALE)
            if fault:
                row.faults.setdefault("unusable", f"{name} {fault}")
            found[name] = value
        return found

    async def _write(self, session: Session, e: Array, faults: dict[str, str]) -> dict[str, float]:
        """The only place that writes a bias other than 0. Returns those that were sent."""
        wiring, nodes = self.wiring, self.binding.nodes
        sent = {
            f"e_{name}": within(e[wiring.inputs.index(name)], limit, nodes[f"e_{name}"].kind)
            for name, limit in wiring.limits.items()
        }
        self._beats += self._accepted
        extras = {ALARM: self.alarm, VERIFIED: self.verified}
        # While the PLC refuses the bias it holds an old one, and a heartbeat would tell it to go on.
        extras |= {HEARTBEAT: 1 + self._beats % 100} if self._accepted else {}
        values = sent | {name: value for name, value in extras.items() if wiring.has(name)}
        self.left_on |= set(sent)
        statuses = await session.write([self._typed(*each) for each in values.items()])
        refused = {name: got.name for name, got in zip(values, statuses, strict=True) if not is_good(got)}
        self._accepted = not refused.keys() & sent
        for name, status in refused.items():
            fault = "unwritten" if name in sent else "unusable"
            faults.setdefault(fault, f"The server refused to write {name}: {status}.")
        return sent

    def _typed(self, signal: str, value: float) -> tuple[Any, Any]:
        """A server converts nothing: a value of another type is refused."""
        node = self.binding.nodes[signal]
        if node.kind == "Boolean":
            value = bool(value % 2 if signal == HEARTBEAT else value)
        else:
            value = float(value) if node.kind in REALS else int(value)
        return node.id, ua.Variant(value, ua.VariantType[node.kind])

    async def zero(self, session: Session) -> None:
        """Take the biases off, each whatever becomes of the others, and confirm it."""
        faults, wanted = [], sorted(self.left_on)
        for signal in wanted + [VERIFIED] * (bool(wanted) and self.wiring.has(VERIFIED)):
            try:
                if session is not self._session:
                    await self.binding.bind(session, [signal])
                (status,) = await session.write([self._typed(signal, 0)])
                node = self.binding.nodes[signal]
                if not is_good(status):
                    raise LoopmarkError(f"The server refused: {status.name}.")
                if node.readable and (value := number((await session.read([node.id]))[0])[0]) != 0:
                    raise LoopmarkError(f"It reads {value:g}.")
                self.left_on.discard(signal)
            except LoopmarkError as error:
                faults.append(error)
        if self.left_on:
            raise faults[0]


def within(value: float, limit: float, kind: str | None) -> float:
    """The value as its tag will hold it, which even a Float's rounding does not take past the limit."""
    value = min(max(float(value), -limit), limit) if math.isfinite(value) else 0.0
    if kind != "Float":
        return value
    single = np.float32(value)
    return float(single if abs(float(single)) <= limit else np.nextafter(single, np.float32(0)))


async def _stops_before(moment: float, stopping: "asyncio.Future[None]") -> bool:
    await asyncio.wait([stopping], timeout=max(moment - time.monotonic(), 0.0))
    return stopping.done()
