"""loopmark excite"""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from loopmark.cli import console, opcua, options
from loopmark.errors import LoopmarkError


def excite(
    server: opcua.Server,
    size: Annotated[str, Option(help="The noise's standard deviation, in the units of --limit.")],
    limit: Annotated[str, Option(help=opcua.LIMIT)],
    dt: Annotated[float, Option(help="The sample time in seconds: three of the PLC's scans or more.")],
    output: Annotated[Path, Option("--output", "-o", metavar="LOG", help="The log to write.")],
    tags: opcua.Tags = None,
    scales: opcua.Scales = None,
    samples: Annotated[int, Option(min=1, max=10**7, help="How many to take.")] = 1000,
    measured_inputs: Annotated[
        str | None, Option(help="Signals that act on the plant and have no bias, with commas between.")
    ] = None,
    dry_run: opcua.DryRun = False,
    timestamps: opcua.Timestamps = "source",
    trust: opcua.Trust = None,
    certificate: opcua.Certificate = None,
    unencrypted: opcua.Unencrypted = False,
    write_only: opcua.WriteOnly = False,
    timeout: opcua.Timeout = opcua.TIMEOUT,
    as_json: options.Json = False,
) -> None:
    """Write white noise to a PLC's bias tags, and save a log that `identify` takes.

    Credentials come from LOOPMARK_OPCUA_USERNAME, and LOOPMARK_OPCUA_PASSWORD or
    LOOPMARK_OPCUA_PASSWORD_FILE.
    """
    opcua.require()
    from loopmark.plc.excitation import Experiment
    from loopmark.plc.opcua.address import Address
    from loopmark.plc.wiring import positive, wire_tags, with_tag_options

    console.check_output(output)
    console.announce_compiling()
    address = Address.parse(server, trust, certificate, unencrypted, timeout)
    measured = options.names(measured_inputs)
    limits = options.numbers("--limit", limit)
    wiring = wire_tags(address, opcua.tags(tags), measured or [], dt, limits, timestamps)
    wiring = with_tag_options(wiring, opcua.scales(scales), write_only)
    sizes = positive("--size", options.numbers("--size", size), list(wiring.limits))
    experiment = Experiment(wiring, sizes, samples, output)
    for note in wiring.cautions(experiment.spreads):
        console.warn(note)
    if dry_run:
        found = opcua.rehearse([experiment.sampler])
        if as_json:
            return console.emit(found)
        opcua.show(found["tags"], "signal")
        return console.say(found["message"])
    with console.progress_bar(f"Exciting for {samples * dt:,.0f} s", logged=True) as advance:
        finished = experiment.run(advance, console.warn)
    taken, usable, notes = experiment.taken, experiment.usable, experiment.doubts()
    for note in notes:
        console.warn(note)
    kept = f"{output} has {taken:,} samples, {usable:,} of them complete. The bias is 0 again."
    if not finished:
        raise LoopmarkError(f"Interrupted. {kept if taken else 'No sample was taken.'}")
    if mismatches := experiment.mismatches():
        raise LoopmarkError(f"{kept} No usable model can come of that log. {' '.join(mismatches)}")
    if usable < taken / 2:
        raise LoopmarkError(f"{kept} That is too few to identify the plant from: the notes above say why.")
    if as_json:
        faults = dict(experiment.faults)
        return console.emit(
            {"log": str(output), "samples": taken, "usable": usable, **faults, "notes": notes}
        )
    command = ["loopmark", "identify", str(output), "--inputs", ",".join(wiring.inputs)]
    command += [
        "--outputs",
        ",".join(wiring.outputs),
        *["--measured-inputs", measured_inputs or ""] * bool(measured),
    ]
    return console.say(f"{kept}\nNext: {shlex.join(command)} --dt {dt!r} -o model.toml")
