"""Encrypted sessions, the check of the server's certificate, and credentials."""

import datetime
import socket
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from support.command import cli
from support.relay import Relay
from support.simulated_plc import Plc, nodes, tag_flags, tank_model

from loopmark import LoopmarkError
from loopmark.plc.opcua.address import Address
from loopmark.plc.opcua.security import Trust, fingerprint

SIZES = ["--size", 1, "--limit", 5, "--dt", 0.1, "--samples", 10, "-o", "log.csv", *tag_flags(nodes())]


class Tap(Relay):
    heard = b""

    def _pass(self, source, target, way):
        tap = self

        class Copied:
            shutdown = target.shutdown

            def sendall(self, data):
                tap.heard += data
                target.sendall(data)

        super()._pass(source, Copied(), way)


def test_a_session_is_encrypted_for_a_trusted_server_and_a_known_user(monkeypatch):
    monkeypatch.setenv("LOOPMARK_OPCUA_USERNAME", "guard")
    monkeypatch.setenv("LOOPMARK_OPCUA_PASSWORD", "open sesame")
    with Plc("--secure") as plc, Tap(plc) as tap:
        url, trust = f"opc.tcp://127.0.0.1:{tap.port}", plc.listening["trust"]
        assert trust in cli("tags", url).err
        assert "not one that --trust names" in cli("excite", url, *SIZES, "--trust", f"sha256:{'0' * 64}").err
        monkeypatch.setenv("LOOPMARK_OPCUA_PASSWORD", "wrong")
        assert "LOOPMARK_OPCUA_PASSWORD" in cli("excite", url, *SIZES, "--trust", trust).err
        assert plc.tell("status")["writes"] == 0
        Path("secret").write_text("open sesame\r\n")
        monkeypatch.setenv("LOOPMARK_OPCUA_PASSWORD_FILE", "secret")
        assert cli("tags", url, "--trust", "state/loopmark/opcua-server.der").status == 0
        cli("excite", url, *SIZES, "--trust", trust.upper())
        assert plc.tell("status")["largest_bias"] > 0
    assert b"Basic256Sha256" in tap.heard and b"Tank1" not in tap.heard and b"sesame" not in tap.heard
    assert Path("state/loopmark/opcua-client.pem").stat().st_mode & 0o077 == 0


def test_trust_never_falls_back_to_a_session_in_the_clear():
    with Plc() as plc, Tap(plc) as tap:
        url = f"opc.tcp://127.0.0.1:{tap.port}"
        refused = cli("tags", url, "--trust", f"sha256:{'0' * 64}", "--allow-unencrypted")
        assert "offers no encryption" in refused.err and b"Tank1" not in tap.heard
        assert cli("tags", url).status == 0 and b"Tank1" in tap.heard


def test_an_unencrypted_server_off_loopback_needs_the_flag(monkeypatch):
    """The server is on loopback, which is made to count as elsewhere."""
    monkeypatch.setattr("loopmark.plc.opcua.address.is_loopback", lambda _: False)
    with Plc() as plc, Tap(plc) as tap:
        url = f"opc.tcp://127.0.0.1:{tap.port}"
        protect = ["protect", tank_model("tank.toml"), url, *tag_flags(nodes()), "--limit", 5]
        for command in (["excite", url, *SIZES], protect):
            assert "--allow-unencrypted" in cli(*command).err and not tap.heard
        assert "--allow-unencrypted" in cli("tags", url).err and b"Tank1" not in tap.heard
        with pytest.warns(UserWarning, match="can forge sensors"):
            assert cli(*protect, "--dry-run", "--allow-unencrypted").status == 0


def test_addresses():
    hosts = ("127.0.0.2", "[::1]", "localhost", "192.0.2.1", "localhost.example", "0.0.0.0")
    assert [Address.parse(f"opc.tcp://{host}").exposed for host in hosts] == [False] * 3 + [True] * 3
    assert str(Address.parse("opc.tcp://[::1]/path/")) == "opc.tcp://[::1]:4840/path"
    with pytest.raises(LoopmarkError, match="LOOPMARK_OPCUA_PASSWORD") as refusal:
        Address.parse("opc.tcp://me:sec/ret@127.0.0.1")
    assert "sec" not in str(refusal.value)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "Nothing listens" in cli("tags", f"opc.tcp://127.0.0.1:{unused.getsockname()[1]}").err


def certificate(name, signer=None, authority=False, days=1):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    names = x509.SubjectAlternativeName([x509.DNSName(name), x509.UniformResourceIdentifier("urn:plc")])
    dates = now - datetime.timedelta(2), now + datetime.timedelta(days)
    made = x509.CertificateBuilder(
        signer[0].subject if signer else subject, subject, key.public_key(), 1, *dates
    )
    made = made.add_extension(names, False).add_extension(x509.BasicConstraints(authority, None), True)
    return made.sign(signer[1] if signer else key, hashes.SHA256()), key


def test_an_authority_vouches_only_for_a_current_certificate_of_the_host_that_was_asked_for():
    authority, device = certificate("plant", authority=True), certificate("device")
    Path("ca.pem").write_bytes(
        b"".join(c.public_bytes(serialization.Encoding.PEM) for c, _ in (authority, device))
    )
    trust, good = Trust("ca.pem"), certificate("plc", authority)[0]
    Path("wide.pem").write_text(Path("ca.pem").read_text(), "utf-16")
    Trust("wide.pem").check(device[0], "any", "urn:plc")
    trust.check(good, "PLC", "urn:plc")
    Trust(fingerprint(good)).check(good, "any", "urn:plc")
    for shown, application, said in (
        (certificate("other", authority), "urn:plc", "is for other, not plc"),
        (certificate("plc", authority, days=-1), "urn:plc", "is valid from"),
        (certificate("plc", certificate("plant", authority=True)), "urn:plc", "not one that --trust names"),
        (certificate("plc", device), "urn:plc", "not one that --trust names"),
        ((good,), "urn:other", "not that of its application"),
    ):
        with pytest.raises(LoopmarkError, match=said):
            trust.check(shown[0], "plc", application)
