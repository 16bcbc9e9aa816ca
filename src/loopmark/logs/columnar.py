"""Logs that are already columns: frames, dicts of arrays, Parquet, .mat and .npz."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.table import CHUNK_ROWS, DATE, NUMBER, TEXT, Column, Reading, Table, check_width
from loopmark.model.archives import read_archive


class _Converter:
    """One column's values as floats, a chunk at a time."""

    def __init__(self, source: str, title: str, reading: Reading) -> None:
        self._where, self._decimal = f"{source}, column {title}", reading.decimal
        self._dates = cells.Dates(self._where, reading.date_format)
        self._origin: Any = None
        self._row = 0

    def __call__(self, values: Any) -> Array:
        self._row += len(values)
        if values.dtype.kind in "biuf":
            return np.asarray(values, dtype=np.float64)
        if values.dtype.kind in "mM":
            if self._origin is None and not np.isnat(values).all():
                self._origin = values[~np.isnat(values)][0]
            return (values - (values if self._origin is None else self._origin)) / np.timedelta64(1, "s")
        texts = ["" if value is None else str(value) for value in values.tolist()]
        if _kind(values) == DATE:
            return self._dates.seconds(["" if text == "NaT" else text for text in texts])
        self._decimal = self._decimal or cells.decimal_mark(self._where, texts[:1000])
        numbers = [cells.number(text, self._decimal) for text in texts]
        if None in numbers:
            bad = numbers.index(None)
            raise LoopmarkError(
                f"{self._where}, row {self._row - len(texts) + bad + 1}: {texts[bad][:40]!r} is not a "
                f"real number. "
                "Correct it, or make it NaN if the value is unknown."
            )
        return np.array(numbers, dtype=np.float64)


def _kind(values: Any) -> str:
    if values.dtype.kind in "biuf":
        return NUMBER
    first = next((value for value in values[:100].tolist() if value is not None), 0.0)
    if values.dtype.kind in "mM" or isinstance(first, datetime) or cells.is_date(str(first)):
        return DATE
    return NUMBER if cells.is_number(str(first)) or cells.is_missing(str(first)) else TEXT


def from_arrays(
    source: str, named: Sequence[tuple[str, Any]], reading: Reading, kind: str, has_header: bool = True
) -> Table:
    check_width(source, len(named))
    if not named:
        raise LoopmarkError(f"{source} has no columns of numbers. Give one array a signal, one row a sample.")

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        lengths = {named[j][0]: len(named[j][1]) for j in wanted}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} {length}" for name, length in lengths.items())
            raise LoopmarkError(
                f"{source}: the signals differ in length ({listed}). Give each one row a sample."
            )
        converters = [_Converter(source, named[j][0], reading) for j in wanted]
        for first in range(0, max(lengths.values(), default=0), CHUNK_ROWS):
            yield [
                convert(named[j][1][first : first + CHUNK_ROWS])
                for convert, j in zip(converters, wanted, strict=True)
            ]

    return Table(
        source, [Column(title, _kind(values)) for title, values in named], read, has_header, {"format": kind}
    )


def _spread(name: str, values: Any) -> list[tuple[str, Any]]:
    """A vector is one signal. A matrix `y` is y1, y2, ..., with time along its longer side."""
    values = np.asarray(values)
    if values.dtype.names:
        return [pair for field in values.dtype.names for pair in _spread(field, values[field])]
    values = np.atleast_1d(np.squeeze(values))
    if values.ndim != 2:
        return [(name, values)] if values.ndim == 1 else []
    check_width(name, min(values.shape))
    signals = values.T if values.shape[0] >= values.shape[1] else values
    return [(f"{name}{j + 1}", signal) for j, signal in enumerate(signals)]


def open_object(log: Any, reading: Reading) -> Table:
    if isinstance(log, np.ndarray):
        return from_arrays("the array", _spread("", log), reading, "array", has_header=bool(log.dtype.names))
    if isinstance(log, Mapping):
        named = [pair for name, values in log.items() for pair in _spread(str(name), values)]
        return from_arrays("the log", named, reading, "arrays")
    if hasattr(log, "iloc"):  # pandas; its index may be the time
        named = [(str(name), log.iloc[:, j].to_numpy()) for j, name in enumerate(log.columns)]
        if log.index.name is not None or log.index.dtype.kind in "mM":
            named.insert(0, (str(log.index.name or "time"), log.index.to_numpy()))
        has_header = not all(isinstance(name, int | np.integer) for name in log.columns)
        named = named if has_header else [(str(j + 1), values) for j, (_, values) in enumerate(named)]
        return from_arrays("the frame", named, reading, "pandas", has_header)
    if type(log).__module__.startswith("polars"):
        frame = log.collect() if hasattr(log, "collect") else log
        return from_arrays(
            "the frame", [(column.name, column.to_numpy()) for column in frame], reading, "Polars"
        )
    if callable(getattr(log, "columns", None)):
        return open_object(log.columns(), reading)
    raise LoopmarkError(
        f"A log is a path, a pandas or Polars frame, or a dict of arrays, not a {type(log).__name__}."
    )


def open_archive(path: Path, reading: Reading) -> Table:
    arrays = {name: np.asarray(values) for name, values in read_archive(path, "log").items()}
    signals = {
        name: values for name, values in arrays.items() if values.size > 1 and values.dtype.kind in "biufmMV"
    }
    groups = {name: _spread(name, values) for name, values in signals.items()}
    lengths = Counter(len(values) for group in groups.values() for _, values in group)
    longest = max(lengths, default=0)
    groups = {name: group for name, group in groups.items() if group and 2 * len(group[0][1]) > longest}
    named = [pair for group in groups.values() for pair in group]
    if len(groups) == 1 and len(named) > 1 and not signals[next(iter(groups))].dtype.names:
        labels = [
            values.ravel()
            for values in arrays.values()
            if values.dtype.kind in "UO" and values.size == len(named)
        ]
        titles = (
            [str(np.ravel(label)[0]).strip() for label in labels[0]]
            if labels
            else map(str, range(1, len(named) + 1))
        )
        return from_arrays(
            str(path), list(zip(titles, (v for _, v in named), strict=True)), reading, "matrix", bool(labels)
        )
    return from_arrays(str(path), named, reading, "one variable a signal")


def open_parquet(path: Path, reading: Reading) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def batches(names: list[str] | None, size: int) -> Iterator[Any]:
        try:
            with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
                check_width(str(path), len(file.schema_arrow))
                yield from file.iter_batches(size, columns=names, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise LoopmarkError(f"{path} is not a readable Parquet file ({error}). Save it again.") from error

    head = next(batches(None, 100), None)
    if head is None:
        raise LoopmarkError(f"{path} has no rows. Give a log with one row a sample.")
    titles = head.schema.names

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        names = [titles[j] for j in wanted]
        converters = [_Converter(str(path), name, reading) for name in names]
        for batch in batches(list(dict.fromkeys(names)), CHUNK_ROWS):
            yield [
                convert(_to_numpy(batch.column(name)))
                for convert, name in zip(converters, names, strict=True)
            ]

    columns = [Column(title, _kind(_to_numpy(head.column(j)))) for j, title in enumerate(titles)]
    return Table(str(path), columns, read, True, {"format": "Parquet"})


def _to_numpy(column: Any) -> Any:
    return column.to_numpy(zero_copy_only=False)
