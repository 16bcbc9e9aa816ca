"""loopmark detect"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from loopmark.cli import console, options
from loopmark.errors import LoopmarkError

if TYPE_CHECKING:
    from loopmark.api.design import Design
    from loopmark.runtime.scan import Detection

_LISTED = 20


def detect(
    model: options.Model,
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="One log or many.", show_default=False)],
    report: options.Report = None,
    strict: Annotated[bool, Option("--strict", help="Exit 3 if the verdict is inconclusive.")] = False,
    test: options.Test = "default",
    window: options.Window = None,
    alpha: options.Alpha = None,
    calibrate: Annotated[
        Path | None,
        Option(metavar="HEALTHY_LOG", help="Take the threshold of wishart, chi2 or your own test from it."),
    ] = None,
    threshold: options.Threshold = None,
    calibration_samples: options.CalibrationSamples = None,
    interval: options.Interval = None,
    key: options.KeyFile = None,
    nonce: options.Nonce = None,
    first_sample: options.FirstSample = 0,
    inputs_are_watermark: options.InputsAreWatermark = False,
    columns: options.Columns = None,
    mapping: options.Map = None,
    ignore_time: options.IgnoreTime = False,
    decimal: options.Decimal = None,
    date_format: options.DateFormat = None,
    time_zone: options.TimeZone = None,
    sheet: options.Sheet = None,
    missing: options.Missing = None,
    good: options.Good = None,
    automatic: options.Automatic = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> int:
    """Check logs for forged sensors. Exits 1 if there is an alarm.

    Each baseline is tuned to the model's false-alarm interval. wishart tests the residual and the watermark
    together, and chi2 the residual's energy, both on windows that do not overlap. To calibrate them, the
    healthy log needs at least 1/alpha - 1 windows. cusum looks for 1.5 times that energy, and mewma
    averages the residual with a weight of 0.2.

    With many logs, one that cannot be read does not stop the rest, but the exit status is 2.
    """
    from loopmark.api.detect import detect as check
    from loopmark.cli.user_file import file_of, load_test
    from loopmark.runtime.checker import prepare

    console.check_output(report, model, calibrate, key, file_of(test), *logs)
    chosen = load_test(test, window, alpha, threshold, calibration_samples)
    if test == "default":
        prepare()
    design = options.load_running_design(model, interval)
    settings: dict[str, Any] = {"test": chosen, "window": window, "alpha": alpha, "calibrate": calibrate}
    settings |= {
        "key": key,
        "nonce": nonce,
        "first_sample": first_sample,
        "inputs_are_watermark": inputs_are_watermark,
    }
    settings |= {
        "columns": options.names(columns),
        "mapping": options.pairs("--map", mapping),
        "ignore_time": ignore_time,
    }
    settings |= {"decimal": decimal, "date_format": date_format, "time_zone": time_zone, "sheet": sheet}
    settings |= {"missing": missing or (), "good": good or (), "automatic": automatic or ()}
    if len(logs) > 1 or scheduler:
        if report or key:
            raise LoopmarkError(
                "--report and --key go with one log, checked locally. Run detect once for each."
            )
        return _many(design, logs, settings, threads, scheduler, as_json, strict)
    result = check(design, logs[0], report=report, **settings)
    if as_json:
        console.emit(result.as_dict())
    else:
        _summarise(result)
    for note in result.notes:
        console.warn(note)
    if report and not as_json:
        console.say(f"Wrote {report}.")
    return _status([result], strict)


def _status(results: list["Detection"], strict: bool) -> int:
    verdicts = {result.verdict for result in results}
    if "alarm" in verdicts:
        return console.ALARM
    return console.INCONCLUSIVE if strict and "inconclusive" in verdicts else 0


def _summarise(result: "Detection") -> None:
    from loopmark.report import wording

    console.say(wording.verdict(result))
    proved = [
        ("" if index else name, "" if index else proof, "" if index else wrong, line)
        for name, proof, wrong, lines in wording.proofs(result)
        for index, line in enumerate(lines or [""])
    ]
    if proved:
        heading = (
            "sensor",
            "proved live",
            "largest undetected error",
            "samples not proved" * any(row[3] for row in proved),
        )
        console.table([heading, *proved])
    for line in wording.loudness(result.loud_share):
        console.say(line)
    if result.windows is not None:
        console.say(
            f"The {result.test} test rejected {result.rejected:,} of "
            f"{wording.plural(result.windows, 'window')}."
        )
    if result.alarms:
        console.say("")
        rows = [
            (
                each.kind,
                f"{each.start:,} to {each.end:,}",
                each.time or "",
                ", ".join(each.sensors),
                each.cause or "",
            )
            for each in result.alarms
        ]
        shown = [j for j in range(5) if any(row[j] for row in rows)]
        titles = ("kind", "samples", "from", "sensors", "cause")
        console.table([[row[j] for j in shown] for row in (titles, *rows[:_LISTED])])
        if len(rows) > _LISTED:
            console.say(f"  and {len(rows) - _LISTED:,} more; --json lists them all.")
        for kind in dict.fromkeys(alarm.kind for alarm in result.alarms):
            console.say(f"{kind}: {wording.MEANINGS[kind]}.")


def _check_one(design: "Design", settings: dict[str, Any], log: Path) -> "Detection | str":
    from loopmark.api.detect import detect as check

    try:
        return check(design, log, **settings)
    except Exception as error:  # one bad log must not stop the rest
        return console.explain(error)


def _many(
    design: "Design",
    logs: list[Path],
    settings: dict[str, Any],
    threads: int | None,
    scheduler: str | None,
    as_json: bool,
    strict: bool,
) -> int:
    from loopmark.api.design import unwrap
    from loopmark.report.wording import verdict
    from loopmark.runtime.scan import with_repeats
    from loopmark.workers import on_cluster, on_threads

    if isinstance(settings["test"], str):
        unwrap(design).detector(settings["test"], settings["window"], settings["alpha"])
    elif threads is None:
        threads = 1  # the user's function need not be safe on several
    work = partial(
        _check_one,
        design,
        settings | {"calibrate": settings["calibrate"] and settings["calibrate"].absolute()},
    )
    paths = [log.absolute() for log in logs]
    found: dict[Path, Any] = {}
    with console.progress_bar("Checking the logs") as advance:
        for path, result in (
            on_cluster(work, paths, scheduler) if scheduler else on_threads(work, paths, threads)
        ):
            found[path] = result
            advance(len(found) / len(paths))
    read = {path: result for path in paths if not isinstance(result := found[path], str)}
    shown = {log.absolute(): str(log) for log in logs}
    found |= zip(read, with_repeats([shown[path] for path in read], list(read.values())), strict=True)
    results = [(log, found[log.absolute()]) for log in logs]
    for log, result in results:
        if isinstance(result, str):
            console.say(f"error: {log} was NOT checked: {result}", error=True)
            continue
        if not as_json:
            console.say(f"{log}: {verdict(result)}")
        for note in result.notes:
            console.warn(f"{log}: {note}")
    if as_json:
        entries = [
            {"log": str(log)} | ({"error": result} if isinstance(result, str) else result.as_dict())
            for log, result in results
        ]
        console.emit({"logs": entries} if len(entries) > 1 else entries[0])
    checked = [result for _, result in results if not isinstance(result, str)]
    return console.FAILURE if len(checked) < len(results) else _status(checked, strict)
