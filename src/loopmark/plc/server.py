"""One server's loops: keeping a session up for them, and taking their biases off."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc.backoff import FIRST, LONGEST, Backoff
from loopmark.plc.opcua.dialer import Dialer
from loopmark.plc.opcua.security import refusal
from loopmark.plc.opcua.session import Session
from loopmark.plc.sampler import Sampler
from loopmark.plc.wiring import VERIFIED
from loopmark.plc.writer import MAY_LAND

Event = dict[str, Any]
POLL = 0.05  # seconds between looks at whether to stop
_PERSIST, _TIMEOUTS = 5.0, 3  # the seconds, and the timeouts, that attempts to take the biases off last


class Server:
    def __init__(self, samplers: Sequence[Sampler], tell: Callable[[Event], None]) -> None:
        address = samplers[0].wiring.address
        if address.forbidden:
            raise refusal(address)
        self.samplers, self.dialer, self._tell = samplers, Dialer(address), tell
        self.session: Session | None = None
        self._unreachable = ""  # why the last attempt to connect failed, if it did
        self._faults: dict[Sampler, str] = {}  # why a loop's last attempt at 0 failed
        self._finished = False

    def tell(self, event: str, **fields: Any) -> None:
        self._tell({"event": event, "server": str(self.dialer.address), **fields})

    def current(self) -> Session:
        if not self.session or self.session.fault:
            raise LoopmarkError(f"There is no session with {self.dialer.address}.")
        return self.session

    async def keep(self) -> None:
        """Connect again whenever the session is lost, for ever."""
        backoff = Backoff()
        while self.session:
            while not self.session.fault:
                await asyncio.sleep(POLL)
            self.tell("disconnected", reason=self.session.fault)
            if self.session.heard > self.session.opened + LONGEST:  # one that fell at once is no success
                backoff.reset()
            while self.session.fault:
                while not backoff.is_due:
                    await asyncio.sleep(POLL)
                said = self._unreachable
                await self._redial()
                backoff.postpone()
                if self._unreachable not in ("", said):
                    self.tell("note", message=self._unreachable)
            self.tell("connected")

    async def _redial(self) -> None:
        try:
            self.session, self._unreachable = await self.dialer.open(), ""
        except LoopmarkError as error:
            self._unreachable = str(error)

    async def finish(self) -> None:
        """Take each loop's biases off, whatever becomes of the others', and close the session."""
        if self._finished or not self.session:
            return
        if waiting := [each for each in self.samplers if each.writer.left_on]:
            attempts = [asyncio.create_task(self._zero(each)) for each in waiting]
            dialing = asyncio.create_task(self._stay_connected())
            try:
                await asyncio.wait(attempts, timeout=max(_PERSIST, _TIMEOUTS * self.session.timeout))
            finally:
                for task in (*attempts, dialing):
                    task.cancel()
            for task in attempts:
                if task.done():
                    task.result()
        await self.session.close()
        self._finished = True

    async def _stay_connected(self) -> None:
        while self.session:
            if self.session.fault:
                await self._redial()
            await asyncio.sleep(FIRST)

    async def _zero(self, sampler: Sampler) -> None:
        self._faults[sampler] = "The server did not answer."
        while sampler.writer.left_on:
            began = time.monotonic()
            try:
                await sampler.writer.zero(self.current())
            except LoopmarkError as error:
                self._faults[sampler] = str(error)
                await asyncio.sleep(began + FIRST - time.monotonic())

    def unconfirmed(self) -> list[str]:
        """For each loop that may have left something on, what and why."""
        notes = []
        for sampler in self.samplers:
            left_on, may_land = sampler.writer.left_on, sampler.writer.may_land(self.session)
            if signals := sorted(left_on | may_land):
                what = (
                    "`verified` may still be on"
                    if signals == [VERIFIED]
                    else "The bias may still be on the plant"
                )
                why = self._unreachable or self._faults.get(sampler, "") if left_on else ""
                why = " ".join(dict.fromkeys(filter(None, [why, MAY_LAND * bool(may_land)])))
                notes.append(f"{what}: {', '.join(map(sampler.binding.label, signals))}. {why}")
        return notes
