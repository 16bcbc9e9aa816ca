"""loopmark keygen"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from loopmark.cli import console, options
from loopmark.watermark.keys import Key


def keygen(
    path: Annotated[Path, Argument(metavar="[FILE]", help="Where to write the key.")] = Path("loopmark.key"),
    output: Annotated[Path | None, Option("--output", "-o", help="The same as FILE.")] = None,
    as_json: options.Json = False,
) -> None:
    """Write a new secret key that only you can read. It never replaces a file."""
    Key().save(output or path)
    if as_json:
        console.emit({"key_file": str(output or path)})
    else:
        console.say(
            f"Wrote {output or path}. Whoever has it can forge your sensors, so keep it out of version "
            f"control."
        )
