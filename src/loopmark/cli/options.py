"""Options that several commands share."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.api.design import Design
    from loopmark.design.compiled import CompiledDesign
    from loopmark.simulation.attacks import Attack

Model = Annotated[Path, Argument(metavar="MODEL", help="The model file.", show_default=False)]
Json = Annotated[bool, Option("--json", help="Print one JSON document instead of a summary.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Report = Annotated[Path | None, Option(help="Write an HTML page here.")]

Interval = Annotated[
    str | None,
    Option(
        "--false-alarm-interval",
        help='The mean time between false alarms, in samples or as "30 days". Default: the model\'s.',
    ),
]
Covariance = Annotated[
    float | None,
    Option("--watermark", help="A watermark of this variance on every input, instead of the model's size."),
]
CostIncrease = Annotated[
    float | None, Option(help="Size the watermark to add this much control cost (0.05 is 5%).")
]
Travel = Annotated[
    float | None, Option(help="The watermark may add this much to each actuator's travel (0.2 is 20%).")
]
Spread = Annotated[
    float | None, Option(help="It may add this much to each measured output's standard deviation.")
]
Boost = Annotated[
    float | None, Option(help="In a challenge it may be this many times its quiet size. 1 is steady.")
]

Test = Annotated[
    str,
    Option(
        help="default; a baseline: wishart (the paper's), chi2, cusum, mewma; or your own, FILE.py:FUNCTION."
    ),
]
Threshold = Annotated[float | None, Option(help="The threshold of your own test. Default: it is calibrated.")]
CalibrationSamples = Annotated[
    float | None, Option(metavar="INTEGER", help="How many healthy samples to calibrate your own test on.")
]
Window = Annotated[
    int | None, Option(help="Samples in a window, for wishart (default 100) and chi2 (default 1).")
]
Alpha = Annotated[
    float | None,
    Option(help="The chance of rejecting a healthy window. Default: window / false-alarm interval."),
]

KeyFile = Annotated[Path | None, Option("--key", help="The key file, from keygen.")]
Nonce = Annotated[str | None, Option(help="The run's nonce: 24 hex digits.")]
FirstSample = Annotated[int, Option(help="The index, in its run, of the log's first sample.")]
InputsAreWatermark = Annotated[
    bool, Option("--inputs-are-watermark", help="The inputs were white noise and nothing else.")
]
Columns = Annotated[str | None, Option(help="Names for all the columns, in order, with commas between.")]
Map = Annotated[
    list[str] | None,
    Option(
        "--map",
        metavar="SIGNAL=COLUMN",
        help="Take a signal, time or manual from this column (a name, or a number from 1). Repeatable.",
    ),
]
IgnoreTime = Annotated[
    bool, Option("--ignore-time", help="Take the rows as consecutive samples, whatever the time column says.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark, where the file leaves it in doubt.")]
DateFormat = Annotated[
    str | None, Option(help="The format of dates, such as '%d/%m/%Y %H:%M:%S', if it is ambiguous.")
]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Missing = Annotated[
    list[str] | None,
    Option(metavar="TEXT", help="A word or number that stands for no value, or * for any word. Repeatable."),
]
Good = Annotated[
    list[str] | None,
    Option(metavar="QUALITY", help="A good quality, in place of the usual ones, or * for any. Repeatable."),
]
TimeZone = Annotated[
    str | None,
    Option(metavar="ZONE", help="The zone of local times, such as Europe/Berlin, for daylight saving."),
]
Automatic = Annotated[
    list[str] | None,
    Option(
        metavar="MODE",
        help="A value of the mode column that means automatic. All others are manual. Repeatable.",
    ),
]

AttackKind = Annotated[
    str | None,
    Option(
        "--attack",
        help="replay, twin (a perfect forgery), steer (one that drags the plant away), creep (the largest "
        "offset that raises no alarm), bias, ramp, scaling, freeze, delay, noise, paper, or "
        "FILE.py:FUNCTION.",
    ),
]
Start = Annotated[int | None, Option(help="The attack's first sample. Default: half-way.")]
End = Annotated[int | None, Option(help="The first sample after the attack. Default: it never ends.")]
Sensors = Annotated[
    str | None,
    Option(help="The attacked sensors, with commas between. Default: all, or for creep the first."),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="A setting of the attack: size, lag, alpha, initial_state, process, measurement. Repeatable.",
    ),
]
Plant = Annotated[Path | None, Option(help="A model file for the true plant, if it differs from MODEL.")]
Gain = Annotated[str, Option(help="The true actuators' gain, as a factor: one, or one for each input.")]
StudentT = Annotated[float | None, Option(help="Heavy-tailed noise with this many degrees of freedom.")]

Recovery = Annotated[
    bool | None,
    Option(
        "--recovery/--no-recovery",
        help="Whether the loop recovers. Default: if MODEL has [recovery].",
        show_default=False,
    ),
]

Threads = Annotated[int | None, Option(help="Local threads. Default: one for each core.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler's address, to use its workers instead.")]


def load_public_design(
    model: Path, interval: str | None = None, recovery: bool | None = None, **sizes: float | None
) -> "Design":
    """`sizes` are keys of [watermark]."""
    from loopmark.api.design import load
    from loopmark.cli.console import announce_compiling

    announce_compiling()
    watermark = {key: value for key, value in sizes.items() if value is not None}
    tables: dict[str, Any] = {"watermark": watermark} if watermark else {}
    if interval is not None:
        tables["detector"] = {"false_alarm_interval": interval}
    if recovery:
        tables["recovery"] = {}
    return load(model, **tables)


def load_design(model: Path, *settings: Any, **sizes: Any) -> "CompiledDesign":
    from loopmark.api.design import unwrap

    return unwrap(load_public_design(model, *settings, **sizes))


def load_running_design(model: Path, interval: str | None) -> "Design":
    """For a loop that has its watermark already. Another interval must not change or refuse it."""
    from loopmark.api.design import load
    from loopmark.api.proposal import table_of
    from loopmark.model.file import read_model

    if interval is None or not ((shaping := read_model(model).shaping).delay or shaping.budget):
        return load_public_design(model, interval)
    given = load_design(model).watermark
    watermark = table_of(given) | {"protect": None} | ({} if given.order else {"shape": "white"})
    return load(model, watermark=watermark, detector={"false_alarm_interval": interval})


def names(text: str | None) -> list[str] | None:
    """A list with commas between. A name that holds a comma goes in double quotes."""
    return (
        None
        if text is None
        else [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    )


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise LoopmarkError(f"{flag} {item} needs the form NAME=VALUE.")
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items or ())}


def numbers(flag: str, text: str) -> Any:
    """A number, a list with commas between, or a matrix in brackets."""
    from loopmark.model.file import parse_toml

    try:
        return (
            parse_toml(f"x = {text}")["x"]
            if text.startswith("[")
            else [float(x) for x in text.split(",")]
            if "," in text
            else float(text)
        )
    except ValueError:
        raise LoopmarkError(f"{flag} takes a number, or numbers with commas between, not {text!r}.") from None


def make_attack(
    kind: str | None,
    samples: int,
    start: int | None,
    end: int | None,
    sensors: str | None,
    settings: list[str] | None,
) -> "Attack | None":
    from loopmark.cli.attack_file import load_attack
    from loopmark.errors import suggest
    from loopmark.simulation.attacks import SETTINGS, Attack

    if kind is None:
        if (start, end, sensors) != (None, None, None) or settings:
            raise LoopmarkError(
                "--start, --end, --sensors and --set describe an attack. Name one with --attack."
            )
        return None
    values = {name: numbers(f"--set {name}", value) for name, value in pairs("--set", settings).items()}
    for name in values:
        if name not in SETTINGS:
            raise LoopmarkError(f"An attack has no setting {name!r}. {suggest(name, list(SETTINGS))}")
    action = load_attack(kind) if ".py:" in kind else kind
    return Attack(
        action, start=samples // 2 if start is None else start, end=end, sensors=names(sensors), **values
    )
