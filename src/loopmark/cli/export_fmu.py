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
    """Write the exported C as an FMI 2.0 co-simulation unit, for Simulink, Modelica and test rigs.

    A step from time t takes the measurements of t. If the parameter timing is 1, the commands that you then
    read are for the next sample, which suits an importer that steps its units side by side. Your own
    command, set-point and manual flag then act one sample later. If timing is 2, they are for t, which
    suits a script that steps the plant afterwards. The default, 0, chooses 1 if the commands are read
    before the first step.

    The default experiment is 500 samples. For another length, give FMPy the sample time as output_interval,
    or give PyFMI the number of samples as ncp. Steps of up to a tenth of the sample time also work, but
    their jitter can raise anomaly. After a skipped sample the tests pause for 20 samples, and a loop that
    needs every sample can go unstable.

    The unit cannot save and restore its state, because that would repeat the watermark. If the model uses
    one of the unit's variable names, the unit's own gains an underscore.
    """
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
