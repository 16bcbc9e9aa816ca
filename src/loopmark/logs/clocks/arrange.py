"""A table's rows as samples in the order of time, whichever way they were stored."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.clocks.align import Roles, aligned, outruns
from loopmark.logs.clocks.spool import backwards
from loopmark.logs.clocks.timing import falls, fits, usual_step
from loopmark.logs.names import time_unit
from loopmark.logs.table import Stream, Table

_SPARSE = 0.3  # the share of rows without the signal that sets the pace, from which they may not be samples

Chunks = Iterator[Sequence[Array]]


def arranged(
    table: Table, signals: Sequence[int], time: int | None, roles: Roles, dt: float | None
) -> Chunks:
    """An array for each signal, and then one of times if there is a `time` column."""
    names = [table.columns[j].name for j in signals]
    unit = None if time is None else time_unit(table.columns[time])
    if table.streams:
        chunks = aligned(table, names, table.streams(signals), roles, time_unit(table.columns[0]), dt)
        yield from (chunk if time is not None else chunk[:-1] for chunk in chunks)
        return
    if time is None:
        yield from table.read(signals)
        return
    clocks = clocks_of(table, signals, time)
    distinct = list(dict.fromkeys([clocks[roles.pace], *clocks]))
    chunks = (chunk for chunk in table.read([*signals, *distinct]) if len(chunk[0]))
    if (head := next(chunks, None)) is None:
        return
    chunks, count = chain([head], chunks), len(signals)
    times, pace = head[count], head[roles.pace]
    if newest_first := falls(times):
        table.note("The newest row comes first. The rows were read in the order of time.")
        times, pace = times[::-1], pace[::-1]
    # Clocks that agree, but are too coarse to tell samples apart, say no more than the rows do.
    several = len(distinct) > 1 and not (
        usual_step(times)[1] and all(np.array_equal(head[count], other) for other in head[count:])
    )
    sparse = not several and _is_sparse(times, head[:count], roles.pace, unit, dt)
    if several or sparse or outruns(times, pace, unit, dt):
        scales = [
            (time_unit(table.columns[j]) or unit or 1.0) / (unit or 1.0) if unit else 1.0 for j in clocks
        ]
        places = [count + distinct.index(j) for j in clocks]
        streams = (
            [_stream(chunk[places[k]] * scales[k], chunk[k], sparse) for k in range(count)]
            for chunk in chunks
        )
        if sparse:
            table.note("The signals do not share their rows, so they were matched by their time stamps.")
        yield from aligned(table, names, streams, roles, unit, dt)
    else:
        chunks = _without_totals(table, (chunk[: count + 1] for chunk in chunks))
        yield from backwards(chunks) if newest_first else chunks


def _without_totals(table: Table, chunks: Chunks) -> Chunks:
    """A last row that alone has no time is more likely a row of totals than a sample."""
    held: Sequence[Array] = ()
    timed = False  # the row before
    for chunk in chunks:
        if held:
            chunk, held = [np.append(*parts) for parts in zip(held, chunk, strict=True)], ()
        before, timed = np.append(timed, np.isfinite(chunk[-1][-2:]))[-2:]
        if before and not timed:
            chunk, held = [each[:-1] for each in chunk], [each[-1:] for each in chunk]
        if len(chunk[0]):
            yield chunk
    if held:
        table.note("The last row has no time. It was taken for a row of totals, and left out.")


def clocks_of(table: Table, signals: Sequence[int], time: int) -> list[int]:
    """Each signal's time column. One that the user chose, and that is no signal's own, serves them all."""
    own = [table.columns[j].clock for j in signals]
    if time not in (column.clock for column in table.columns):
        return [time] * len(signals)
    return [time if clock is None else clock for clock in own]


def _stream(times: Array, values: Array, sparse: bool) -> Stream:
    kept = ~np.isnan(values) if sparse else slice(None)
    return times[kept], values[kept]


def _is_sparse(
    times: Array, values: Sequence[Array], pace: int, unit: float | None, dt: float | None
) -> bool:
    """Whether a row holds only the signals that had news at its time."""
    absent = np.isnan(values[pace])
    if not _SPARSE < absent.mean() < 1 or not np.isfinite(times).any():
        return False
    step, coarse = usual_step(times)
    if dt is not None:
        return bool(
            coarse
            or not fits(step, unit, dt)
            or len(times) > 1.1 * (np.nanmax(times) - np.nanmin(times)) / step + 1
        )
    # Rows that are samples, with one signal lost in some, would have all the signals in most of the others.
    present = ~np.isnan(values)
    return bool(present.all(axis=0).sum() < 0.1 * (~absent).sum() or (~present.any(axis=0)).mean() > _SPARSE)
