"""loopmark watch"""

import operator
import signal
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from loopmark.cli import console, monitoring, options
from loopmark.cli.waiting import line
from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.monitoring.watcher import Route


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
    accept: monitoring.Accept = None,
    silence: monitoring.Silence = None,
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
    metrics_port: monitoring.MetricsPort = None,
    metrics_host: monitoring.MetricsHost = "127.0.0.1",
    interval: options.Interval = None,
    nonce: options.Nonce = None,
    first_sample: options.FirstSample = 0,
    inputs_are_watermark: options.InputsAreWatermark = False,
    columns: options.Columns = None,
    mapping: options.Map = None,
    ignore_time: options.IgnoreTime = False,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    time_zone: options.TimeZone = None,
    missing: options.Missing = None,
    good: options.Good = None,
    automatic: options.Automatic = None,
    as_json: Annotated[bool, Option("--json", hidden=True)] = False,
) -> int:
    """Monitor running loops, and print events as JSON Lines. Exits 1 if there was an alarm.

    The broker's credentials come from LOOPMARK_MQTT_USERNAME, and LOOPMARK_MQTT_PASSWORD or
    LOOPMARK_MQTT_PASSWORD_FILE.

    Standard input is a log, or telemetry with one message a line. It has no state file unless you give
    --state. For MQTT, the default one is in $XDG_STATE_HOME/loopmark, or ~/.local/state/loopmark. One
    monitor takes up to 1,000 loops, and refuses a shared subscription.

    It exits with 2 if it cannot connect at first, and after that it reconnects for ever. After a kill it
    loses no message, but may repeat the last two seconds of events. After an upgrade it keeps its alarms
    and learning, and gathers its evidence again. Meanwhile spoofed stays on for at least the usual time of
    a proof, and anomaly for 200 samples.
    """
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    accepting = monitoring.accepting(accept)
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
        store = Store(state or (monitoring.default_state("watch", source) if broker else None))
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
        line.stop()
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
                date_format,
                missing=missing or (),
                good=good or (),
                time_zone=time_zone,
                automatic=automatic or (),
            )
            from_stdin.watch_stdin(watcher, reading, stop)
        totals = watcher.finish(**({"unpublished": subscription.unpublished} if subscription else {}))
    if_nothing = (
        f"{totals['malformed']:,} messages were malformed: check the model's signals."
        if totals["malformed"]
        else "Check that the loop sends there, and that a broker's access rules allow both ends."
    )
    return monitoring.exit_status(watcher, totals, "Check the key and the model.", if_nothing)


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
