"""ASAM MDF files, through asammdf."""

import gc
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError, import_extra
from loopmark.logs.table import Column, Stream, Table, of_streams

_FRAGMENT = 2**21  # bytes read at a time


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    asammdf = import_extra("asammdf", "mdf")
    try:
        with path.open("rb") as file, asammdf.MDF(file) as recording:
            recording.configure(read_fragment_size=_FRAGMENT)
            yield recording
    except LoopmarkError:
        raise
    except Exception as error:  # the reader has many exceptions for a damaged file
        _discard(error)
        raise LoopmarkError(f"{path} is not a readable MDF file ({error}). Save it again.") from None


def _discard(error: Exception) -> None:
    """A reader that failed to open also fails to close, and Python would print that with a traceback."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        traceback.clear_frames(error.__traceback__)
        gc.collect()
    finally:
        sys.unraisablehook = hook


def open_mdf(path: Path) -> Table:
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
                for part in recording.iter_get(group=group, index=index):
                    batch = [(np.zeros(0), np.zeros(0))] * len(wanted)
                    if part.samples.ndim == 1 and part.samples.dtype.kind in "biuf":
                        batch[place] = part.timestamps.astype(float), part.samples.astype(float)
                        yield batch
                    else:
                        table.note(f"{column.title} holds text or arrays, not a number a sample.")

    table = of_streams(str(path), [column for *_, column in channels], streams, details)
    return table
