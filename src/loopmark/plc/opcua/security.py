"""Certificates: choosing a server's endpoint, checking who it is, and our own (OPC 10000-4, 6.1).

`--trust` also takes a file, with that certificate or with the authority that signed it. Under an authority,
the certificate must name the host in the address. One that has expired is refused; revocation lists are not
read. The policy is the best on offer of Aes256Sha256RsaPss, Basic256Sha256 and Aes128Sha256RsaOaep.
"""

import datetime
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.crypto import cert_gen, security_policies, uacrypto
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as coding
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

from loopmark.errors import LoopmarkError, reading_as
from loopmark.files import guess_encoding, open_input, whole_file
from loopmark.monitoring.access import state_folder
from loopmark.plc.opcua.address import Address

# The strongest first. Basic128Rsa15 and Basic256 rest on SHA-1, and the standard has withdrawn them.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_LIFETIME = 3650  # days


@dataclass(frozen=True)
class Identity:
    """An application's certificate and private key, in DER."""

    certificate: bytes
    key: bytes
    uri: str
    public_file: Path

    @classmethod
    def load(cls, path: Path, public_file: Path | None = None) -> "Identity":
        cure = "Give one PEM file with the certificate and its RSA private key, without a passphrase."
        with open_input(path, "certificate") as file, reading_as("certificate", path, cure):
            text = _narrowed(file.read(2**20))
            certificate, key = x509.load_pem_x509_certificate(text), coding.load_pem_private_key(text, None)
        uris = _names(certificate, x509.UniformResourceIdentifier)
        if not uris or key.public_key() != certificate.public_key():
            raise LoopmarkError(
                f"{path} is not an OPC UA application's certificate: it needs its own private key, and a URI "
                "among its alternative names. Without --certificate, loopmark makes one."
            )
        secret = key.private_bytes(coding.Encoding.DER, coding.PrivateFormat.PKCS8, coding.NoEncryption())
        return cls(certificate.public_bytes(coding.Encoding.DER), secret, uris[0], public_file or path)

    @classmethod
    def own(cls, role: str = "client") -> "Identity":
        """Self-signed, made on first use, and kept, since a server is told once to trust it."""
        path, host = state_folder() / f"opcua-{role}.pem", socket.gethostname()
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            key = cert_gen.generate_private_key()
            names = [x509.UniformResourceIdentifier(f"urn:{host}:loopmark:{role}"), x509.DNSName(host)]
            made = cert_gen.generate_self_signed_app_certificate(
                key, f"loopmark {role}", {}, names, [Usage.CLIENT_AUTH, Usage.SERVER_AUTH], _LIFETIME
            )
            with whole_file(path, private=True, replace=False) as file:
                file.write(made.public_bytes(coding.Encoding.PEM) + cert_gen.dump_private_key_as_pem(key))
        identity = cls.load(path, path.with_suffix(".der"))
        if not identity.public_file.exists():
            with whole_file(identity.public_file) as file:
                file.write(identity.certificate)
        return identity

    def refused(self, status: str) -> str:
        """Servers list a certificate by its thumbprint, which is its SHA-1 hash."""
        certificate, file = x509.load_der_x509_certificate(self.certificate), self.public_file
        said = f"It refused our certificate ({status})." if status else "It refused an encrypted channel."
        if "Time" in status or not _is_current(certificate):
            return (
                f"{said} The certificate in {file} is valid from {certificate.not_valid_before_utc:%Y-%m-%d} "
                f"to {certificate.not_valid_after_utc:%Y-%m-%d}. Check the server's clock, or renew it."
            )
        where = file if file.suffix == ".der" else f"the certificate in {file}, without its private key,"
        thumbprint = certificate.fingerprint(hashes.SHA1()).hex()
        return (
            f"{said} The server must trust loopmark's certificate. Import {where} there, or accept it in the "
            f"server's list of rejected ones. Its thumbprint is {thumbprint}."
        )


def _narrowed(data: bytes) -> bytes:
    """PowerShell saves a PEM file in UTF-16."""
    encoding = guess_encoding(data)
    return data.decode(encoding).encode() if encoding.startswith("utf-16") else data


