"""Bytes to whole lines of text, whatever their compression, encoding and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.files import guess_encoding
from loopmark.logs.table import MAX_LINE

PIECE = 2**21  # bytes read at a time
OVERLONG = "\ufffd"  # stands for a line that was too long to keep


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


class Lines:
    """A file's text in pieces that end at a line end. Only the last can lack one."""

    def __init__(self, source: str, file: Any) -> None:
        self._source = source
        self.compressed = file.peek(2)[:2] == b"\x1f\x8b"
        self._file = gzip.GzipFile(fileobj=file) if self.compressed else file
        self.decoder = LineDecoder()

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
            if text:
                yield text
        if rest := self.decoder.unfinished():
            yield rest
