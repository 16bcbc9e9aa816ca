"""An OPC UA server's address, and what the user allows on the way to it."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from loopmark.errors import LoopmarkError
from loopmark.monitoring.access import Credentials, is_loopback

CREDENTIALS = Credentials("LOOPMARK_OPCUA")
_USUAL_PORT = 4840


@dataclass(frozen=True)
class Address:
    """`trust` is the server's certificate or its authority's, as a file, or the former's fingerprint."""

    host: str
    port: int
    path: str = ""
    trust: str | None = None
    certificate: Path | None = None
    allow_unencrypted: bool = False

    @classmethod
    def parse(
        cls, url: str, trust: str | None = None, certificate: Path | None = None, unencrypted: bool = False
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
        return cls(host, port or _USUAL_PORT, parts.path.rstrip("/"), trust, certificate, unencrypted)

    def __str__(self) -> str:
        return f"opc.tcp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}{self.path}"

    @property
    def exposed(self) -> bool:
        """Whether a session would cross a network in the clear."""
        return not self.trust and not is_loopback(self.host)

    @property
    def forbidden(self) -> bool:
        return self.exposed and not self.allow_unencrypted
