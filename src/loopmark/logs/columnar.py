"""Logs that are already columns: frames, dicts of arrays and Parquet.

PyArrow reads Parquet because Polars 2.2 accepts a damaged page silently, and holds a whole row group in
memory: 891 MB against 178 MB for one of ten million rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.calendar import nanoseconds
from loopmark.logs.dates import Dates
from loopmark.logs.forked import polars_may_hang
from loopmark.logs.table import CHUNK_ROWS, DATE, NUMBER, TEXT, Column, Reading, Table, check_width
from loopmark.logs.words import WordReader, with_cell_unit, with_given_dates
from loopmark.model.labels import unmasked


class Converter:
    """Columns' values as floats, a chunk at a time, with the codes of their words."""

    def __init__(self, table: Table, wanted: Sequence[int], reading: Reading) -> None:
        self._table, self._wanted, self._words = table, wanted, WordReader(table, wanted, reading)
        self.columns = sorted({j for j in wanted if j >= 0})
        self._dates = {j: Dates(self._where(j), reading, table.calendar) for j in self.columns}
        self._decimals = dict.fromkeys(self.columns, reading.decimal)
        self._row = 0

    def __call__(self, arrays: Mapping[int, Any]) -> list[Array]:
        found: dict[int, Array] = {}
        for j, values in arrays.items():
            codes = found[~j] = np.zeros(len(values) if ~j in self._wanted else 0)
            found[j] = self._words.unknowns.blanked(self._floats(j, values, codes))
        self._row += max(map(len, arrays.values()))
        return [found[j] for j in self._wanted]

    def _where(self, j: int) -> str:
        return f"{self._table.source}, column {self._table.columns[j].title}"

    def _floats(self, j: int, values: Any, codes: Array) -> Array:
        if values.dtype.kind in "biuf":
            return np.asarray(values, dtype=np.float64)
        if values.dtype.kind in "mM":
            known = values[~np.isnat(values)]
            calendar = self._table.calendar
            origin = calendar.origins.setdefault(values.dtype.kind, known[0]) if len(known) else values
            if len(known) and values.dtype.kind == "M":
                calendar.origin = nanoseconds(origin)
            return (values - origin) / np.timedelta64(1, "s")
        texts = ["" if value is None else str(value) for value in values.tolist()]

        def place(row: int) -> str:
            return f"{self._where(j)}, row {self._row + row + 1}"

        if DATE in (self._table.columns[j].kind, _kind(values)):
            return self._dates[j].seconds(
                ["" if cells.is_missing(text) or text == "NaT" else text for text in texts], place
            )
        decimal = self._decimals[j] = self._decimals[j] or cells.decimal_mark(self._where(j), texts[:1000])
        read: dict[str, tuple[float, int]] = {}
        for row, text in enumerate(texts):
            if text not in read:
                value = cells.number(text, decimal)
                read[text] = self._words.read(text, j, decimal, place(row)) if value is None else (value, 0)
        if len(codes):
            codes[:] = [read[text][1] for text in texts]
        return np.array([read[text][0] for text in texts], dtype=np.float64)


def _kind(values: Any) -> str:
    if values.dtype.kind in "biuf":
        return NUMBER
    head = [value for value in values[:100].tolist() if not cells.is_missing(str(value))]
    first = head[0] if head else 0.0
    if values.dtype.kind in "mM" or isinstance(first, datetime) or cells.is_date(str(first)):
        return DATE
    numeric = (cells.is_number(cells.split_quantity(str(value))[0]) for value in head)
    return NUMBER if not head or any(numeric) else TEXT


def _column(title: str, values: Any, reading: Reading) -> Column:
    column = with_given_dates(Column(title, _kind(values)), reading)
    if column.kind != NUMBER or values.dtype.kind in "biuf":
        return column
    return with_cell_unit(column, [str(value) for value in values[:100].tolist()])


