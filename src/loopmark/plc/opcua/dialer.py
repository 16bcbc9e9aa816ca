"""Connecting to a server, and taking up the old session before making another (OPC 10000-4, 6.7)."""

import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from cryptography.hazmat.primitives.serialization import Encoding

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua import security
from loopmark.plc.opcua.address import CREDENTIALS, Address
from loopmark.plc.opcua.channel import drop
from loopmark.plc.opcua.session import Session
from loopmark.plc.opcua.status import in_words, status_of

_LINGER = 10.0  # seconds that the server keeps a session that we could not close. A PLC allows only a few
_IN_FLIGHT = 10**6  # requests. Under asyncua's limit of 100, those to dead devices would hold up the rest
_BUSY = (
    "BadResourceUnavailable",
    "BadTooManyOperations",
    "BadOutOfMemory",
    "BadServerTooBusy",
    "BadTcpServerTooBusy",
    "BadTcpNotEnoughResources",
    "BadTimeout",
)


class Dialer:
    """It reads the user's files once, so that their faults show before anything is sent."""

    def __init__(self, address: Address) -> None:
        self.address, self._user = address, CREDENTIALS.read()
        self._trust = security.Trust(address.trust) if address.trust else None
        self._identity = self._trust and (
            security.Identity.load(address.certificate) if address.certificate else security.Identity.own()
        )
        self.fingerprint: str | None = None  # of the certificate that the server last showed
        self._client: Client | None = None  # it holds the session's token and nonce from channel to channel
        self._session: Session | None = None
        if address.exposed and address.allow_unencrypted:
            warnings.warn(
                f"The session with {address} is unencrypted and not on loopback. Whoever can read it can "
                f"forge sensors without being caught{', and may get the password' * bool(self._user)}.",
                stacklevel=1,
            )

    async def open(self) -> Session:
        """The session that it last returned ends here."""
        if self._session:
            self._session.abort()
        client, shown = self._new_client(), self.fingerprint
        try:
            await self._secure(client, await client.connect_and_get_server_endpoints())
            if self.fingerprint != shown or not await self._reactivate():
                await self._create(client)
            self._session = Session(self._client, self.address.timeout)
            await self._session.read_limits()
        except BaseException as error:
            for each in filter(None, (client, self._client)):
                drop(each.uaclient.protocol)
            if not isinstance(error, Exception):
                raise
            raise LoopmarkError(f"Cannot connect to {self.address}. {self._explain(error)}") from error
        return self._session

    def _new_client(self) -> Client:
        """Its `connect` is not used, since that starts a watchdog that hangs up after any ServiceFault."""
        client = Client(str(self.address), self.address.timeout)
        client.name = client.description = "loopmark"
        client.session_timeout = round(1000 * max(_LINGER, 3 * self.address.timeout))
        client.uaclient.pre_request_hook = None
        client.set_max_concurrent_requests(_IN_FLIGHT)
        return client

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

    async def _open_channel(self, client: Client) -> None:
        await client.connect_socket()
        await client.send_hello()
        try:
            await client.open_secure_channel()
        except Exception as error:
            # It has just listed its endpoints. Servers turn a certificate down in many ways, some wordless.
            if self._identity and status_of(error) not in _BUSY:
                raise LoopmarkError(self._identity.refused(status_of(error))) from error
            raise

    async def _activate(self, client: Client) -> None:
        name, password = self._user or (None, None)
        await client.activate_session(name, (password or "") if name else None)

    async def _reactivate(self) -> bool:
        """Whether the old session goes on. If not, it is closed, as far as the server allows."""
        client = self._client
        if not client or not client.uaclient.has_session:
            return False
        expired = not self._session or time.monotonic() > self._session.heard + client.session_timeout / 1000
        try:
            await self._open_channel(client)
        except Exception:
            if not expired:
                raise
            drop(client.uaclient.protocol)
            return False
        client.uaclient.session.rebind_authentication_token()
        try:
            await self._activate(client)
        except Exception as error:
            if not expired and (isinstance(error, TimeoutError) or status_of(error) in _BUSY):
                raise
            await _discard(client)
            return False
        return True

    async def _create(self, client: Client) -> None:
        self._client = client
        await self._open_channel(client)
        try:
            await client.create_session()
            await self._activate(client)
        except Exception:
            await _discard(client)
            raise

    def _explain(self, error: Exception) -> str:
        name, words = status_of(error), in_words(error, self.address.timeout)
        if isinstance(error, LoopmarkError):
            return str(error)
        if name.startswith(("BadUser", "BadIdentity")):
            return f"It refused the user: {name}. {CREDENTIALS.advice}"
        if name.startswith(("BadCertificate", "BadSecurityChecks")) and self._identity:
            return self._identity.refused(name)
        if name == "BadTooManySessions":
            return f"{words} Close another of its clients, or raise its limit on sessions."
        if name in _BUSY:
            return f"{words} It is busy, so try again later."
        slow = " If it is only slow, raise --timeout." * isinstance(error, TimeoutError)
        return f"{words} Check the address, and that its OPC UA server is on.{slow}"


async def _discard(client: Client) -> None:
    with suppress(Exception):
        await client.uaclient.close_session(True)
    drop(client.uaclient.protocol)
