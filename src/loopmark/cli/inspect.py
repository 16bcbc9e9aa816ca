"""loopmark inspect"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from loopmark.cli import console, options


def inspect(
    log: Annotated[Path, Argument(metavar="LOG", help="The file to look at.", show_default=False)],
    model: Annotated[
        Path | None, Option(help="Also show which column each of this model's signals is.")
    ] = None,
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
    as_json: options.Json = False,
) -> None:
    """Show how a log is understood: its format, columns, values and timing."""
    from loopmark.logs.formats import open_log
    from loopmark.logs.inspection import inspect_table
    from loopmark.logs.names import level_column
    from loopmark.logs.selection import MANUAL, find_level, place, select
    from loopmark.model.file import read_model
    from loopmark.runtime.source import LogOptions

    read = read_model(model) if model else None
    plant, places = read and read.plant, options.pairs("--map", mapping)
    expected = plant.outputs + plant.inputs if plant else ()
    settings = LogOptions(
        columns=options.names(columns),
        mapping=places,
        decimal=decimal,
        date_format=date_format,
        sheet=sheet,
        missing=missing or (),
        good=good or (),
        time_zone=time_zone,
        automatic=automatic or (),
    )
    table = open_log(log, replace(settings.reading(expected), lenient=True))
    signals = {}
    if read and plant:
        marked = [plant.inputs[j] for j in plant.actuators]
        chosen = select(table, plant.inputs, plant.outputs, marked, places)
        names = [*expected, *(f"e_{name}" for name in chosen.marked), MANUAL]
        signals = dict(zip(chosen.signals, names, strict=False))
        if (
            level := find_level(table, plant.inputs, plant.outputs, places, read.shaping.boost > 1)
        ) is not None:
            signals[level] = level_column(plant.inputs, plant.outputs)
    elif MANUAL in places:
        table.mode = place(table, MANUAL, places)
    found = inspect_table(
        table,
        places.get("time"),
        plant.dt if plant and not ignore_time else None,
        list(signals),
        missing or (),
    )
    for index, name in signals.items():
        found["columns"][index]["signal"] = name
    if as_json:
        console.emit(found)
        return
    console.say(f"{log}: {found['rows']:,} rows, {'with' if found['header'] else 'without'} a header")
    console.say("; ".join(f"{key}: {value}" for key, value in table.details.items()) + "\n")
    keys = [
        "number",
        "name",
        "unit",
        "kind",
        "first",
        "min",
        "max",
        "missing",
        *(["values", "dt"] if any("values" in column for column in found["columns"]) else []),
        *(["quality"] if any("quality" in column for column in found["columns"]) else []),
        *(["signal"] if signals else []),
    ]
    console.table([keys, *([_shown(column.get(key, "")) for key in keys] for column in found["columns"])])
    clock = f"Time: column {found['time_column']}" + (
        f", a row every {found['dt']:.6g} s." if found["dt"] else "."
    )
    console.say(
        "\n"
        + (clock if found["time_column"] else "No time column: the rows are taken as consecutive samples.")
    )
    for line in found["timing_faults"] + found["notes"]:
        console.say(line)


def _shown(value: Any) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    return f"{value:.8g}" if isinstance(value, float) else str(value)
