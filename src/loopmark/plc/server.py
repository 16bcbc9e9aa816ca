"""One server's loops: keeping a session up for them, and taking their biases off."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.security import refusal
from loopmark.plc.opcua.session import Dialer, Session
from loopmark.plc.sampler import Sampler

Event = dict[str, Any]
POLL = 0.05  # seconds between looks at whether to stop
_REDIAL = 0.5  # seconds between attempts to connect
_PERSIST = 5.0  # seconds of attempts to take the biases off


class Server:
    def __init__(self, samplers: Sequence[Sampler], tell: Callable[[Event], None]) -> None:
        address = samplers[0].wiring.address
        if address.forbidden:
            raise refusal(address)
        self.samplers, self.dialer, self._tell = samplers, Dialer(address), tell
        self.session: Session | None = None
        self.fault = "There is no session."

    def tell(self, event: str, **fields: Any) -> None:
        self._tell({"event": event, "server": str(self.dialer.address), **fields})

    def current(self) -> Session:
        if not self.session or self.session.fault:
            raise LoopmarkError(f"There is no session with {self.dialer.address}.")
        return self.session

    async def keep(self) -> None:
        """Connect again whenever the session is lost, for ever."""
        while self.session:
            while not self.session.fault:
                await asyncio.sleep(POLL)
            self.tell("disconnected", reason=self.session.fault)
            await self.session.close()
            while self.session.fault:
                try:
                    self.session = await self.dialer.open()
                except LoopmarkError as error:
                    if str(error) != self.fault:
                        self.tell("note", message=str(error))
                    self.fault = str(error)
                    await asyncio.sleep(_REDIAL)
            self.tell("connected")

    @property
    def left_on(self) -> bool:
        return any(sampler.left_on for sampler in self.samplers)

    async def zero(self, session: Session) -> None:
        results = await asyncio.gather(
            *(each.zero(session) for each in self.samplers), return_exceptions=True
        )
        self.fault = next((str(each) for each in results if each), self.fault)

    async def insist(self) -> None:
        deadline = time.monotonic() + _PERSIST
        while self.left_on and time.monotonic() < deadline:
            try:
                session = await self.dialer.open()
            except LoopmarkError as error:
                self.fault = str(error)
            else:
                await self.zero(session)
                await session.close()
            await asyncio.sleep(_REDIAL * self.left_on)
