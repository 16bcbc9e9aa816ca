"""Long tables, as historians export them: a row for each value, with its tag, its time and its quality."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs import cells
from loopmark.logs.clocks.spool import Spool
from loopmark.logs.names import find_time, matches, plain, time_unit
from loopmark.logs.table import (
    MAX_COLUMNS,
    NUMBER,
    TEXT,
    Column,
    Reading,
    Stream,
    Table,
    Words,
    listed,
    of_streams,
)

# From the surest name to the least.
_TAGS = (
    r"(tag|var|variable|signal|point|item|channel|sensor)_?(name|path)?|_field",
    r"name|metric|topic|key",
    r"(tag|node|point|item)_?(id|index)|id",
)
_VALUES = (r"_?(var|float_?|real_?|tag_?)?value|wert", r"val|reading|pv")
_QUALITIES = (r"opc_?quality", r"quality(_?code)?|qc|validity|valid|(is_?)?good", r"status(_?code)?|state")
_GOOD = re.compile(r"(?i)(good|ok|true|valid|normal|gut).*")
_BAD = re.compile(r"(?i)(bad|uncertain|questionable|invalid|false).*")
_WINCC_TICK = 86400e-6  # its Time_ms counts millionths of a day


@dataclass(frozen=True)
class LongLayout:
    tag: int
    time: int
    value: int
    quality: int | None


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
    tag, value, quality = (_titled(table, patterns) for patterns in (_TAGS, _VALUES, _QUALITIES))
    numbers, texts = ([j for j in each if j not in (quality, tag)] for each in (numbers, texts))
    if value is None and len(numbers) == 1:
        value = numbers[0]
    if tag is None and len(texts := [j for j in texts if j != value]) == 1:
        tag = texts[0]
    if tag is None or value is None or time is None:
        return None
    finer = _titled(table, ["time_ms"]) if plain(table.columns[time].name) == "timestring" else None
    return LongLayout(tag, time if finer is None else finer, value, quality)


def _titled(table: Table, patterns: Sequence[str]) -> int | None:
    names = [plain(column.name) for column in table.columns]
    return next(
        (j for pattern in patterns for j, name in enumerate(names) if re.fullmatch(pattern, name)), None
    )


def _labels(numbers: Array, codes: Array, words: Words, known: dict[str, int]) -> Array:
    """The place in `known`, which grows, of each cell's word or number. An empty cell is -1."""
    places, spelled = np.full(len(codes), -1.0), list(words.codes)
    for rows, keys, spell in (
        (codes > 0, codes, lambda code: spelled[int(code) - 1]),
        (~np.isnan(numbers), numbers, lambda number: f"{number:.15g}"),
    ):
        distinct, which = np.unique(keys[rows], return_inverse=True)
        places[rows] = np.array([known.setdefault(spell(key), len(known)) for key in distinct.tolist()])[
            which
        ]
    return places


def as_long(table: Table, reading: Reading) -> Table:
    """The table with a column for each tag if it is a long one, and otherwise as it is."""
    if not (layout := long_layout(table, reading)):
        return table
    spool, stored = Spool(), []
    tags: dict[str, int] = {}
    qualities: dict[str, int] = {}
    rated = [] if layout.quality is None else [layout.quality, ~layout.quality]
    for chunk in table.read([layout.time, layout.value, ~layout.value, layout.tag, ~layout.tag, *rated]):
        tag = _labels(chunk[3], chunk[4], table.words[layout.tag], tags)
        quality = _labels(chunk[5], chunk[6], table.words[rated[0]], qualities) if rated else 0 * tag - 1
        if max(len(tags), len(qualities)) > MAX_COLUMNS:
            raise LoopmarkError(f"{table.source} has over {MAX_COLUMNS:,} tags. Export only the loop's.")
        stored.append(spool.add([*chunk[:3], tag, quality]))
    if len(tags) < 2:
        return table
    good = _good(plain(table.columns[rated[0]].name), list(qualities), reading.good) if rated else []
    passes = np.array([*(quality in good for quality in qualities), True])
    spelled, unknowns = list(table.words[layout.value].codes), cells.Unknowns(reading.missing)
    excused = np.array([True, *map(unknowns.has_word, spelled)])
    clock = table.columns[layout.time]
    seconds = (
        _WINCC_TICK
        if any(plain(column.name) == "timestring" for column in table.columns) and clock.kind == NUMBER
        else time_unit(clock)
    )
    columns = [Column(name) for name in tags]

    def streams(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        rejected, total = np.zeros(len(passes), dtype=int), 0
        for times, values, codes, tag, quality in map(spool.read, stored):
            rows = [np.flatnonzero(tag == j) for j in wanted]
            used = np.concatenate(rows)
            fine = passes[quality.astype(int)]
            words = used[fine[used] & ~excused[codes[used].astype(int)]]
            if len(words) and not reading.lenient:
                word = spelled[int(codes[words[0]]) - 1]
                raise cells.not_a_number(f"{table.source}, tag {columns[int(tag[words[0]])].title}", word)
            rejected += np.bincount(quality[used[~fine[used]]].astype(int), minlength=len(passes))
            total += len(used)
            yield [(times[own] * (seconds or 1.0), np.where(fine[own], values[own], np.nan)) for own in rows]
        _report_quality(
            result, [name for name, j in qualities.items() if rejected[j]], rejected.sum(), total, reading
        )

    roles = {role: table.columns[j].title for role, j in vars(layout).items() if j is not None}
    details = table.details | {
        "layout": "long, with " + ", ".join(f"the {role} in {title}" for role, title in roles.items())
    }
    result = of_streams(table.source, columns, streams, details, "s" if seconds else "")
    result.notes += table.notes
    result.calendar = table.calendar
    if not table.has_header:
        result.note(f"The log has no header. It was read as {details['layout']}; --columns changes that.")
    return result


def _good(title: str, seen: Sequence[str], given: Sequence[str]) -> list[str]:
    """Which of the qualities that a table has are good. Its numbers tell which convention it follows."""
    if given:
        return [quality for quality in seen if quality.casefold() in map(str.casefold, given)]
    numbers = {quality: int(quality) for quality in seen if quality.isdecimal()}
    test: Callable[[int], bool]
    if any(192 <= code % 256 <= 219 and code < 2**16 for code in numbers.values()):  # OPC DA
        test = lambda code: code % 256 >= 192  # noqa: E731
    elif re.fullmatch(r"validity|valid|(is_?)?good", title):
        test = lambda code: code == 1  # noqa: E731
    else:  # OPC UA's good codes have only low bits, and Wonderware's is 0
        test = lambda code: code == 0 or 2**16 <= code < 2**30 or len(seen) == 1  # noqa: E731
    return [
        quality
        for quality in seen
        if (
            test(numbers[quality])
            if quality in numbers
            else _GOOD.fullmatch(quality) or (len(seen) == 1 and not _BAD.fullmatch(quality))
        )
    ]


def _report_quality(table: Table, bad: Sequence[str], count: int, total: int, reading: Reading) -> None:
    cure = "If such a quality is a good one, name every good one with --good."
    if bad and count == total and not reading.lenient:
        raise LoopmarkError(f"Every value in {table.source} has the quality {listed(bad)}. {cure}")
    if bad:
        table.note(f"Values that count as missing for their quality, {listed(bad)}: {count:,}. {cure}")
