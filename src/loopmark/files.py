"""Files in and out: text in any usual encoding, and outputs that appear whole or not at all."""

import codecs
import os
import re
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from loopmark.errors import LoopmarkError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def guess_encoding(head: bytes) -> str:
    """The encoding of a text that begins with `head`."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _legacy_encoding(head)
    return "utf-8"


def _legacy_encoding(head: bytes) -> str:
    # A few accents or degree signs among digits are too little for a detector to go on, and are
    # nearly always Western. Whole words in another script come as runs of high bytes.
    words = b"\n".join(line for line in head.splitlines() if not line.isascii())
    if not any(min(words[i : i + 4]) > 127 for i in range(len(words) - 3)):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=["cp1251", "cp932", "gb18030", "cp949", "cp1253", "cp1252"]).best()
    return best.encoding if best else "cp1252"


def open_input(path: PathLike, what: str) -> BinaryIO:
    """Open a user's file for reading."""
    try:
        return open(path, "rb")
    except OSError as error:
        raise LoopmarkError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from error


def read_text(path: PathLike, what: str, limit: int) -> str:
    """A whole text file of at most `limit` bytes, with Unix line ends."""
    with open_input(path, what) as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise LoopmarkError(f"{path} is larger than {limit:,} bytes, the limit for a {what}.")
    text = data.decode(encoding := guess_encoding(data), errors="replace")
    if not encoding.startswith("utf") and not re.sub(r"#.*", "", text).isascii():
        warnings.warn(
            f"{path} is not in UTF-8, and was read as {encoding}. If any of its text comes out wrong, "
            "save it as UTF-8.",
            stacklevel=2,
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def whole_file(path: PathLike, *, private: bool = False, replace: bool = True) -> Iterator[BinaryIO]:
    """Write beside `path`, and move the result into place only if the block succeeds."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise LoopmarkError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        with os.fdopen(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            os.replace(draft, target)
        else:
            os.link(draft, target)  # unlike a rename, this fails if the target exists
    except FileExistsError as error:
        raise LoopmarkError(f"{path} exists and was left alone. Choose another name.") from error
    except OSError as error:
        raise LoopmarkError(f"Cannot write {path}: {error.strerror or error}. Check its folder.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write_text(path: PathLike, text: str, *, private: bool = False, replace: bool = True) -> None:
    """Write a UTF-8 file, whole or not at all."""
    with whole_file(path, private=private, replace=replace) as file:
        file.write(text.encode())
