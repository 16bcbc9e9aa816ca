"""Which of a table's columns is each of a loop's signals."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from loopmark.errors import LoopmarkError, suggest
from loopmark.logs.clocks.timing import falls, usual_step
from loopmark.logs.exports.long_layout import lacks_only_a_time
from loopmark.logs.names import find, find_time, is_loose_match, is_time, level_column, matches, plain
from loopmark.logs.quality import names_a_quality
from loopmark.logs.table import TEXT, Table

TIME, MANUAL = "time", "manual"


@dataclass(frozen=True)
class Selection:
    """Where each signal is. `watermark` is empty where the log has none."""

    outputs: list[int]
    inputs: list[int]
    watermark: list[int]
    marked: list[str]  # the inputs that those watermark columns belong to
    time: int | None
    manual: int | None = None  # a column that is not 0 while the loop is in manual
    level: int | None = None  # of the watermark
    compared: list[int] = field(default_factory=list)  # e_ columns that only check what a key gives

    @property
    def signals(self) -> list[int]:
        last = [column for column in (self.level, self.manual) if column is not None]
        return self.outputs + self.inputs + self.watermark + self.compared + last

    @property
    def level_place(self) -> int:
        """Among the signals."""
        return len(self.outputs + self.inputs + self.watermark + self.compared)


def select(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    marked: Sequence[str],
    mapping: Mapping[str, str | int],
    ignore_time: bool = False,
    some_marked: bool = False,
) -> Selection:
    """Find the columns. The e_ columns of `marked` inputs must be there all or none, unless `some_marked`."""
    known = [*outputs, *inputs, *(f"e_{name}" for name in inputs), TIME, MANUAL]
    known.append(level_column(inputs, outputs))
    for name in mapping:
        if name not in known:
            raise LoopmarkError(f"There is no signal {name!r} to map a column to. {suggest(name, known)}")
    places = {name: str(column) for name, column in mapping.items()}
    if not table.has_header:
        places = _by_position(table, inputs, outputs, places)

    needed, optional = [*outputs, *inputs], [f"e_{name}" for name in marked]
    found = {name: index for name in needed + optional if (index := place(table, name, places)) is not None}
    taken = list(found.values())
    for name in needed if some_marked or not found.keys() & optional else needed + optional:
        if name not in found and lacks_only_a_time(table):
            raise LoopmarkError(
                f"{table.source} has tags and values, but no column of times to match them by. Export it "
                "with its time stamps, or if it has them, give that column the name time with --columns."
            )
        if name not in found:
            raise LoopmarkError(
                f"{table.source} has no column {name!r}. {_offer(table, name, taken, unmapped=True)} "
                f"--map {shlex.quote(f'{name}=COLUMN')} names another."
            )
    for name in needed:
        if len(twins := [other for other in needed if found[other] == found[name]]) > 1:
            raise LoopmarkError(
                f"{' and '.join(twins)} would both be column {found[name] + 1} of {table.source}. "
                "Give each its own column with --map."
            )
    if ignore_time:
        time = None
    elif TIME in places and TIME not in found:
        time = place(table, TIME, places)
    else:
        time = time_column(table, taken)
        _note_unread_time(table, time)
    table.mode = place(table, MANUAL, places) if MANUAL in places and MANUAL not in found else None
    for column in (table.columns[j] for j in taken):
        if column.cell_unit == "%":
            table.note(
                f"{column.name} is written in per cent. A cell such as 40% was read as 40, not as 0.4."
            )
    return Selection(
        outputs=[found[name] for name in outputs],
        inputs=[found[name] for name in inputs],
        watermark=[found[name] for name in optional if name in found],
        marked=[name for name in marked if f"e_{name}" in found],
        time=time,
        manual=table.mode,
    )


def find_level(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], mapping: Mapping[str, str | int], sure: bool
) -> int | None:
    """The column of the watermark's level. Unless it is `sure` to be one, e_level may be a tank's error."""
    name = level_column(inputs, outputs)
    if sure or name in mapping:
        return place(table, name, {signal: str(column) for signal, column in mapping.items()})
    found = [j for j in matches(table.columns, name) if plain(table.columns[j].name) == name]
    if len(found) != 1 or table.columns[found[0]].kind == TEXT:
        return None
    if str(found[0] + 1) in map(str, mapping.values()) or name in (plain(str(x)) for x in mapping.values()):
        return None
    if "level" in map(plain, [*outputs, *map(str, mapping.values())]):
        head = next(table.read(found), [np.zeros(0)])[0]
        return found[0] if (head == 1).any() and not (head < 1).any() else None
    return found[0]


def _note_unread_time(table: Table, time: int | None) -> None:
    for column in table.columns if time is None else ():
        if column.kind == TEXT and is_time(column.name):
            table.note(
                f"The column {column.title!r} is not in a known date format, so the rows were taken as "
                "consecutive. Describe it with --date-format."
            )


def place(table: Table, name: str, places: Mapping[str, str]) -> int | None:
    found = find(table, places.get(name, name), name)
    if name in places:
        if found is None:
            raise LoopmarkError(
                f"{table.source} has no column {places[name]!r}. {_offer(table, places[name])}"
            )
    elif found is not None and is_loose_match(table.columns[found], name):
        table.note(f"The column {table.columns[found].title!r} was taken as {name}; --map changes that.")
    elif found is None and name.startswith("e_u"):  # a matrix e beside a matrix u
        return find(table, "e" + name[3:])
    return found


def time_column(table: Table, taken: Sequence[int] = ()) -> int | None:
    """The column named like a time or, without a header, a first column that looks like one."""
    found = find_time(table, taken)
    if found is None and not table.has_header and 0 not in taken and _looks_like_time(table):
        return 0
    return found


def _offer(table: Table, name: str, taken: Sequence[int] = (), unmapped: bool = False) -> str:
    for variable, why in table.left_out.items():
        if name in re.split(r"[./]", variable) or "object" in why:
            cure = "Have Simulink save a Structure With Time." if "object" in why else "Save it as a vector."
            return f"Its variable {variable} cannot be read: {why}. {cure}"
    free = [column.title for i, column in enumerate(table.columns) if i not in taken]
    if unmapped:
        free = [title for title in free if not is_time(title) and not names_a_quality(title)]
    return suggest(name, free) if free else "All its columns are other signals."


def _looks_like_time(table: Table) -> bool:
    """Whether the first column moves in even steps."""
    times = next(table.read([0, ~0]), [np.zeros(0)])[0]
    times = times[::-1] if falls(times) else times
    step, coarse = usual_step(times)
    return not coarse and bool(np.mean(np.abs(np.diff(times) / step - 1) < 0.25) > 0.8)


def _by_position(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], places: dict[str, str]
) -> dict[str, str]:
    """A log without a header is taken as [time,] inputs, outputs, the order of identification records."""
    names = [*inputs, *outputs]
    if all(name in places or name.isdecimal() for name in names):
        return places
    timed = len(table.columns) == len(names) + 1 and _looks_like_time(table)
    if len(table.columns) != len(names) + timed or set(places) - {TIME}:
        raise LoopmarkError(
            f"{table.source} has no header, so its {len(table.columns)} columns cannot be found by name. "
            f"Name them all in order, as in --columns {','.join([TIME, *outputs, *inputs])},e_{inputs[0]}"
        )
    table.note(
        f"The log has no header. Its columns were taken as {', '.join([TIME] * timed + names)}; --columns "
        f"changes that."
    )
    return {name: str(i + 1 + timed) for i, name in enumerate(names)} | places