def from_arrays(
    source: str, named: Sequence[tuple[str, Any]], reading: Reading, kind: str, has_header: bool = True
) -> Table:
    check_width(source, len(named))
    if not named:
        raise LoopmarkError(f"{source} has no columns of numbers. Give one array a signal, one row a sample.")

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        convert = Converter(table, wanted, reading)
        lengths = {j: len(named[j][1]) for j in convert.columns}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{named[j][0]} {length}" for j, length in lengths.items())
            raise LoopmarkError(
                f"{source}: the signals differ in length ({sizes}). Give each one row a sample, or a time "
                "vector of its own."
            )
        for first in range(0, max(lengths.values(), default=0), CHUNK_ROWS):
            yield convert({j: named[j][1][first : first + CHUNK_ROWS] for j in lengths})

    table = Table(
        source,
        [replace(_column(title, values, reading), length=len(values)) for title, values in named],
        read,
        has_header,
        {"format": kind},
    )
    return table


def spread(name: str, values: Any) -> list[tuple[str, Any]]:
    """A vector is one signal. A matrix `y` is y1, y2, ..., with time along its longer side."""
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    if values.dtype.names:
        return [pair for field in values.dtype.names for pair in spread(field, values[field])]
    values = np.atleast_1d(np.squeeze(unmasked(values)))
    if values.ndim != 2:
        return [(name, values)] if values.ndim == 1 else []
    check_width(name, min(values.shape))
    signals = values.T if values.shape[0] >= values.shape[1] else values
    return [(f"{name}{j + 1}", signal) for j, signal in enumerate(signals)]


def open_frame(log: Any, reading: Reading) -> Table:
    if hasattr(log, "iloc"):  # pandas; its index may be the time
        named = [(str(name), log.iloc[:, j].to_numpy()) for j, name in enumerate(log.columns)]
        if log.index.name is not None or log.index.dtype.kind in "mM":
            named.insert(0, (str(log.index.name or "time"), log.index.to_numpy()))
        has_header = not all(isinstance(name, int | np.integer) for name in log.columns)
        named = named if has_header else [(str(j + 1), values) for j, (_, values) in enumerate(named)]
        return from_arrays("the frame", named, reading, "pandas", has_header)
    if hasattr(log, "collect") and polars_may_hang():
        raise LoopmarkError(
            "Polars cannot collect a lazy frame in a forked process. Collect it before the fork."
        )
    frame = log.collect() if hasattr(log, "collect") else log
    table = from_arrays("the frame", [(each.name, each.to_numpy()) for each in frame], reading, "Polars")
    table.calendar.zone = "Z" * any(getattr(each.dtype, "time_zone", None) for each in frame)
    return table


def open_parquet(path: Path, reading: Reading) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def batches(names: list[str] | None, size: int) -> Iterator[Any]:
        try:
            with pq.ParquetFile(
                path, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            ) as file:
                check_width(str(path), len(file.schema_arrow))
                yield from file.iter_batches(size, columns=names, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise LoopmarkError(f"{path} is not a readable Parquet file ({error}). Save it again.") from error

    head = next(batches(None, 100), None)
    if head is None:
        raise LoopmarkError(f"{path} has no rows. Give a log with one row a sample.")
    titles = head.schema.names

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        convert = Converter(table, wanted, reading)
        for batch in batches(list(dict.fromkeys(titles[j] for j in convert.columns)), CHUNK_ROWS):
            yield convert({j: _to_numpy(batch.column(titles[j])) for j in convert.columns})

    columns = [_column(title, _to_numpy(head.column(j)), reading) for j, title in enumerate(titles)]
    table = Table(str(path), columns, read, True, {"format": "Parquet"})
    table.calendar.zone = "Z" * any(getattr(each, "tz", None) for each in head.schema.types)
    return table


def _to_numpy(column: Any) -> Any:
    return column.to_numpy(zero_copy_only=False)
