"""Finding a signal's column, however its name was typed."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Sequence

from loopmark.errors import LoopmarkError
from loopmark.logs.table import DATE, TEXT, Column, Table, split_unit
from loopmark.model.durations import unit_seconds

LEVEL_COLUMN = "e_level"
_UNITS = frozenset(
    [
        *("-", "1", "%", "pct", "‰", "ppm", "%rh", "ph", "counts", "steps", "hz", "khz", "rpm"),
        *("m", "mm", "cm", "km", "um", "µm", "μm", "ft", "rad", "deg", "°"),
        *("degc", "degf", "°c", "°f", "℃", "℉", "c", "f", "k"),
        *("v", "mv", "kv", "a", "ma", "w", "kw", "mw", "wh", "kwh", "n", "kn", "nm"),
        *("pa", "hpa", "kpa", "mpa", "bar", "mbar", "psi", "kg", "g", "l", "ml", "gpm"),
    ]
)
_TIME_WORDS = frozenset(
    [
        "t",
        "time",
        "timestamp",
        "time_stamp",
        "datetime",
        "date_time",
        "date",
        "x_value",
        "tout",
        "elapsed",
        "elapsed_time",
        "zeit",
        "temps",
        "tempo",
        "tiempo",
        "seconds",
        "millis",
        "micros",
        "timestring",
        "t_stamp",
        "_time",
        "last_changed",
        "last_updated",
        "last_updated_ts",
    ]
)


_TIA_TIME = re.compile(r"x_?\((\w?s)\)")  # a TIA Portal trace has its start in brackets after this


def plain(name: str) -> str:
    """A name without its case, quotes and kind of separator."""
    return re.sub(
        r"[\s_\-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip(" \t'\"\ufeff\u200b")
    )


def level_column(inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """The column of the watermark's level. An input that is named level has its watermark in e_level."""
    taken = {plain(name) for name in (*inputs, *outputs, *(f"e_{name}" for name in inputs))}
    name = LEVEL_COLUMN if LEVEL_COLUMN not in taken else "watermark_level"
    while name in taken:
        name += "_2"
    return name


def is_unit(text: str) -> bool:
    parts = re.split(r"[/*·^²³\d]+", text.strip().lower())
    bracketed = bool(re.fullmatch(r"\[.*\]|\(.*\)", text.strip()))
    return (
        bracketed
        or text.strip() == "1"
        or (
            any(parts)
            and all(not p or p in _UNITS or unit_seconds(p) for p in parts)
            and not re.fullmatch(r"[a-z]\d+", text.strip().lower())
        )
    )


def _before_unit(title: str) -> str:
    """ "speed m/s" and "speed_mm" without the unit."""
    match = re.fullmatch(r"(.+)[\s_]([^\s_]+)", title.strip())
    return match[1] if match and is_unit(match[2]) and not match[2].isdigit() else title


def _last_part(path: str) -> str:
    """Of a name such as MAIN.valve, /tank/level.data or "Model Root"/"valve"/"Out1"."""
    parts = [part.strip(' "') for part in re.split(r"[./\\:]", path)]
    return (
        parts[-2] if len(parts) > 1 and re.fullmatch(r"(?i)data|value|(in|out)1?", parts[-1]) else parts[-1]
    )


# From the strictest way to match to the loosest. The first that finds anything decides.
_MATCHES: tuple[Callable[[Column, str], bool], ...] = (
    lambda column, name: column.title.removeprefix("'") == name,
    lambda column, name: column.name.removeprefix("'") == name,
    lambda column, name: plain(name) in (plain(column.title), plain(column.name)) and column.name != "t",
    lambda column, name: plain(_before_unit(column.name)) == plain(name),
    lambda column, name: "." in column.name and column.name.split(".", 1)[1] == name,  # a struct's field
    lambda column, name: plain(_last_part(column.name)) == plain(name) and column.name != "t",
)


def matches(columns: Sequence[Column], name: str) -> list[int]:
    for match in _MATCHES:
        if found := [i for i, column in enumerate(columns) if match(column, name)]:
            return found
    return [int(name) - 1] if name.isdecimal() and 1 <= int(name) <= len(columns) else []


def is_loose_match(column: Column, name: str) -> bool:
    """Whether what follows the name may be more than a unit, as in "speed (set-point)" or "speed_f"."""
    if plain(name) == plain(column.title) or column.title.endswith(f".{name}"):
        return False
    unit = split_unit(column.title)[1]
    return plain(name) != plain(column.name) or not (is_unit(unit) or column.title.endswith("]"))


def find(table: Table, name: str, signal: str | None = None) -> int | None:
    """The column with this name, or with this number from 1. `signal` is what the user maps to it."""
    found, qualities = matches(table.columns, name), {column.quality for column in table.columns}
    found = [i for i in found if i not in qualities] or found
    if len(found) > 1:
        listed = " and ".join(f"{i + 1} ({table.columns[i].title!r})" for i in found[:4])
        raise LoopmarkError(
            f"{table.source}: columns {listed} could each be {name}. Choose one by its number, as in "
            f"--map {shlex.quote(f'{signal or name}={found[0] + 1}')}."
        )
    return found[0] if found else None


def is_time(name: str) -> bool:
    return name != "T" and plain(_before_unit(name.split(".")[-1])) in _TIME_WORDS


def find_time(table: Table, taken: Sequence[int] = ()) -> int | None:
    free = [(i, column) for i, column in enumerate(table.columns) if i not in taken and column.kind != TEXT]
    own = sorted({column.clock for column in table.columns if column.clock is not None} - set(taken))
    if own:
        return own[0]
    named = [
        (plain(column.name) == "date", i)
        for i, column in free
        if is_time(column.name) or _TIA_TIME.match(plain(column.title))
    ]
    dated = [i for i, column in free if column.kind == DATE]
    return min(named)[1] if named else dated[-1] if dated else None


def time_unit(column: Column) -> float | None:
    """The seconds in one unit of a time column, if the file says."""
    if column.kind == DATE:
        return 1.0
    if trace := _TIA_TIME.match(plain(column.title)):
        return unit_seconds(trace[1])
    last_word = plain(column.name).split("_")[-1]
    return unit_seconds(column.unit or {"micros": "us"}.get(last_word, last_word))
