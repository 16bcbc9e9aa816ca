"""One session with a server. After any failure it is dead, and another takes its place."""

import asyncio
import warnings
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from cryptography.hazmat.primitives.serialization import Encoding

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua import security
from loopmark.plc.opcua.address import CREDENTIALS, Address

T = TypeVar("T")
TIMEOUT = 3.0  # seconds for any request
_LINGER = 30.0  # seconds that the server keeps a session that we could not close. A PLC allows only a few
_PROBE = 5.0  # seconds between asyncua's own looks at an idle session, and its patience with each
_BATCH = 100  # nodes in one request, for servers that limit them


class SessionLost(LoopmarkError):
    """What was last sent may or may not have arrived."""


def is_good(status: Any) -> bool:
    """The top two bits are the severity (OPC 10000-4, 7.38). An absent status is Good."""
    return status is None or status.value >> 30 == 0


class Dialer:
    """It reads the user's files once, so that their faults show before anything is sent."""

    def __init__(self, address: Address) -> None:
        self.address, self._user = address, CREDENTIALS.read()
        self._trust = security.Trust(address.trust) if address.trust else None
        self._identity = self._trust and (
            security.Identity.load(address.certificate) if address.certificate else security.Identity.own()
        )
        self.fingerprint: str | None = None  # of the certificate that the server last showed
        if address.exposed and address.allow_unencrypted:
            warnings.warn(
                f"The session with {address} is unencrypted and not on loopback. Whoever can read it can "
                f"forge sensors without being caught{', and may get the password' * bool(self._user)}.",
                stacklevel=1,
            )

    async def open(self) -> "Session":
        client = Client(str(self.address), TIMEOUT, watchdog_intervall=_PROBE)
        client.name = client.description = "loopmark"
        client.session_timeout = round(1000 * _LINGER)
        session = Session(client)
        try:
            await self._secure(client, await client.connect_and_get_server_endpoints())
            if self._user:
                client.set_user(self._user[0])
                client.set_password(self._user[1] or "")
            await client.connect()
        except BaseException as error:
            session.abort()
            if not isinstance(error, Exception):
                raise
            raise LoopmarkError(f"Cannot connect to {self.address}. {self._explain(error)}") from error
        return session

    async def _secure(self, client: Client, endpoints: Sequence[Any]) -> None:
        """The list of endpoints came in the clear, so nothing in it can lower what the user asked for."""
        offer = security.encrypted_endpoint(endpoints)
        self.fingerprint = security.fingerprint(offer[1]) if offer else None
        if not self._trust or not self._identity:
            plain = any(each.SecurityMode == ua.MessageSecurityMode.None_ for each in endpoints)
            if self.address.forbidden or not plain:
                raise security.refusal(self.address, endpoints)
            return
        if not offer:
            raise LoopmarkError("It offers no encryption. Turn on Basic256Sha256 with SignAndEncrypt there.")
        (policy, certificate, application), own = offer, self._identity
        self._trust.check(certificate, self.address.host, application)
        client.application_uri = own.uri
        await client.set_security(
            policy, own.certificate, own.key, server_certificate=certificate.public_bytes(Encoding.DER)
        )

    def _explain(self, error: Exception) -> str:
        name = ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else ""
        if name.startswith(("BadUser", "BadIdentity")):
            return f"It refused the user: {name}. {CREDENTIALS.advice}"
        if name.startswith(("BadCertificate", "BadSecurityChecks")) and self._identity:
            return f"It refused our certificate: {name}. Have it trust {self._identity.public_file}."
        if isinstance(error, LoopmarkError):
            return str(error)
        return f"{_describe(error)} Check the address, and that its OPC UA server is on."


def _describe(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return f"It answered {ua.StatusCode(error.code).name}."
    if isinstance(error, TimeoutError):
        return f"It did not answer within {TIMEOUT:g} s."
    if isinstance(error, ConnectionRefusedError):
        return "Nothing listens there."
    return f"{str(error).rstrip('.') or type(error).__name__}."


class Session:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.fault: str | None = None

    async def ask(self, service: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """A request that timed out may yet be carried out, so nothing more is sent behind it."""
        try:
            return await service(*arguments)
        except Exception as error:
            self.fault = self.fault or _describe(error)
            self.abort()
            raise SessionLost(f"The session was lost. {self.fault}") from error

    async def read(self, nodes: Sequence[Any], attribute: int = ua.AttributeIds.Value) -> list[Any]:
        """A MaxAge of 0 asks for the device's value now, and not for the server's copy."""
        found = []
        for first in range(0, len(nodes), _BATCH):
            wanted = [ua.ReadValueId(node, attribute) for node in nodes[first : first + _BATCH]]
            request = ua.ReadParameters(0.0, ua.TimestampsToReturn.Both, wanted)
            found += await self.ask(self._client.uaclient.read, request)
        return found

    async def write(self, values: Sequence[tuple[Any, Any]]) -> list[Any]:
        """Each node's status. Many PLCs refuse a value that comes with a timestamp or a status."""
        wanted = [
            ua.WriteValue(node, ua.AttributeIds.Value, None, ua.DataValue(value, None))
            for node, value in values
        ]
        return await self.ask(self._client.uaclient.write, ua.WriteParameters(wanted))

    async def children(self, node: Any) -> list[Any]:
        return await self.ask(self._client.get_node(node).get_children_descriptions)

    async def namespaces(self) -> list[str]:
        return list((await self.read([ua.NodeId(ua.ObjectIds.Server_NamespaceArray)]))[0].Value.Value or ())

    def abort(self) -> None:
        """Drop the connection, with whatever still waits to be sent."""
        protocol = self._client.uaclient.protocol
        if protocol and protocol.transport:
            protocol.transport.abort()

    async def close(self) -> None:
        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), 1.0)
        self.abort()
