"""Writing logs."""

import csv
import gzip
import io
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike, whole_file
from loopmark.model.model import Plant

_VERSION = {"loopmark_log": "1"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def log_columns(plant: Plant, first: int, y: Array, u: Array, e: Array) -> dict[str, Array]:
    columns = (
        {}
        if "time" in plant.inputs + plant.outputs
        else {"time": np.round((first + np.arange(len(y))) * plant.dt, 12)}
    )
    columns |= dict(zip(plant.outputs, y.T, strict=True)) | dict(zip(plant.inputs, u.T, strict=True))
    return columns | {f"e_{plant.inputs[j]}": e[:, j] for j in plant.actuators}


def as_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a name as a formula. Reading drops it."""
    return "'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name


def write_log(path: PathLike, parts: Iterable[Mapping[str, Array]]) -> None:
    """Write parts one after another, so that a long log never has to fit in memory."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in (".xlsx", ".xls", ".mat", ".npz", ".lvm") or name.endswith(".parquet.gz"):
        raise LoopmarkError(f"Cannot write {path}: logs are written as .csv, .tsv, .csv.gz or .parquet.")
    with whole_file(path) as file, ExitStack() as stack:
        if suffix == ".parquet":
            _write_parquet(file, parts, stack)
        else:
            target = stack.enter_context(gzip.GzipFile("", "wb", 4, file)) if name.endswith(".gz") else file
            write_table(target, parts, "\t" if suffix == ".tsv" else ",")


def write_table(file: Any, parts: Iterable[Mapping[str, Array]], separator: str = ",") -> None:
    import polars as pl

    for number, part in enumerate(parts):
        if number == 0:
            header = io.StringIO()
            risky = any(mark in name for name in part for mark in ";,#% ")
            quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
            csv.writer(header, delimiter=separator, lineterminator="\n", quoting=quoting).writerow(
                map(as_text, part)
            )
            file.write(header.getvalue().encode())
        file.write(pl.DataFrame(dict(part)).write_csv(include_header=False, separator=separator).encode())


def _write_parquet(file: BinaryIO, parts: Iterable[Mapping[str, Array]], stack: ExitStack) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    writer = None
    for part in parts:
        table = pa.table({name: np.ascontiguousarray(values) for name, values in part.items()})
        writer = writer or stack.enter_context(
            pq.ParquetWriter(file, table.schema.with_metadata(_VERSION), use_dictionary=False)
        )
        writer.write_table(table)
