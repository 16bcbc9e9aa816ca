"""An MQTT broker's address, credentials and topics."""

import os
import ssl
import warnings
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

from loopmark.errors import LoopmarkError, import_extra
from loopmark.files import PathLike
from loopmark.monitoring.access import Credentials, is_loopback

CREDENTIALS = Credentials("LOOPMARK_MQTT")


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    encrypted: bool
    topic: str

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """mqtt://host[:port]/topic, or mqtts:// for TLS. The topic is everything after the first slash."""
        scheme, _, rest = url.partition("://")
        address, _, topic = rest.partition("/")
        if "@" in address or (
            ":" in address
            and not address.endswith("]")
            and "@" in topic
            and not address.rpartition(":")[2].isdecimal()
        ):
            raise CREDENTIALS.misplaced()
        try:
            parts = urlsplit(f"//{address}")
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if scheme not in ("mqtt", "mqtts") or not host or port == 0:
            raise LoopmarkError("A broker's address is mqtt://HOST[:PORT]/TOPIC, or mqtts://... for TLS.")
        return cls(host, port or (8883 if scheme == "mqtts" else 1883), scheme == "mqtts", unquote(topic))

    @property
    def exposed(self) -> bool:
        """Whether its traffic crosses a network in the clear."""
        return not self.encrypted and not is_loopback(self.host)

    def client(
        self,
        client_id: str,
        ca_file: PathLike | None,
        certificate: PathLike | None,
        quiet: bool = False,
        **settings: Any,
    ) -> Any:
        """A paho client, set up but not yet connected. `certificate` is a PEM file with its private key."""
        mqtt = import_extra("paho.mqtt.client", "mqtt")
        if self.exposed and not quiet:
            warnings.warn(
                f"The broker {self.host} is unencrypted and not on loopback. Whoever can read this "
                "telemetry can forge sensors without being caught. Use mqtts://.",
                stacklevel=4,
            )
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id, **settings)
        if self.encrypted:
            client.tls_set_context(_tls(ca_file, certificate))
        elif ca_file or certificate:
            raise LoopmarkError(
                "Certificates are for TLS, but the address begins with mqtt://. Write mqtts://."
            )
        if user := CREDENTIALS.read():
            client.username_pw_set(*user)
        return client


def _tls(ca_file: PathLike | None, certificate: PathLike | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file and os.fspath(ca_file))
        if certificate:
            context.load_cert_chain(certificate)
    except OSError as error:
        given = " or ".join(str(path) for path in (ca_file, certificate) if path)
        raise LoopmarkError(f"Cannot load {given}: {error}. Give readable PEM files.") from error
    return context


def check_topic(topic: str, *, wildcards: bool) -> str:
    levels = topic.split("/")
    wild = [i for i, level in enumerate(levels) if "+" in level or "#" in level]
    allowed = wildcards and all(levels[i] == "+" or (levels[i] == "#" and i == len(levels) - 1) for i in wild)
    if not topic or "\0" in topic or (wild and not allowed):
        example = "plant/+/telemetry" if wildcards else "plant/boiler/telemetry"
        raise LoopmarkError(
            f"{topic!r} is not a topic that can be used here. Give one such as mqtt://HOST/{example}."
        )
    if levels[0] in ("$share", "$queue"):
        raise LoopmarkError(
            f"{topic!r} is a shared subscription, which deals a loop's samples out to several monitors, "
            "so that none could check it. Give each monitor whole topics."
        )
    return topic


def covers(pattern: str, other: str) -> bool:
    """Whether every topic that matches `other` matches `pattern`."""
    levels, others = pattern.split("/"), other.split("/")
    if levels[0] in ("+", "#") and other.startswith("$"):
        return False
    if levels[-1] == "#":
        levels, others = levels[:-1], others[: len(levels) - 1]
    return len(levels) == len(others) and all(
        own == theirs or (own == "+" and theirs != "#") for own, theirs in zip(levels, others, strict=True)
    )
