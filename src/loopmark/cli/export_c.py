"""loopmark export-c"""

from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console, options


def export_c(
    model: options.Model,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")],
    prefix: Annotated[str, Option(help="Begins every file name and symbol.")] = "loopmark",
    precision: Annotated[str, Option(help="double or float.")] = "double",
    as_json: options.Json = False,
) -> None:
    """Write the watermark, observer, controller and detector as a C99 library."""
    from loopmark.export.c import write_library

    design = options.load_design(model)
    files = write_library(design, output, prefix, precision)
    for note in design.notes:
        console.warn(note)
    if as_json:
        console.emit({"files": [str(path) for path in files], "prefix": prefix, "precision": precision})
    else:
        console.say("\n".join(f"Wrote {path}" for path in files))
        console.say(
            f"Try it: cc -std=c99 -O2 -I{output} {output}/*.c {files[-1]} -lm -o example && ./example"
        )
