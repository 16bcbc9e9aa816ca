"""Arrays kept on disk, for logs that must be read in another order than they were written."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError

_IN_MEMORY = 2**23  # bytes
MARKED = 256  # every so many times of a series stay in memory, to find the others by


@dataclass(frozen=True)
class Stored:
    offset: int
    rows: int
    width: int


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - it lives as long as this does
        weakref.finalize(self, self._file.close)

    def add(self, columns: Sequence[Array]) -> Stored:
        rows = np.column_stack(list(columns)).astype(np.float64, copy=False)
        try:
            offset = self._file.seek(0, 2)
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            raise LoopmarkError(
                f"This log must be sorted, and {tempfile.gettempdir()} has no room for that ({error}). Set "
                "TMPDIR to a folder that has."
            ) from error
        return Stored(offset, *rows.shape)

    def read(self, stored: Stored, start: int = 0, stop: int | None = None) -> Array:
        """Those rows, by columns."""
        stop, size = stored.rows if stop is None else min(stop, stored.rows), 8 * stored.width
        self._file.seek(stored.offset + start * size)
        return np.frombuffer(self._file.read((stop - start) * size)).reshape(-1, stored.width).T


def backwards(chunks: Iterator[Sequence[Array]]) -> Iterator[Sequence[Array]]:
    spool = Spool()
    for stored in [spool.add(chunk) for chunk in chunks][::-1]:
        yield list(np.ascontiguousarray(spool.read(stored)[:, ::-1]))


class Series:
    """One signal's values, taken in any order and given back by time."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._runs: list[tuple[Stored, Array, float]] = []  # each sorted, with its marks and its last time
        self.count = self.timeless = 0

    def add(self, times: Array, values: Array) -> None:
        known = np.isfinite(times)
        self.timeless += int((~known & ~np.isnan(values)).sum())
        order = np.flatnonzero(known)[np.argsort(times[known], kind="stable")]
        if len(order):
            times = times[order]
            self._runs.append((self._spool.add([times, values[order]]), times[::MARKED].copy(), times[-1]))
            self.count += len(order)

    @property
    def marks(self) -> Array:
        return np.sort(np.concatenate([np.zeros(0), *(marks for _, marks, _ in self._runs)]))

    def head(self, count: int = 4096) -> tuple[Array, Array]:
        """At least its first `count` values, if it has them."""
        marks, enough = self.marks, len(self._runs) + count // MARKED
        return self.between(-np.inf, marks[enough] if enough < len(marks) else np.inf)

    def between(self, low: float, high: float) -> tuple[Array, Array]:
        """From `low` up to, but without, `high`."""
        parts: list[Array] = [np.zeros((2, 0))]
        for stored, marks, last in self._runs:
            if marks[0] < high and last >= low:
                start, stop = np.searchsorted(marks, (low, high)).tolist()
                part = self._spool.read(stored, max(start - 1, 0) * MARKED, stop * MARKED)
                parts.append(part[:, slice(*np.searchsorted(part[0], (low, high)))])
        times, values = np.hstack(parts)
        order = np.argsort(times, kind="stable")
        return times[order], values[order]
