"""loopmark protect"""

import functools
import operator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from loopmark.cli import console, monitoring, opcua, options
from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.plc.loops_file import LoopEntry
    from loopmark.plc.protection import Assignment


def protect(
    model: Annotated[Path | None, Argument(metavar="MODEL", help="The model file.")] = None,
    server: Annotated[str | None, Argument(metavar="SERVER", help="opc.tcp://HOST[:PORT]")] = None,
    tags: opcua.Tags = None,
    scales: opcua.Scales = None,
    limit: Annotated[str | None, Option(help=opcua.LIMIT)] = None,
    name: Annotated[str | None, Option(help="The loop's name in events. Default: the model file's.")] = None,
    log: Annotated[Path | None, Option(help="Add each sample to this CSV file, for `detect`.")] = None,
    loops: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file that lists many loops, in place of the above.")
    ] = None,
    dry_run: opcua.DryRun = False,
    timestamps: opcua.Timestamps = "source",
    trust: opcua.Trust = None,
    certificate: opcua.Certificate = None,
    unencrypted: opcua.Unencrypted = False,
    write_only: opcua.WriteOnly = False,
    timeout: opcua.Timeout = opcua.TIMEOUT,
    state: Annotated[
        Path | None, Option(help="The file that keeps what was learned across restarts. There is a default.")
    ] = None,
    accept: monitoring.Accept = None,
    silence: monitoring.Silence = None,
    metrics_port: monitoring.MetricsPort = None,
    metrics_host: monitoring.MetricsHost = "127.0.0.1",
    interval: options.Interval = None,
    as_json: Annotated[bool, Option("--json", hidden=True)] = False,
) -> int:
    """Watermark and check a PLC's loops until stopped, and print events. Exits 1 if there was an alarm.

    Credentials come from LOOPMARK_OPCUA_USERNAME, and LOOPMARK_OPCUA_PASSWORD or
    LOOPMARK_OPCUA_PASSWORD_FILE.

    It exits with 2 if it cannot connect at first, and after that it reconnects for ever. Each process draws
    its own key and never stores it. The file from --log can be moved away at any time to begin a new one.
    If there is a manual tag, check that log with detect --map manual=manual.
    """
    accepting = monitoring.accepting(accept)
    opcua.require()
    from loopmark.monitoring import metrics
    from loopmark.monitoring.store import Store
    from loopmark.monitoring.watcher import Watcher
    from loopmark.plc import protection
    from loopmark.plc.loops_file import LoopEntry, read_loops

    if loops and (model or tags or scales or limit or name or log):
        raise LoopmarkError(
            "With --loops, each loop's model, server, tags, scales, limit and log go in that file."
        )
    if loops:
        entries = read_loops(loops)
    elif model and server and limit is not None:
        given = {"tags": opcua.tags(tags), "limit": options.numbers("--limit", limit), "log": log}
        entries = [
            LoopEntry(
                name=name or model.stem, model=model, server=server, scale=opcua.scales(scales), **given
            )
        ]
    else:
        raise LoopmarkError("Give MODEL, SERVER, a --tag for each signal and --limit. Or give --loops FILE.")
    assignments = _assign(entries, interval, timestamps, trust, certificate, unencrypted, write_only, timeout)
    for note in dict.fromkeys(note for each in assignments for note in each.cautions()):
        console.warn(note)
    if dry_run:
        console.emit({"event": "dry_run", **opcua.rehearse([each.sampler() for each in assignments])})
        return 0
    first = assignments[0].wiring
    source = (
        str(loops.resolve())
        if loops
        else " ".join([str(first.address), *(first.tags[each] for each in first.biases)])
    )
    with closing(Store(state or monitoring.default_state("protect", source))) as store:
        watcher = Watcher([each.route for each in assignments], store, console.emit, silence, operator.eq)
        watcher.accepting = accepting
        if metrics_port is not None:
            metrics.serve_metrics(watcher, metrics_host, metrics_port)
        totals = protection.protect(assignments, watcher)
    return monitoring.exit_status(watcher, totals, protection.UNMARKED, "The events above say why.")


def _assign(
    entries: list["LoopEntry"],
    interval: str | None,
    timestamps: str,
    trust: str | None,
    certificate: Path | None,
    unencrypted: bool,
    write_only: bool,
    timeout: float,
) -> list["Assignment"]:
    from loopmark.plc.opcua.address import Address
    from loopmark.plc.protection import Assignment
    from loopmark.plc.wiring import wire_design, with_tag_options

    load, found = functools.cache(lambda path: options.load_design(path, interval)), []
    for loop in entries:
        try:
            patience = timeout if loop.timeout is None else loop.timeout
            address = Address.parse(
                loop.server, loop.trust or trust, certificate, unencrypted, patience, loop.session
            )
            design, stamps = load(loop.model), loop.timestamps or timestamps
            wiring = wire_design(loop.name, design, address, loop.tags, loop.limit, stamps)
            wiring = with_tag_options(wiring, loop.scale, write_only)
        except LoopmarkError as error:
            raise LoopmarkError(f"{loop.name}: {error}" if len(entries) > 1 else str(error)) from error
        found.append(Assignment(design, wiring, loop.log))
    return found
