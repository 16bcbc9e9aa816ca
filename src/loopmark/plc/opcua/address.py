"""An OPC UA server's address, and what the user allows on the way to it."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from loopmark.errors import LoopmarkError
from loopmark.monitoring.access import Credentials, is_loopback

CREDENTIALS = Credentials("LOOPMARK_OPCUA")
_USUAL_PORT = 4840
TIMEOUT = 3.0  # seconds for any request
_TIMEOUTS = 0.1, 600.0  # the shortest and the longest


@dataclass(frozen=True)
class Address:
    """`trust` is the server's certificate or its authority's, as a file, or the former's fingerprint.

    Loops whose addresses are equal share a session, so `session` is a name that sets some apart.
    """

    host: str
    port: int
    path: str = ""
    trust: str | None = None
    certificate: Path | None = None
    allow_unencrypted: bool = False
    timeout: float = TIMEOUT
    session: str = ""

    @classmethod
    def parse(
        cls,
        url: str,
        trust: str | None = None,
        certificate: Path | None = None,
        unencrypted: bool = False,
        timeout: float = TIMEOUT,
        session: str = "",
    ) -> "Address":
        if "@" in url:
            raise CREDENTIALS.misplaced()
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme != "opc.tcp" or port == 0:
            raise LoopmarkError("A server's address is opc.tcp://HOST[:PORT].")
        if certificate and not trust:
            raise LoopmarkError("--certificate is for an encrypted session. Give --trust too.")
        if not _TIMEOUTS[0] <= timeout <= _TIMEOUTS[1]:
            raise LoopmarkError(
                f"--timeout is in seconds, from {_TIMEOUTS[0]:g} to {_TIMEOUTS[1]:g}, not {timeout:g}."
            )
        path = parts.path.rstrip("/")
        return cls(host, port or _USUAL_PORT, path, trust, certificate, unencrypted, timeout, session)

    def __str__(self) -> str:
        return f"opc.tcp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}{self.path}"

    @property
    def exposed(self) -> bool:
        """Whether a session would cross a network in the clear."""
        return not self.trust and not is_loopback(self.host)

    @property
    def forbidden(self) -> bool:
        return self.exposed and not self.allow_unencrypted
