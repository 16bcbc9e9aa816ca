"""A session's time on one secure channel: whether a failure is one request's or the channel's."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from loopmark.plc.opcua.status import RequestFailed, SessionLost, in_words, status_of

T = TypeVar("T")
_ENDED = ("BadSession", "BadSecureChannel")  # how the names begin of the faults that end a session
_QUIET = 1.0  # seconds without an answer, at most, before the server is asked whether it is there
_BARREN = 10  # timeouts with nothing but faults, after which the session is activated anew
_RENEWAL = 0.75  # of the lifetime of a channel's keys, after which they are renewed
_GOODBYE = 1.0  # seconds to wait for a session to close


def drop(protocol: Any) -> None:
    """End a connection at once, with whatever still waits to be sent."""
    if protocol and protocol.transport:
        protocol.on_connection_lost = None  # its client may have another connection by then
        with suppress(RuntimeError):  # its event loop has ended
            protocol.transport.abort()


class Channel:
    """Once it has a `fault` it sends nothing more, though its client may go on over another channel."""

    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self._protocol, self.timeout = client, client.uaclient.protocol, timeout
        self._fault: str | None = None
        self.opened = self.heard = self._served = time.monotonic()
        self._upkeep = asyncio.create_task(self._keep_alive())

    @property
    def fault(self) -> str | None:
        transport = self._protocol.transport
        closed = transport is None or transport.is_closing()
        return self._fault or ("It closed the connection." if closed else None)

    async def ask(self, service: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """A busy server, or a dead device behind a gateway, fails this request and no other."""
        if self.fault:
            raise SessionLost(f"The session was lost. {self.fault}")
        try:
            answer = await service(*arguments)
        except Exception as error:
            status, words = status_of(error), in_words(error, self.timeout)
            if self.fault or status.startswith(_ENDED):
                self.abort(words)
                raise SessionLost(f"The session was lost. {self.fault}") from error
            if isinstance(error, TimeoutError):
                raise self.overdue() from error
            self.heard = time.monotonic()
            raise RequestFailed(f"A request failed. {words}", status or "BadUnknownResponse") from error
        self.heard = self._served = time.monotonic()
        return answer

    def overdue(self) -> RequestFailed:
        return RequestFailed(
            f"A request had no answer within {self.timeout:g} s. Check the device that has these tags, or "
            "raise --timeout.",
            "BadTimeout",
        )

    async def _keep_alive(self) -> None:
        """A server knows its own state without asking any device, so silence on that is the channel's."""
        client, renewed = self._client, self.opened
        quiet = min(_QUIET, self.timeout / 3, max(client.session_timeout / 4000, 0.05))
        state = [ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)], ua.AttributeIds.Value
        try:
            while not self.fault:
                await asyncio.sleep(quiet / 2)
                if (now := time.monotonic()) > renewed + _RENEWAL * client.secure_channel_timeout / 1000:
                    await self.ask(client.open_secure_channel, True)
                    client.uaclient.revolve_security_token()
                    renewed = now
                elif now > self.heard + quiet:
                    with suppress(RequestFailed):
                        await self.ask(client.uaclient.read_attributes, *state)
                    if self.heard < now:
                        self.abort(in_words(TimeoutError(), self.timeout))
                    elif now > self._served + _BARREN * self.timeout:
                        self.abort(f"It has refused every request for {now - self._served:.0f} s.")
        except Exception as error:
            self.abort(self.fault or f"The channel could not be kept up. {error}")

    def abort(self, reason: str = "It was closed.") -> None:
        """The server keeps the session for a while, so that another channel can take it up."""
        self._fault = self._fault or reason
        drop(self._protocol)
        with suppress(RuntimeError):  # its event loop has ended
            self._upkeep.cancel()

    async def close(self) -> None:
        """Give the server its session back."""
        try:
            if not self.fault:
                self._upkeep.cancel()
                with suppress(Exception):
                    await asyncio.wait_for(self._client.disconnect(), _GOODBYE)
        finally:
            self.abort()
