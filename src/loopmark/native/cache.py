"""Compiled kernels on disk, each in one file with a checksum: machine code must be whole before it runs.

Numba does not check its own cache. So it only ever sees a temporary folder, which is filled from a checked
file before it looks there, and packed up again if it has written anything.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_CHECKSUM = hashlib.sha256().digest_size
_turn = threading.RLock()  # Numba has one cache setting for all threads


@cache
def folder() -> Path | None:
    """Where kernels are kept, or None if nowhere can be written."""
    # Numba notices a change only in a kernel's own file, but kernels call across files and share
    # struct layouts. So the folder is named after the source of all of them.
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "native" or b"loopmark.native" in source:
            digest.update(source)
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "loopmark"
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    for base in [*chosen, package / "__pycache__", user]:
        with suppress(OSError):
            found = base.absolute() / f"kernels-{digest.hexdigest()[:16]}"
            found.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=found).close()
            return found
    return None


def entry(function: Any, signature: object) -> Path | None:
    """The file for one compiled form of a function, which need not exist."""
    form = function.__code__.co_filename, function.__qualname__, signature
    digest = hashlib.sha256(repr((form, numba.__version__, sys.implementation.cache_tag)).encode())
    name = f"{function.__module__}.{function.__name__}-{digest.hexdigest()[:16]}.kernel"
    return home / name if (home := folder()) else None


def load_or_compile(path: Path | None, build: Callable[[bool], Any]) -> Any:
    """`build` has Numba compile a function at once, and is told whether to ask for caching."""
    with _turn:
        # The disk may be full. Numba raises RuntimeError for a function that has no source file.
        with suppress(OSError, RuntimeError):
            if path and (compiled := _through_cache(path, build)):
                return compiled
        return build(False)


def _through_cache(path: Path, build: Callable[[bool], Any]) -> Any:
    """None if Numba kept its files elsewhere, since what it loaded from there was not checked."""
    stored = _read(path)
    with _scratch(path.parent) as scratch:
        for name, contents in stored.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_bytes(contents)
        before = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = scratch
            compiled = build(True)
        finally:
            numba.config.CACHE_DIR = before
        files = (each for each in Path(scratch).rglob("*") if each.is_file())
        written = {each.relative_to(scratch).as_posix(): each.read_bytes() for each in files}
    if written != stored:
        _write(path, written)
    return compiled if written else None


def _scratch(fallback: Path) -> "tempfile.TemporaryDirectory[str]":
    try:
        return tempfile.TemporaryDirectory(prefix="loopmark-", ignore_cleanup_errors=True)
    except OSError:
        return tempfile.TemporaryDirectory(dir=fallback, ignore_cleanup_errors=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> dict[str, bytes]:
    """A damaged file counts as absent, so that it is compiled and written again."""
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM] == _checksum(path, stored[_CHECKSUM:]):
            return pickle.loads(stored[_CHECKSUM:])
    return {}


def _write(path: Path, files: dict[str, bytes]) -> None:
    """If this fails, the kernel is compiled again next time."""
    payload, draft = pickle.dumps(files), path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        draft.write_bytes(_checksum(path, payload) + payload)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
