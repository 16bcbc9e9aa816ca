"""loopmark watch"""

import hashlib
import operator
import os
import signal
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from loopmark.cli import console, options
from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.monitoring.watcher import Route, Watcher


def watch(
    model: options.Model,
    source: Annotated[
        str,
        Argument(
            metavar="SOURCE",
            help="- for standard input, or mqtt[s]://HOST[:PORT]/TOPIC; + and # match many loops.",
        ),
    ],
    key: options.KeyFile = None,
    loops: Annotated[
        list[str] | None,
        Option(
            "--loop",
            metavar="TOPIC=MODEL[,KEY]",
            help="More topics, with their own model and key. Repeatable.",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        Option(help="The file that remembers runs across restarts. For MQTT there is one by default."),
    ] = None,
    accept: Annotated[
        list[str] | None,
        Option(
            metavar="TOPIC",
            help="At the start, take the saved responses of these loops as normal, which ends `changed`. "
            "# is every loop. While watch runs, the signal USR1 does that for every loop.",
        ),
    ] = None,
    silence: Annotated[
        float | None,
        Option(min=0.01, help="Seconds without a sample that count as silence. Default: 5, or 20 samples."),
    ] = None,
    event_topic: Annotated[
        str, Option(help="Events also go to this topic, followed by the loop's.")
    ] = "loopmark/events",
    ca_file: Annotated[
        Path | None, Option(help="The authority behind the broker's certificate. Default: the system's.")
    ] = None,
    certificate: Annotated[
        Path | None, Option(help="A PEM file with the monitor's own certificate and private key.")
    ] = None,
    protocol: Annotated[
        str, Option(help="The MQTT version: 5, 3.1.1, or auto for the newest that the broker speaks.")
    ] = "auto",
    metrics_port: Annotated[
        int | None, Option(min=0, max=65535, help="Serve Prometheus metrics on this port.")
    ] = None,
    metrics_host: Annotated[str, Option(help="The address to serve them on.")] = "127.0.0.1",
    interval: options.Interval = None,
    nonce: options.Nonce = None,
    first_sample: options.FirstSample = 0,
    inputs_are_watermark: options.InputsAreWatermark = False,
    columns: options.Columns = None,
    mapping: options.Map = None,
    ignore_time: options.IgnoreTime = False,
    decimal: options.Decimal = None,
    missing: options.Missing = None,
    as_json: Annotated[bool, Option("--json", hidden=True)] = False,
) -> int:
    """Monitor running loops, and print events as JSON Lines. Exits 1 if there was an alarm.

    The broker's credentials come from LOOPMARK_MQTT_USERNAME, and LOOPMARK_MQTT_PASSWORD or
    LOOPMARK_MQTT_PASSWORD_FILE.
    """
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    accepting = list(accept or ())
    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, lambda *_: accepting.append("#"))
    from loopmark.monitoring import from_mqtt, from_stdin, metrics
    from loopmark.monitoring.broker import Broker, check_topic
    from loopmark.monitoring.connection import Dialer
    from loopmark.monitoring.store import Store
    from loopmark.monitoring.watcher import Watcher
    from loopmark.runtime.source import LogOptions

    if source != "-" and "://" not in source:
        raise LoopmarkError(
            f"watch reads - (standard input) or a broker. For a file: loopmark detect {model} {source}"
        )
    broker = None if source == "-" else Broker.parse(source)
    if broker and not key:
        raise LoopmarkError(
            "Telemetry holds no watermark, so the monitor needs the loop's key. Give --key FILE."
        )
    if accept and not (broker or state):
        raise LoopmarkError("--accept takes what an earlier watch learned. Give that one's --state FILE.")
    if loops and not broker:
        raise LoopmarkError("--loop names topics, so it needs a broker as the source.")
    routes = _routes(broker.topic if broker else from_stdin.NAME, model, key, loops, interval)
    with ExitStack() as stack:
        store = Store(state or (_default_state(source) if broker else None))
        stack.callback(store.close)
        subscription = broker and from_mqtt.Subscription(
            Dialer(broker, store.name, ca_file, certificate, protocol, lasting=True),
            check_topic(event_topic, wildcards=False),
            console.emit,
        )

        def emit(event: dict[str, Any]) -> None:
            console.emit(event)
            if subscription:
                subscription.publish(event)

        watcher = Watcher(routes, store, emit, silence, subscription.matches if subscription else operator.eq)
        watcher.accepting = accepting
        if metrics_port is not None:
            metrics.serve_metrics(watcher, metrics_host, metrics_port)
        if subscription:
            stack.callback(subscription.close)
            subscription.watch(watcher, stop)
        else:
            places = dict(options.pairs("--map", mapping))
            reading = LogOptions(
                routes[0].key,
                nonce,
                first_sample,
                inputs_are_watermark,
                options.names(columns),
                places,
                ignore_time,
                decimal,
                missing=missing or (),
            )
            from_stdin.watch_stdin(watcher, reading, stop)
        totals = watcher.finish(**({"unpublished": subscription.unpublished} if subscription else {}))
    return _status(watcher, totals)


def _status(watcher: "Watcher", totals: dict[str, int]) -> int:
    """An alarm comes first. Without one, 0 must mean that something was checked and saved."""
    from loopmark.detection.test import KINDS

    if any(totals[kind] for kind in KINDS):
        return console.ALARM
    if totals["unchecked"]:
        raise LoopmarkError(
            "The commands did not carry the watermark, so the sensors were not checked. Check the key and "
            "the model."
        )
    if not any(watched.checked > 0 for watched in watcher.watched.values()):
        sources = ", ".join(route.pattern for route in watcher.routes)
        cure = (
            f"{totals['malformed']:,} messages were malformed: check the model's signals."
            if totals["malformed"]
            else "Check that the loop sends there, and that a broker's access rules allow both ends."
        )
        raise LoopmarkError(f"Nothing was checked: no usable sample came on {sources}. {cure}")
    if watcher.store.fault:
        raise LoopmarkError(watcher.unsaved())
    return 0


def _routes(
    topic: str, model: Path, key: Path | None, loops: list[str] | None, interval: str | None
) -> list["Route"]:
    """The --loop topics come first, so that they can be exceptions to a wildcard in the address."""
    from loopmark.api.design import unwrap
    from loopmark.monitoring.broker import check_topic
    from loopmark.monitoring.watcher import Route
    from loopmark.watermark.keys import Key

    wanted = {pattern: files.partition(",")[::2] for pattern, files in options.pairs("--loop", loops).items()}
    wanted.setdefault(topic, (str(model), ""))
    paths = dict.fromkeys(path for path, _ in wanted.values())
    designs = {path: unwrap(options.load_running_design(Path(path), interval)) for path in paths}
    for note in (note for design in designs.values() for note in design.notes):
        console.warn(note)
    return [
        Route(
            check_topic(pattern, wildcards=True),
            designs[path],
            Key.load(secret) if (secret := own_key or key) else None,
        )
        for pattern, (path, own_key) in wanted.items()
    ]


def _default_state(source: str) -> Path:
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "loopmark"
    return folder / f"watch-{hashlib.sha256(source.encode()).hexdigest()[:16]}.sqlite"
