"""Telling a long table, with a row for each value, by the names and kinds of its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from loopmark.logs.names import find_time, matches, plain
from loopmark.logs.table import NUMBER, TEXT, Reading, Table

# From the surest name to the least.
_TAGS = (
    r"(tag|var|variable|signal|point|item|channel|sensor)_?(name|path)?|_field|entity(_?id)?",
    r"name|path|metric|topic|key",
    r"(tag|node|point|item)_?(id|index)|id",
)
_VALUES = (r"_?(var|float_?|real_?|tag_?)?value|wert", r"val|reading|pv")
_QUALITIES = (r"opc_?quality", r"quality(_?code)?|qc|validity|valid|(is_?)?good", r"status(_?code)?|state")
_UNITS = (r"(eng(ineering)?_?)?units?|unit_of_measure(ment)?|uom|eu|einheit",)


@dataclass(frozen=True)
class LongLayout:
    tag: int
    time: int
    value: int
    quality: int | None
    unit: int | None = None


def long_layout(table: Table, reading: Reading) -> LongLayout | None:
    """A table that has a column for any of the signals that are sought is not a long one."""
    if table.streams or not 3 <= len(table.columns) <= 16:
        return None
    if any(matches(table.columns, name) for name in reading.expected if table.has_header or name.isdecimal()):
        return None
    time = find_time(table)
    numbers = [j for j, column in enumerate(table.columns) if column.kind == NUMBER and j != time]
    texts = [j for j, column in enumerate(table.columns) if column.kind == TEXT]
    if not table.has_header:
        if time is None and numbers:
            time, *numbers = numbers
        others = texts[1:] + numbers[1:]
        if time is None or not texts or not numbers or len(others) > 1:
            return None
        return LongLayout(texts[0], time, numbers[0], others[0] if others else None)
    tag, value, quality, unit = (_titled(table, each) for each in (_TAGS, _VALUES, _QUALITIES, _UNITS))
    numbers, texts = ([j for j in each if j not in (quality, tag, unit)] for each in (numbers, texts))
    state = _titled(table, ["state"])
    if value is None and state is not None and (not numbers or _titled(table, ["entity_?id"]) is not None):
        value, quality = state, None if quality == state else quality  # as in Home Assistant
    if value is None and len(numbers) == 1:
        value = numbers[0]
    if tag is None and len(texts := [j for j in texts if j != value]) == 1:
        tag = texts[0]
    if tag is None or value is None or time is None:
        return None
    finer = _titled(table, ["time_ms"]) if plain(table.columns[time].name) == "timestring" else None
    return LongLayout(tag, time if finer is None else finer, value, quality, unit)


def lacks_only_a_time(table: Table) -> bool:
    titled = (_titled(table, patterns) for patterns in (_TAGS[:1], (*_VALUES, "state")))
    return None not in titled and find_time(table) is None


def _titled(table: Table, patterns: Sequence[str]) -> int | None:
    names = [plain(column.name) for column in table.columns]
    return next(
        (j for pattern in patterns for j, name in enumerate(names) if re.fullmatch(pattern, name)), None
    )
