"""loopmark export-fmu"""

from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console, options


def export_fmu(
    model: options.Model,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.fmu", help="The file to write.")],
    binary: Annotated[bool, Option(help="Build a binary for this machine, if it has a C compiler.")] = True,
    as_json: options.Json = False,
) -> None:
    """Write the exported C as an FMI 2.0 co-simulation unit, for Simulink, Modelica and test rigs."""
    from loopmark.export.fmu import write_fmu

    console.check_output(output, model)
    design = options.load_design(model)
    files = write_fmu(design, output, binary)
    for note in design.notes:
        console.warn(note)
    if as_json:
        console.emit({"fmu": str(output), "files": files})
    else:
        console.say(f"Wrote {output}, with {', '.join(files)}.\nRun it in steps of {design.dt:g} s.")
