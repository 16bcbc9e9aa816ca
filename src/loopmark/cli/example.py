"""loopmark example"""

from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console
from loopmark.examples import VEHICLE
from loopmark.files import write_text


def example(
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write it here instead of printing it.")
    ] = None,
) -> None:
    """Give a commented model file to start from."""
    text = VEHICLE.read_text(encoding="utf-8")
    if output is None:
        console.say(text.rstrip())
    else:
        write_text(output, text, replace=False)
        console.say(f"Wrote {output}. Next: loopmark design {output}")
