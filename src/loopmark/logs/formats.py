"""Opening a log. Its first bytes decide the format, not its name."""

import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.files import open_input
from loopmark.logs.clocks.own_clocks import with_milliseconds, with_own_clocks
from loopmark.logs.columnar import from_arrays, open_frame, open_parquet, spread
from loopmark.logs.exports.bags import open_bag
from loopmark.logs.exports.long_table import as_long
from loopmark.logs.exports.mdf import open_mdf
from loopmark.logs.exports.tdms import open_tdms
from loopmark.logs.interpreter import interpreted
from loopmark.logs.sheets import open_workbook
from loopmark.logs.table import Reading, Table, listed
from loopmark.logs.text import open_text
from loopmark.logs.variables import open_archive, open_mapping


def open_log(log: Any, reading: Reading) -> Table:
    table = (
        _open_file(Path(log), reading) if isinstance(log, str | os.PathLike) else _open_object(log, reading)
    )
    if table.left_out:
        table.note(
            f"Not read as signals: {listed([f'{name} ({why})' for name, why in table.left_out.items()])}."
        )
    return interpreted(with_own_clocks(as_long(with_milliseconds(renamed(table, reading)), reading)), reading)


def renamed(table: Table, reading: Reading) -> Table:
    """The table with the user's names for its columns, if there are any."""
    if reading.names is not None:
        if len(reading.names) != len(table.columns):
            raise LoopmarkError(
                f"{len(reading.names)} column names were given, but {table.source} has "
                f"{len(table.columns)} columns. Give --columns a name for each, also for those not used."
            )
        table.columns = [
            replace(column, title=name) for column, name in zip(table.columns, reading.names, strict=True)
        ]
        table.has_header = True
    return table


def _open_object(log: Any, reading: Reading) -> Table:
    if isinstance(log, np.ndarray):
        return from_arrays("the array", spread("", log), reading, "array", has_header=bool(log.dtype.names))
    if isinstance(log, Mapping):
        return open_mapping(log, reading)
    if hasattr(log, "iloc") or type(log).__module__.startswith("polars"):
        return open_frame(log, reading)
    if callable(getattr(log, "columns", None)):
        return open_mapping(log.columns(), reading)
    raise LoopmarkError(
        f"A log is a path, a pandas or Polars frame, or a dict of arrays, not a {type(log).__name__}."
    )


def _open_file(path: Path, reading: Reading) -> Table:
    if (path / "metadata.yaml").is_file():
        return open_bag(path)
    if str(path) == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
        raise LoopmarkError(f"{path} is a stream. Save it to a file, or pipe it to `loopmark watch MODEL -`.")
    with open_input(path, "log") as file:
        head = file.read(8)
    if head.startswith((b"MDF     ", b"UnFinMF ")):
        return open_mdf(path, reading)
    if head.startswith(b"TDSm"):
        return open_tdms(path, reading)
    if head.startswith((b"\x89MCAP", b"SQLite f", b"#ROSBAG")):
        return open_bag(path)
    if head.startswith(b"PAR1"):
        return open_parquet(path, reading)
    if head.startswith(b"\xd0\xcf\x11\xe0") or (head.startswith(b"PK\x03\x04") and not _holds_arrays(path)):
        return open_workbook(path, reading)
    version_4 = path.suffix.lower() == ".mat" and b"\0" in head
    if head.startswith((b"PK\x03\x04", b"\x93NUMPY", b"\x89HDF", b"MATLAB 5", b"MATLAB 7")) or version_4:
        return open_archive(path, reading)
    return open_text(str(path), lambda: open_input(path, "log"), reading)


def _holds_arrays(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile as error:
        raise LoopmarkError(f"{path} is damaged or cut short. Save or copy it again.") from error
