"""Finding the time columns of a table that has one for each signal, or that splits its time in two."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.names import find_time, is_time, plain
from loopmark.logs.table import DATE, NUMBER, TEXT, Table


def with_own_clocks(table: Table) -> Table:
    """Names must say that a column is a signal's clock, and its values must bear that out."""
    if table.streams or any(column.clock is not None for column in table.columns):
        return table
    clocks = _by_name(table) or _by_place(table)
    if len(set(clocks.values())) > 1 and _are_clocks(table, sorted(set(clocks.values()))):
        table.columns = [replace(column, clock=clocks.get(j)) for j, column in enumerate(table.columns)]
    return table


def _by_name(table: Table) -> dict[int, int]:
    """As in `valve_time, valve`, `t_valve, valve` and `valve Time, valve ValueY`."""
    names, owners = [plain(column.name) for column in table.columns], {}
    for j, name in enumerate(names):
        for pattern in (r"(.+)[_.](time_?stamp|time|[a-z]+)", r"(?=[a-z]+_(.+))([a-z]+)_.+"):
            match = re.fullmatch(pattern, name)
            if match and is_time(match[2]) and table.columns[j].kind != TEXT:
                owners[match[1]] = j
    stems = [name if name in owners else re.sub(r"[_.](value_?y?|val|data)$", "", name) for name in names]
    clocks = {j: owners[stem] for j, stem in enumerate(stems) if stem in owners}
    return clocks if len(clocks) > 1 else {}


def _by_place(table: Table) -> dict[int, int]:
    """As in `time, valve, time, level`, where pandas would number the second `time.1`."""
    stems = [re.sub(r"[._ ]?\d+$", "", column.name) for column in table.columns]
    first = next((j for j, stem in enumerate(stems) if is_time(stem) and plain(stem) != "date"), None)
    own = [j for j, stem in enumerate(stems) if first is not None and stem == stems[first]]
    if len(own) < 2 or min(np.diff(own)) < 2:
        return {}
    trailing = own[0] > 0 and own[-1] == len(stems) - 1
    places = {j: int(np.searchsorted(own, j)) - (not trailing) for j in range(len(stems)) if j not in own}
    return {j: own[place] for j, place in places.items() if place >= 0}


def _are_clocks(table: Table, columns: Sequence[int]) -> bool:
    head = next((chunk for chunk in table.read([*columns, *(~j for j in columns)]) if len(chunk[0])), ())
    steps = [np.diff(times[np.isfinite(times)]) for times in head[: len(columns)]]
    return bool(steps) and all(min((each > 0).sum(), (each < 0).sum()) <= 0.05 * len(each) for each in steps)


def with_milliseconds(table: Table) -> Table:
    """FactoryTalk View has the seconds in one column and `Millitm` in the next."""
    time = find_time(table)
    rest = table.columns[time + 1 : time + 2] if time is not None and table.columns[time].kind == DATE else []
    if time is None or not rest or (plain(rest[0].name), rest[0].kind) != ("millitm", NUMBER):
        return table
    plain_read = table.read

    def read(wanted: Sequence[int]) -> Iterator[Sequence[Array]]:
        for *chunk, thousandths in plain_read([*wanted, time + 1]):
            yield [
                each + np.nan_to_num(thousandths) / 1e3 if j == time else each
                for j, each in zip(wanted, chunk, strict=True)
            ]

    table.read = read
    return table
