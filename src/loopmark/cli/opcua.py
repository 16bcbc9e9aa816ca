"""What the commands that talk to a PLC share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from loopmark.cli import options
from loopmark.errors import LoopmarkError, import_extra

if TYPE_CHECKING:
    from loopmark.plc.sampler import Sampler

Server = Annotated[str, Argument(metavar="SERVER", help="opc.tcp://HOST[:PORT]", show_default=False)]
Tags = Annotated[
    list[str] | None,
    Option(
        "--tag",
        metavar="SIGNAL=NODE",
        help="The node id or /path of an output, an input, an input's bias e_INPUT, or of heartbeat, manual, "
        "alarm or verified. Repeatable.",
    ),
]
Scales = Annotated[
    list[str] | None,
    Option(
        "--scale",
        metavar="SIGNAL=A,B,C,D",
        help="The tag's values A and B stand for C and D, as in valve=0,27648,0,100. Repeatable.",
    ),
]
LIMIT = (
    "No bias goes past plus or minus this, in its input's units after any --scale: one number, or one for "
    "each input with commas between."
)
Timeout = Annotated[float, Option(metavar="SECONDS", help="How long to wait for the answer to a request.")]
TIMEOUT = 3.0  # as in `Address`, which is not imported until a command needs it
WriteOnly = Annotated[
    bool, Option("--allow-write-only", help="Allow a bias tag that cannot be read, and so cannot be checked.")
]
Trust = Annotated[
    str | None,
    Option(
        metavar="FILE|sha256:HEX",
        help="Sign and encrypt, with a server that has this certificate or fingerprint, or is signed by it.",
    ),
]
Certificate = Annotated[
    Path | None,
    Option(help="A PEM file with our own certificate and private key. Default: one that loopmark makes."),
]
Unencrypted = Annotated[
    bool, Option("--allow-unencrypted", help="Allow an unencrypted server that is not on loopback.")
]
Timestamps = Annotated[
    str, Option(help="Which timestamp tells that a value is stale: source, server or none.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Check the server and every tag, and write nothing.")]


def require() -> None:
    import_extra("asyncua", "opcua")


def tags(items: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items or ():
        signal, _, node = (part.strip() for part in item.partition("="))
        if not signal or not node or (signal in ("ns", "nsu") and ";" in node and node[0] != "n"):
            raise LoopmarkError(f"--tag {item} needs the form SIGNAL=NODE, as in 'level=ns=2;s=Tank.Level'.")
        if found.setdefault(signal, node) != node:
            raise LoopmarkError(f"--tag gives {signal} two nodes. Remove one.")
    return found


def scales(items: list[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in items or ():
        signal, _, text = (part.strip() for part in item.partition("="))
        if not signal or not text:
            raise LoopmarkError(f"--scale {item} needs the form SIGNAL=A,B,C,D, as in valve=0,27648,0,100.")
        if signal in found:
            raise LoopmarkError(f"--scale gives {signal} two scales. Remove one.")
        found[signal] = options.numbers("--scale", text)
    return found


def rehearse(samplers: list["Sampler"]) -> dict[str, Any]:
    """What a dry run finds."""
    from loopmark.plc.link import Link
    from loopmark.plc.sampler import ON_TIME, SLOW

    trip = Link(samplers).rehearse()
    tightest = min(samplers, key=lambda each: each.wiring.dt / each.binding.requests())
    requests, allowed = tightest.binding.requests(), ON_TIME * tightest.wiring.dt
    found = [
        {"loop": each.wiring.name, "signal": signal, "written": signal in each.wiring.written}
        | node.as_dict()
        for each in samplers
        for signal, node in each.binding.nodes.items()
    ]
    verdict = (
        "That is quick enough."
        if requests * trip < allowed
        else f"{SLOW} Each sample needs {requests} within {1e3 * allowed:.0f} ms."
    )
    message = (
        f"Every tag passed, and nothing was written. A request took up to {1e3 * trip:.1f} ms. {verdict}"
    )
    return {"tags": found, "round_trip": trip, "requests": requests, "message": message}


def show(tags: list[dict[str, Any]], first: str) -> None:
    from loopmark.cli import console

    def value(tag: dict[str, Any]) -> str:
        number = f"{tag['value']:.6g}" if isinstance(tag["value"], float) else str(tag["value"])
        return number if tag["quality"] == "Good" else tag["quality"]

    rows = [[tag[first], tag["node"], tag["type"], tag["access"], value(tag)] for tag in tags]
    console.table([[first.title(), "Node", "Type", "Access", "Value"], *rows])
