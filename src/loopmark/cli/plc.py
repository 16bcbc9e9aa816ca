"""loopmark plc"""

from typing import Annotated

from typer import Option

from loopmark.cli import console, opcua


def plc(
    port: Annotated[int, Option(min=0, max=65535, help="The port on 127.0.0.1. 0 takes a free one.")] = 4840,
    lags: Annotated[
        list[float] | None,
        Option("--lag", min=0.01, help="A tank's time constant in seconds. Repeat it for more. Default: 1."),
    ] = None,
    scan: Annotated[float, Option(min=0.001, max=10, help="Seconds between the PLC's scans.")] = 0.023,
    secure: Annotated[bool, Option("--secure", help="Take only signed and encrypted sessions.")] = False,
) -> None:
    """Run a simulated PLC with a tank under PI control, to try excite and protect on.

    Enter starts and stops a replay of the level. It also takes these words: replay, live; manual, auto;
    bad, uncertain, stale, good (the level's quality); lock, unlock (the bias); status.

    If LOOPMARK_OPCUA_USERNAME and LOOPMARK_OPCUA_PASSWORD are set, it demands them.
    """
    opcua.require()
    from loopmark.plc.simulated.server import serve

    console.say("Enter starts and stops a replay of the level. Ctrl-C ends.", error=True)
    serve(lags or [1.0], port, scan, secure, console.emit)