def fingerprint(certificate: x509.Certificate) -> str:
    return f"sha256:{certificate.fingerprint(hashes.SHA256()).hex()}"


def _names(certificate: x509.Certificate, kind: Any) -> list[str]:
    with suppress(x509.ExtensionNotFound):
        found = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return [str(name) for name in found.value.get_values_for_type(kind)]
    return []


class Trust:
    """Whom the user trusts: certificates by fingerprint, and those that an authority among them signed."""

    def __init__(self, given: str) -> None:
        self._certificates: list[x509.Certificate] = []
        if given.lower().startswith("sha256:"):
            digits = re.sub(r"[\s:]", "", given[7:].lower())
            if not re.fullmatch(r"[0-9a-f]{64}", digits):
                raise LoopmarkError("A fingerprint is sha256: and 64 hex digits. `loopmark tags` shows it.")
            self._fingerprints = [f"sha256:{digits}"]
            return
        cure = "Give the server's certificate or its authority's, in PEM or DER."
        with open_input(given, "certificate") as file, reading_as("certificate", given, cure):
            data = _narrowed(file.read(2**20))
            self._certificates = (
                x509.load_pem_x509_certificates(data)
                if b"-----BEGIN" in data
                else [x509.load_der_x509_certificate(data)]
            )
        self._fingerprints = list(map(fingerprint, self._certificates))

    def check(self, certificate: x509.Certificate, host: str, application: str) -> None:
        if fingerprint(certificate) not in self._fingerprints:
            if not any(_signed(certificate, authority) for authority in self._certificates):
                raise LoopmarkError(
                    f"Its certificate, {fingerprint(certificate)}, is not one that --trust names. Either it "
                    "was renewed, or something else is answering in the server's place."
                )
            # An authority vouches for many devices, so this one must be the one that was asked for.
            hosts = _names(certificate, x509.DNSName) + _names(certificate, x509.IPAddress)
            if host.lower() not in map(str.lower, hosts):
                raise LoopmarkError(
                    f"Its certificate is for {', '.join(hosts) or 'no host'}, not {host}. Use a name that it "
                    "lists, or --trust that certificate itself."
                )
        if not _is_current(certificate):
            raise LoopmarkError(
                f"Its certificate is valid from {certificate.not_valid_before_utc:%Y-%m-%d} to "
                f"{certificate.not_valid_after_utc:%Y-%m-%d}. Check the clocks, or renew it."
            )
        if application not in _names(certificate, x509.UniformResourceIdentifier):
            raise LoopmarkError(f"Its certificate is not that of its application, {application}. Renew it.")


def _is_current(certificate: x509.Certificate) -> bool:
    now = datetime.datetime.now(datetime.UTC)
    return certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc


def _signed(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    with suppress(ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        certificate.verify_directly_issued_by(authority)
        may_sign = authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        return may_sign and _is_current(authority)
    return False


def encrypted_endpoint(endpoints: Sequence[Any]) -> tuple[Any, x509.Certificate, str] | None:
    """The best policy that both signs and encrypts, with the server's certificate and application URI."""
    for policy in _POLICIES:
        for each in endpoints:
            if (
                each.SecurityPolicyUri == policy.URI
                and each.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
                and each.ServerCertificate
            ):
                return policy, uacrypto.x509_from_der(each.ServerCertificate), each.Server.ApplicationUri
    return None


def refusal(address: Address, endpoints: Sequence[Any] | None = None) -> LoopmarkError:
    """For a session that must be encrypted, and has nothing to check the server's certificate against."""
    offer = encrypted_endpoint(endpoints or ())
    cure = (
        f"Check on the server itself that its certificate is {fingerprint(offer[1])}, and give that as "
        "--trust."
        if offer
        else f"Give --trust with its certificate or the fingerprint from `loopmark tags {address}`."
        if endpoints is None
        else "It offers no encryption: turn on Basic256Sha256 with SignAndEncrypt there."
    )
    if not address.forbidden:
        return LoopmarkError(f"It takes no unencrypted session. {cure}")
    return LoopmarkError(
        f"A session with {address} would be unencrypted and not on loopback, and whoever can read the bias "
        f"can forge sensors. {cure} On a network that is safe by other means, give --allow-unencrypted."
    )
