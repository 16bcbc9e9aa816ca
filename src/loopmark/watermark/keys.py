"""The secret key, its file, and the public per-run nonce."""

import hmac
import os
import re
import secrets
import warnings

from loopmark.errors import LoopmarkError
from loopmark.files import PathLike, read_text, write_text

KEY_BYTES = 32
NONCE_BYTES = 12
_HEADER = "loopmark-key-1"


class Key:
    """A 256-bit secret. `Key()` draws a new one; it never shows in a repr."""

    __slots__ = ("_secret",)

    def __init__(self, secret: bytes | None = None) -> None:
        if secret is not None and (not isinstance(secret, bytes | bytearray) or len(secret) != KEY_BYTES):
            raise LoopmarkError(f"A key is exactly {KEY_BYTES} bytes. `loopmark keygen` makes one.")
        self._secret = secrets.token_bytes(KEY_BYTES) if secret is None else bytes(secret)

    @classmethod
    def load(cls, path: PathLike) -> "Key":
        """Read a key file, and warn if others can read it too."""
        if re.search(r"[0-9a-fA-F]{64}", os.fspath(path)) and not os.path.exists(path):
            raise LoopmarkError("That looks like a key itself. Give the path of the key file instead.")
        match = re.fullmatch(
            r"loopmark-key-(\d+)\s+([0-9a-fA-F]{64})", read_text(path, "key file", 4096).strip()
        )
        if not match:
            raise LoopmarkError(f"{path} is not a loopmark key file. `loopmark keygen` writes one.")
        if match[1] != "1":
            raise LoopmarkError(f"{path} has key format {match[1]}. Upgrade loopmark to read it.")
        if os.name == "posix" and os.stat(path).st_mode & 0o077:
            warnings.warn(f"Other users can read the key file {path}. Run: chmod 600 {path}", stacklevel=2)
        return cls(bytes.fromhex(match[2]))

    def save(self, path: PathLike) -> None:
        """Write a new file that only its owner can read. An existing file is never replaced."""
        write_text(path, f"{_HEADER} {self._secret.hex()}\n", private=True, replace=False)

    def reveal(self) -> bytes:
        """The secret bytes, to provision firmware with."""
        return self._secret

    def __repr__(self) -> str:
        return "Key(<secret>)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._secret, other._secret)

    def __hash__(self) -> int:
        return hash(self._secret)


KeyLike = Key | bytes | PathLike


def as_key(key: KeyLike) -> Key:
    """A key from itself, its bytes or its file."""
    if isinstance(key, Key):
        return key
    return Key.load(key) if isinstance(key, str | os.PathLike) else Key(key)


def as_nonce(nonce: bytes | str | None) -> bytes:
    """A nonce from its bytes or hex digits; a fresh one for `None`."""
    if nonce is None:
        return secrets.token_bytes(NONCE_BYTES)
    if isinstance(nonce, str) and re.fullmatch(r"[0-9a-fA-F]{24}", nonce.strip()):
        return bytes.fromhex(nonce)
    if isinstance(nonce, bytes | bytearray) and len(nonce) == NONCE_BYTES:
        return bytes(nonce)
    raise LoopmarkError(
        f"A nonce is {NONCE_BYTES} bytes, or {2 * NONCE_BYTES} hex digits, as in loop.nonce.hex()."
    )
