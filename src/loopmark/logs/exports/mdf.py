"""ASAM MDF files, through asammdf."""

import gc
import io
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from loopmark.errors import LoopmarkError, import_extra
from loopmark.logs.modes import Modes
from loopmark.logs.table import Column, Reading, Stream, Table, of_streams

_FRAGMENT = 2**21  # bytes read at a time
_QUIET = threading.Lock()


def _is_unfinalised(path: Path) -> bool:
    """As a logger leaves a file when its power is cut."""
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(b"UnFinMF") or any(head[60:62])


def _has_chained_lists(file: BinaryIO) -> bool:
    """asammdf 8 never ends its search for the last block of records, if one list of them links to another."""

    def link(block: int, number: int) -> int:
        file.seek(block + 24 + 8 * number)
        return int.from_bytes(file.read(8), "little")

    def kind(block: int) -> bytes:
        file.seek(block)
        return file.read(4)

    group, seen = link(64, 0), {0}
    while group not in seen:
        records = link(group, 2)
        records = link(records, 0) if kind(records) == b"##HL" else records
        if kind(records) == b"##DL" and link(records, 0):
            return True
        seen.add(group)
        group = link(group, 0)
    return False


@contextmanager
def _source(path: Path) -> Iterator[BinaryIO]:
    """asammdf finalises a file by writing to it, so it is given a copy."""
    with path.open("rb") as file:
        if not _is_unfinalised(path):
            yield file
            return
        if _has_chained_lists(file):
            raise LoopmarkError(
                f"{path} was not closed by its logger, and its records are stored in a way that cannot be "
                "repaired here. Have the logger's own software finalise it."
            )
        with tempfile.TemporaryFile() as copy:
            try:
                file.seek(0)
                shutil.copyfileobj(file, copy)
                copy.seek(0)
            except OSError as error:
                raise LoopmarkError(
                    f"{path} was not closed by its logger, and must be copied to be read. "
                    f"{tempfile.gettempdir()} has no room for that ({error}). Set TMPDIR to a folder "
                    "that has."
                ) from error
            yield copy


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    asammdf = import_extra("asammdf", "mdf")
    try:
        with _source(path) as file:
            with _QUIET, redirect_stdout(io.StringIO()):  # it prints tracebacks of its own
                recording = asammdf.MDF(file)
            with recording:
                recording.configure(read_fragment_size=_FRAGMENT)
                yield recording
    except LoopmarkError:
        raise
    except Exception as error:  # the reader has many exceptions for a damaged file
        _discard(error)
        raise LoopmarkError(
            f"{path} is not a readable MDF file ({error}). Copy it again, or have the logger's own "
            "software repair it."
        ) from None


def _discard(error: Exception) -> None:
    """A reader that failed to open also fails to close, and Python would print that with a traceback."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        traceback.clear_frames(error.__traceback__)
        gc.collect()
    finally:
        sys.unraisablehook = hook


def open_mdf(path: Path, reading: Reading) -> Table:
    with _opened(path) as recording:
        channels = [
            (g, i, Column(channel.name, stated_unit=recording.get_channel_unit(group=g, index=i)))
            for g, group in enumerate(recording.groups)
            for i, channel in enumerate(group.channels)
            if i != recording.masters_db.get(g)
        ]
    details = {"format": "MDF"}

    def streams(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        """Samples that the file marks as invalid are not given."""
        with _opened(path) as recording:
            for place, (group, index, column) in enumerate(channels[j] for j in wanted):
                modes = Modes(str(path), column.title, reading) if wanted[place] + 1 == table.mode else None
                for part in recording.iter_get(group=group, index=index):
                    batch, samples = [(np.zeros(0), np.zeros(0))] * len(wanted), part.samples
                    if modes and samples.dtype.kind == "S":
                        samples = modes.of_words(np.char.decode(samples, "utf-8", "replace"))
                    elif modes and samples.dtype.kind in "biuf":
                        samples = modes.of_numbers(samples.astype(float))
                    if samples.ndim == 1 and samples.dtype.kind in "biuf":
                        batch[place] = part.timestamps.astype(float), samples.astype(float)
                        yield batch
                    else:
                        table.note(f"{column.title} holds text or arrays, not a number a sample.")

    table = of_streams(str(path), [column for *_, column in channels], streams, details)
    table.reads_modes = True
    if _is_unfinalised(path):
        table.note("The logger did not close this file. It was read as far as it goes.")
    return table
