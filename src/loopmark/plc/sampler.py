"""One loop's samples, on our clock.

At each sample it reads the outputs and then writes the biases. The PLC's controller goes on moving, so the
commands are read half-way through the time that those biases last.

Whether a sample's watermark is bet on is settled before it is written. A PLC may limit, refuse or delay a
bias because of its value, and the bets that were left would then be ones that a forger can win.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.plc.backoff import Backoff
from loopmark.plc.binding import Binding
from loopmark.plc.levels import Levels
from loopmark.plc.opcua.freshness import Freshness, number
from loopmark.plc.opcua.session import Session
from loopmark.plc.opcua.status import is_good
from loopmark.plc.wiring import ALARM, HEARTBEAT, MANUAL, VERIFIED, Wiring
from loopmark.plc.writer import Writer, within
from loopmark.watermark.stream import Stream

ON_TIME = 1 / 3  # of a sample, within which the bias must be written
_AHEAD = 256  # samples of watermark made at a time
_STALE = "has a stale timestamp. If the server stamps only changes, give --timestamps server or none."
SLOW = "The network, the server or this computer cannot keep the sample time."
CHECKING = "The tags were being checked again."


@dataclass
class Row:
    """`e` is the watermark, or 0 if it is not bet on. `faults` has late, unwritten and unusable."""

    sample: int
    y: Array
    u: Array
    e: Array
    manual: bool = False
    faults: dict[str, str] = field(default_factory=dict)
    level: float = 1.0  # which `e` includes
    heeded: bool = True  # the checking thread was not too far behind to have a say in that


@dataclass(frozen=True)
class Gap:
    """Samples that were not taken. The first may have been cut short after its watermark `e` was bet on."""

    sample: int
    count: int
    cause: str
    e: Array
    level: float = 1.0  # of the first


class Sampler:
    """The thread that checks the samples sets `alarm` and `verified`, for the operator's screen."""

    def __init__(
        self, wiring: Wiring, stream: Stream, samples: float = math.inf, levels: Levels | None = None
    ) -> None:
        self.wiring, self.binding, self._stream, self._samples = wiring, Binding(wiring), stream, samples
        self.alarm, self.verified, self.levels = 0, False, levels
        self._held = dict.fromkeys(wiring.biases, 0.0)  # the last that the server took, in its tag's units
        self.began = 0.0  # the time of day of sample 0
        self.writer = Writer(self.binding)
        self._failure: tuple[Session | None, str] | None = None  # the last request's, and in which session
        self._backoff = Backoff()
        self._freshness: dict[str, Freshness] = {}
        self._marks, self._marks_first = stream.samples(0, _AHEAD), 0
        self._beats, self._accepted = 0, True
        self._acted = True  # the last watermark that was written reached the plant whole and in time

    async def attach(self, session: Session) -> None:
        await self.binding.bind(session)
        wiring = self.wiring
        paced = (*wiring.outputs, *wiring.limits)
        self._freshness = {name: Freshness(wiring.timestamps, wiring.dt) for name in paced}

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
            due, quiet = start + sample * dt, self._watermark(sample)
            if await _stops_before(due, stopping):
                return
            level, heeded = self.levels.take(sample) if self.levels else (1.0, True)
            e = level * quiet
            wiring, taken, current, cause = self.wiring, False, None, SLOW
            row = Row(sample, np.full(len(wiring.outputs), np.nan), np.full(len(e), np.nan), np.zeros(len(e)))
            row.level, row.heeded = level, heeded
            try:
                current = await session()
                if self._failure or current is not self.binding.session:
                    cause = await self._resume(current)
                elif time.monotonic() <= due + ON_TIME * dt:
                    taken = await self._take(current, row, due, e, stopping)
            except LoopmarkError as error:
                cause = str(error)
                self._failure = current, cause
            if taken:
                self._backoff.reset()
                tell(row)
                sample += 1
            elif not stopping.done():
                passed = max(math.ceil((time.monotonic() - due) / dt - ON_TIME), 1)
                tell(Gap(sample, int(min(passed, self._samples - sample)), cause, row.e, level))
                if self.levels:
                    self.levels.rest(passed - 1)
                sample += passed

    async def _resume(self, session: Session) -> str:
        """Take the last bias off, and check the tags again. Returns why this sample is lost."""
        if self._failure and self._failure[0] is session and not self._backoff.is_due:
            return self._failure[1]
        try:
            with suppress(LoopmarkError):
                await self.writer.zero(session)
            await self.attach(session)
            await self._write(session, np.zeros(len(self.wiring.inputs)), {})
        finally:
            self._backoff.postpone()
        self._failure = None
        return CHECKING

    def _watermark(self, sample: int) -> Array:
        """It goes by the clock, so no outage or delay can make it repeat."""
        if sample >= self._marks_first + _AHEAD:
            self._marks, self._marks_first = self._stream.samples(sample, _AHEAD), sample
        return self._marks[sample - self._marks_first]

    async def _take(
        self, session: Session, row: Row, due: float, e: Array, stopping: "asyncio.Future[None]"
    ) -> bool:
        """Fill the row. Returns False if it is time to stop."""
        wiring, deadline = self.wiring, due + ON_TIME * self.wiring.dt
        mode = [MANUAL] * wiring.has(MANUAL)
        found = await self._read(session, [*wiring.outputs, *mode], row)
        in_time = time.monotonic() <= deadline
        row.manual = any(abs(found[name]) > 0 for name in mode)
        marked = in_time and all(found[name] == 0 for name in mode)
        if marked:  # while writes keep failing there is nothing to prove, so only the first of them is bet on
            row.e[:], self._acted = e if self._acted else 0.0, False
        sent = await self._write(session, e if marked else np.zeros(len(e)), row.faults)
        written = time.monotonic()
        if in_time:
            row.y[:] = [found[name] for name in wiring.outputs]
        if written > deadline:
            row.faults["late"] = (
                f"{SLOW} The bias was written {1e3 * (written - due):.0f} ms into a sample of "
                f"{1e3 * wiring.dt:g} ms, so that sample is not checked. If this is common, identify the "
                "plant again with a longer --dt."
            )
            return True
        if await _stops_before((written + due + wiring.dt) / 2, stopping):
            return False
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
        self._acted |= marked and "unwritten" not in row.faults
        return True

    async def _read(self, session: Session, signals: list[str], row: Row) -> dict[str, float]:
        answers = await self.binding.read(session, signals)
        found, now = {}, time.monotonic()
        modes = (number(each)[0] for name, each in zip(signals, answers, strict=True) if name == MANUAL)
        manual = self.wiring.has(MANUAL) and any(abs(mode) > 0 for mode in modes)
        for name, answer in zip(signals, answers, strict=True):
            value, fault = number(answer)
            value = self.wiring.scale(name).from_tag(value)
            if not fault and name in self._freshness and self._freshness[name].is_stale(answer, now):
                # A command may truly rest: in manual, or against a stop.
                rests = name in self.wiring.limits and (
                    row.manual or manual or value in self.wiring.stops.get(name, ())
                )
                value, fault = (value, None) if rests else (math.nan, _STALE)
            if fault:
                row.faults.setdefault("unusable", f"{name} {fault}")
            found[name] = value
        return found

    async def _write(self, session: Session, e: Array, faults: dict[str, str]) -> dict[str, float]:
        """The only place that writes a bias other than 0. Returns those that were sent."""
        wiring, sent = self.wiring, {}
        for name in wiring.biases:
            wanted = e[wiring.inputs.index(name[2:])] / wiring.scale(name).gain
            if wanted:  # but nothing holds up taking a bias off
                step = wiring.tag_step(name)
                wanted = min(max(wanted, self._held[name] - step), self._held[name] + step)
            sent[name] = within(wanted, wiring.tag_limit(name), self.binding.nodes[name].kind)
        self._beats += self._accepted
        extras = {ALARM: self.alarm, VERIFIED: self.verified}
        # While the PLC refuses the bias it holds an old one, and a heartbeat would tell it to go on.
        extras |= {HEARTBEAT: 1 + self._beats % 100} if self._accepted else {}
        values = sent | {name: value for name, value in extras.items() if wiring.has(name)}
        statuses = await self.writer.write(session, values)
        refused = {name: status.name for name, status in statuses.items() if not is_good(status)}
        self._accepted = not refused.keys() & sent
        self._held |= {name: value for name, value in sent.items() if name not in refused}
        for name, status in refused.items():
            fault = "unwritten" if name in sent else "unusable"
            faults.setdefault(fault, f"The server refused to write {name}: {status}.")
        return {name: wiring.scale(name).from_tag(value) for name, value in sent.items()}


async def _stops_before(moment: float, stopping: "asyncio.Future[None]") -> bool:
    await asyncio.wait([stopping], timeout=max(moment - time.monotonic(), 0.0))
    return stopping.done()
