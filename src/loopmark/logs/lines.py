"""Bytes to whole lines of text, whatever their compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.files import guess_encoding
from loopmark.logs.table import MAX_LINE

PIECE = 2**21  # bytes read at a time
OVERLONG = "\ufffd"  # stands for a line that was too long to keep
_LONGEST_CELL = 100  # lines. A quote that is not closed within them is only a character
_OPENS = re.compile(r'(?:^|[,;|\t]) *+"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+" *+(?:[,;|\t]|$)')


class LineDecoder:
    """Takes bytes as they come, and gives back the lines that they complete."""

    def __init__(self) -> None:
        self.encoding = "utf-8"
        self.overlong = 0
        self._decoder: io.IncrementalNewlineDecoder | None = None
        self._head, self._rest, self._skipping = b"", "", False

    def feed(self, data: bytes, final: bool = False) -> str:
        if self._decoder is None:
            self._head = data = self._head + data
            if len(data) < 4 and not final:
                return ""
            self.encoding, self._head = guess_encoding(data[: 2**17]), b""
            self._decoder = io.IncrementalNewlineDecoder(
                codecs.getincrementaldecoder(self.encoding)("replace"), True
            )
        text = self._rest + self._decoder.decode(data, final)
        if self._skipping:
            _, found, text = text.partition("\n")
            self._skipping = not found
        end = text.rfind("\n") + 1
        text, self._rest = text[:end], text[end:]
        half = MAX_LINE // 2
        if any(text.find("\n", i, i + half) < 0 for i in range(0, len(text), half)):
            lines = text.split("\n")
            self.overlong += sum(len(line) > MAX_LINE for line in lines)
            text = "\n".join(OVERLONG if len(line) > MAX_LINE else line for line in lines)
        if len(self._rest) > MAX_LINE:
            self.overlong, self._rest, self._skipping = self.overlong + 1, "", True
            text += OVERLONG + "\n"
        return text

    def unfinished(self) -> str:
        """A last line with no line end. Ctrl-Z ends files from DOS, and NULs pad those left by a crash."""
        return self._rest.rstrip("\x1a\0")


class CellJoiner:
    """Puts a row with line breaks in a quoted cell on one line. Empty lines keep the count of lines."""

    def __init__(self) -> None:
        self.joined = 0
        self._held = ""

    def feed(self, text: str, final: bool = False) -> str:
        text, self._held = self._held + text, ""
        if '"' not in text:
            return text
        data = np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)
        quotes = np.searchsorted(np.flatnonzero(data == ord('"')), np.flatnonzero(data == ord("\n")))
        lines, done = text.split("\n") if (quotes % 2).any() else [], 0
        for first in np.flatnonzero(np.diff(quotes, prepend=0) % 2).tolist():
            if first < done or not _OPENS.search(lines[first]) or lines[first].startswith(("#", "%", "//")):
                continue
            last, row = first, lines[first]
            while row.count('"') % 2 and last - first < _LONGEST_CELL and last + 1 < len(lines):
                last += 1
                row += " " + lines[last]
            if last == len(lines) - 1 and not final:
                lines, self._held = [*lines[:first], ""], "\n".join(lines[first:])
                break
            if not row.count('"') % 2 and _CLOSES.match(lines[last]):
                lines[first : last + 1], done = [row] + [""] * (last - first), last + 1
                self.joined += 1
        return "\n".join(lines) if lines else text


class Lines:
    """A file's text in pieces that end at a line end. Only the last can lack one."""

    def __init__(self, source: str, file: Any) -> None:
        self._source = source
        self.compressed = file.peek(2)[:2] == b"\x1f\x8b"
        self._file = gzip.GzipFile(fileobj=file) if self.compressed else file
        self.decoder, self.joiner = LineDecoder(), CellJoiner()

    def __iter__(self) -> Iterator[str]:
        data = b"start"
        while data:
            try:
                data = self._file.read(PIECE)
            except (OSError, EOFError, zlib.error) as error:
                raise LoopmarkError(
                    f"{self._source} is damaged or cut short ({error}). Copy or compress it again."
                ) from error
            text = self.decoder.feed(data, final=not data)
            if self.decoder.overlong:
                raise LoopmarkError(
                    f"{self._source} has a line of over {MAX_LINE:,} characters, the limit. Save one row "
                    f"a sample."
                )
            if "\0" in text:
                raise LoopmarkError(
                    f"{self._source} is not a text table: it holds binary data. Save it as CSV, Parquet, "
                    f".xlsx, .mat or .npz."
                )
            if text := self.joiner.feed(text):
                yield text
        whole, end, rest = self.joiner.feed(self.decoder.unfinished(), final=True).rpartition("\n")
        yield from filter(None, (whole + end, rest))
