"""Writing logs."""

import csv
import gzip
import io
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike, whole_file
from loopmark.logs.forked import with_polars
from loopmark.logs.names import level_column
from loopmark.model.model import Plant

_VERSION = {"loopmark_log": "1"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def log_columns(
    plant: Plant, first: int, y: Array, u: Array, e: Array, level: Array | None = None
) -> dict[str, Array]:
    """`level` is for a watermark that has a boost."""
    columns = (
        {}
        if "time" in plant.inputs + plant.outputs
        else {"time": np.round((first + np.arange(len(y))) * plant.dt, 12)}
    )
    columns |= dict(zip(plant.outputs, y.T, strict=True)) | dict(zip(plant.inputs, u.T, strict=True))
    columns |= {f"e_{plant.inputs[j]}": e[:, j] for j in plant.actuators}
    return columns if level is None else columns | {level_column(plant.inputs, plant.outputs): level}


def as_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from running a name as a formula. Reading drops it."""
    return "'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name


def check_log_name(path: PathLike) -> tuple[str, str]:
    """Its name in lower case, and the suffix that gives its format."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in (".xlsx", ".xls", ".mat", ".npz", ".lvm") or name.endswith(".parquet.gz"):
        raise LoopmarkError(f"Cannot write {path}: logs are written as .csv, .tsv, .csv.gz or .parquet.")
    return name, suffix


def write_log(
    path: PathLike, parts: Iterable[Mapping[str, Array]], rows: int = 0, private: bool = False
) -> None:
    """Write parts one after another, so that a long log never has to fit in memory. `rows` are expected."""
    name, suffix = check_log_name(path)
    with whole_file(path, private=private) as file, ExitStack() as stack:
        parts = _while_there_is_room(path, file, parts, rows)
        if suffix == ".parquet":
            _write_parquet(file, parts, stack)
        else:
            target = stack.enter_context(gzip.GzipFile("", "wb", 4, file)) if name.endswith(".gz") else file
            write_table(target, parts, "\t" if suffix == ".tsv" else ",")


def _while_there_is_room(
    path: PathLike, file: BinaryIO, parts: Iterable[Mapping[str, Array]], rows: int
) -> Iterator[Mapping[str, Array]]:
    """Stop as soon as it is clear that the log would fill the disk."""
    written, folder = 0, Path(path).resolve().parent
    for part in parts:
        if written:
            needed, free = file.tell() / written * (rows - written), shutil.disk_usage(folder).free
            if needed > free:
                raise LoopmarkError(
                    f"{rows:,} samples would take about {needed / 1e9:,.1f} GB, and the disk of {path} has "
                    f"{free / 1e9:,.1f} GB free. Ask for fewer, or use `loopmark evaluate`, which keeps none."
                )
        yield part
        written += len(next(iter(part.values())))


def write_table(file: Any, parts: Iterable[Mapping[str, Array]], separator: str = ",") -> None:
    for number, part in enumerate(parts):
        if number == 0:
            header = io.StringIO()
            risky = any(mark in name for name in part for mark in ";,#% ")
            quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
            csv.writer(header, delimiter=separator, lineterminator="\n", quoting=quoting).writerow(
                map(as_text, part)
            )
            file.write(header.getvalue().encode())
        file.write(with_polars(_as_csv, dict(part), separator))


def _as_csv(part: dict[str, Array], separator: str) -> bytes:
    import polars as pl

    return pl.DataFrame(part).write_csv(include_header=False, separator=separator).encode()


def _write_parquet(file: BinaryIO, parts: Iterable[Mapping[str, Array]], stack: ExitStack) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    writer = None
    for part in parts:
        table = pa.table({name: np.ascontiguousarray(values) for name, values in part.items()})
        writer = writer or stack.enter_context(
            pq.ParquetWriter(
                file, table.schema.with_metadata(_VERSION), use_dictionary=False, write_page_checksum=True
            )
        )
        writer.write_table(table)
