"""What `watch` and `protect` share: their options, their state file, and their exit status."""

import hashlib
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from loopmark.cli import console
from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.monitoring.watcher import Watcher

Accept = Annotated[
    list[str] | None,
    Option(
        metavar="LOOP",
        help="Accept this loop's saved response and load as normal, which ends `changed` and `implausible`. "
        "Give # for every loop. While it runs, SIGUSR1 does the same for every loop.",
    ),
]
Silence = Annotated[
    float | None,
    Option(min=0.01, help="Seconds without a sample that count as silence. Default: 5, or 20 samples."),
]
MetricsPort = Annotated[int | None, Option(min=0, max=65535, help="Serve Prometheus metrics on this port.")]
MetricsHost = Annotated[str, Option(help="The address to serve them on.")]


def accepting(given: list[str] | None) -> list[str]:
    """The loops whose changes to accept, a list that grows with each USR1."""
    patterns = list(given or ())
    if hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGUSR1, lambda *_: patterns.append("#"))
    return patterns


def default_state(command: str, source: str) -> Path:
    from loopmark.monitoring.access import state_folder

    return state_folder() / f"{command}-{hashlib.sha256(source.encode()).hexdigest()[:16]}.sqlite"


def exit_status(watcher: "Watcher", totals: dict[str, int], if_unmarked: str, if_nothing: str) -> int:
    """An alarm comes first. Without one, 0 must mean that something was checked and saved."""
    from loopmark.detection.test import KINDS

    if any(totals[kind] for kind in KINDS):
        return console.ALARM
    if totals["unchecked"]:
        raise LoopmarkError(
            f"The commands did not carry the watermark, so the sensors were not checked. {if_unmarked}"
        )
    if not any(watched.checked > 0 for watched in watcher.watched.values()):
        sources = ", ".join(route.pattern for route in watcher.routes)
        raise LoopmarkError(f"Nothing was checked: no usable sample came on {sources}. {if_nothing}")
    if watcher.store.fault:
        raise LoopmarkError(watcher.unsaved())
    return 0
