"""Opening a log. Its first bytes decide the format, not its name."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.files import open_input
from loopmark.logs.columnar import open_archive, open_object, open_parquet
from loopmark.logs.sheets import open_workbook
from loopmark.logs.table import Reading, Table
from loopmark.logs.text import open_text


def open_log(log: Any, reading: Reading) -> Table:
    if reading.decimal not in (None, ".", ","):
        raise LoopmarkError(f"The decimal mark is . or , and cannot be {reading.decimal!r}.")
    table = (
        _open_file(Path(log), reading) if isinstance(log, str | os.PathLike) else open_object(log, reading)
    )
    return renamed(table, reading)


def renamed(table: Table, reading: Reading) -> Table:
    """The table with the user's names for its columns, if there are any."""
    if reading.names is not None:
        if len(reading.names) != len(table.columns):
            raise LoopmarkError(
                f"{len(reading.names)} column names were given, but {table.source} has "
                f"{len(table.columns)} columns."
            )
        table.columns = [
            replace(column, title=name) for column, name in zip(table.columns, reading.names, strict=True)
        ]
        table.has_header = True
    return table


def _open_file(path: Path, reading: Reading) -> Table:
    if str(path) == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
        raise LoopmarkError(f"{path} is a stream. Save it to a file, or pipe it to `loopmark watch MODEL -`.")
    with open_input(path, "log") as file:
        head = file.read(8)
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
