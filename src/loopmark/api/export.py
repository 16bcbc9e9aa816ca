"""Exporting a design."""

from pathlib import Path

from loopmark.api.design import Design, unwrap
from loopmark.export.c import write_library
from loopmark.export.fmu import write_fmu
from loopmark.files import PathLike


def export_c(
    design: Design | PathLike, folder: PathLike, *, prefix: str = "loopmark", precision: str = "double"
) -> list[Path]:
    """Write `<prefix>.h`, `<prefix>.c` and `example/main.c` in `folder`, and return their paths.

    `precision` is "double" or "float". No key is written: the library takes it at run time.

    >>> [path.name for path in loopmark.export_c(design, "firmware", prefix="lane")]
    ['lane.h', 'lane.c', 'main.c']
    """
    return write_library(unwrap(design), folder, prefix, precision)


def export_fmu(design: Design | PathLike, path: PathLike, *, binary: bool = True) -> Path:
    """Write an FMI 2.0 co-simulation unit, with a binary for this machine if it has a C compiler.

    No key is written: the unit takes it at run time, or draws one.

    >>> loopmark.export_fmu(design, "lane.fmu", binary=False).name
    'lane.fmu'
    """
    write_fmu(unwrap(design), path, binary)
    return Path(path)
