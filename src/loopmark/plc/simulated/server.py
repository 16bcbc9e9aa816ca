"""The simulated PLC's OPC UA server, on loopback only, and the words that its keyboard takes."""

import asyncio
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

from loopmark.errors import LoopmarkError
from loopmark.plc.opcua.address import CREDENTIALS
from loopmark.plc.opcua.security import Identity, fingerprint
from loopmark.plc.simulated.tank import Tank

# Each tag's field of the tank, its type, and whether a client may write it.
_TAGS = {
    "Level": ("measured", "Float", False),
    "Valve": ("valve", "Float", False),
    "Bias": ("bias", "Float", True),
    "Heartbeat": ("heartbeat", "Int16", True),
    "Manual": ("manual", "Boolean", False),
    "Alarm": ("alarm", "Int16", True),
    "Verified": ("verified", "Boolean", True),
}
_QUALITIES = {"bad": ua.StatusCodes.BadSensorFailure, "uncertain": ua.StatusCodes.UncertainLastUsableValue}
WORDS = ("replay", "live", "manual", "auto", "bad", "uncertain", "stale", "good", "lock", "unlock", "status")


class _Users:
    def __init__(self, user: tuple[str, str | None] | None) -> None:
        self._user = user

    def get_user(self, _: Any, username: Any = None, password: Any = None, certificate: Any = None) -> Any:
        return User(UserRole.User) if self._user in (None, (username, password)) else None


class SimulatedPlc:
    def __init__(self, lags: Sequence[float], say: Callable[[dict[str, Any]], None]) -> None:
        self._tanks, self._say = [Tank(lag) for lag in lags], say
        self._biases: list[Any] = []
        self._scanned = self._stamped = datetime.now(UTC)
        self._quality, self._writes, self._largest = "good", 0, 0.0

    async def serve(self, port: int, scan: float, secure: bool) -> None:
        server = Server(user_manager=_Users(CREDENTIALS.read()))
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        server.set_server_name("loopmark's simulated PLC")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        news = {"trust": await _secure(server)} if secure else {}
        await self._add_tags(server)
        try:
            await server.start()
        except OSError as error:
            raise LoopmarkError(f"Cannot listen on port {port}: {error}. Choose another --port.") from error
        try:
            self._say({"event": "listening", "server": f"opc.tcp://127.0.0.1:{server.bserver.port}", **news})
            threading.Thread(target=self._listen, args=(asyncio.get_running_loop(),), daemon=True).start()
            await self._scan(scan)
        finally:
            with suppress(Exception):
                await asyncio.wait_for(server.stop(), 1.0)

    async def _add_tags(self, server: Server) -> None:
        space, values = await server.register_namespace("urn:loopmark:simulated-plc"), server.iserver.aspace
        for number, tank in enumerate(self._tanks, start=1):
            name = f"Tank{number}"
            folder = await server.nodes.objects.add_folder(ua.NodeId(name, space), f"{space}:{name}")
            for tag, (field, kind, writable) in _TAGS.items():
                value = ua.Variant(getattr(tank, field), ua.VariantType[kind])
                node = await folder.add_variable(ua.NodeId(f"{name}.{tag}", space), f"{space}:{tag}", value)
                await node.set_writable(writable)
                self._biases += [node] * (tag == "Bias")
                slot = values[node.nodeid].attributes[ua.AttributeIds.Value]
                slot.value_callback = partial(self._give, tank, field, value.VariantType)
                slot.value_setter = partial(self._take, tank, field)

    def _give(self, tank: Tank, field: str, kind: Any, *_: Any) -> Any:
        sensor = field == "measured"
        status = ua.StatusCode(_QUALITIES.get(self._quality, 0) * sensor)
        stamp = self._stamped if sensor else self._scanned
        return ua.DataValue(ua.Variant(getattr(tank, field), kind), status, stamp, self._scanned)

    def _take(self, tank: Tank, field: str, _: Any, __: Any, value: Any) -> None:
        setattr(tank, field, value.Value.Value)
        self._writes, self._largest = self._writes + 1, max(self._largest, abs(tank.bias))

    async def _scan(self, period: float) -> None:
        last = time.monotonic()
        while True:
            await asyncio.sleep(period - time.monotonic() % period)
            now, self._scanned = time.monotonic(), datetime.now(UTC)
            self._stamped = self._stamped if self._quality == "stale" else self._scanned
            for tank in self._tanks:
                tank.scan(now - last)
            last = now

    def _listen(self, loop: asyncio.AbstractEventLoop) -> None:
        pending = b""
        with suppress(OSError, RuntimeError):
            while data := os.read(0, 1024):
                *lines, pending = (pending + data).split(b"\n")
                for line in lines:
                    word = line.decode(errors="replace").strip().lower()
                    asyncio.run_coroutine_threadsafe(self._obey(word), loop).result()

    async def _obey(self, word: str) -> None:
        first = self._tanks[0]
        word = word or ("live" if first.replaying else "replay")
        if word not in WORDS:
            self._say({"event": "note", "message": f"The words are: {', '.join(WORDS)}."})
            return
        for tank, bias in zip(self._tanks, self._biases, strict=True):
            tank.replaying = {"replay": True, "live": False}.get(word, tank.replaying)
            tank.manual = {"manual": True, "auto": False}.get(word, tank.manual)
            if word in ("lock", "unlock"):
                await bias.set_writable(word == "unlock")
        self._quality = word if word in (*_QUALITIES, "stale", "good") else self._quality
        shown = ("level", "bias", "heartbeat", "alarm", "verified")
        status: dict[str, Any] = {name: [getattr(tank, name) for tank in self._tanks] for name in shown}
        status |= {"writes": self._writes, "largest_bias": self._largest}
        self._say({"event": word, **(status if word == "status" else {})})


async def _secure(server: Server) -> str:
    own = Identity.own("server")
    await server.set_application_uri(own.uri)
    await server.load_certificate(own.certificate, "der")
    await server.load_private_key(own.key, format="der")
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    return fingerprint(x509.load_der_x509_certificate(own.certificate))


def serve(
    lags: Sequence[float], port: int, scan: float, secure: bool, say: Callable[[dict[str, Any]], None]
) -> None:
    """Until Ctrl-C."""
    if hasattr(signal, "SIGTTIN"):  # in a shell's background, it does without its keyboard
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    with suppress(KeyboardInterrupt):
        asyncio.run(SimulatedPlc(lags, say).serve(port, scan, secure))
