"""How a log was understood, for `loopmark inspect`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.cells import Unknowns
from loopmark.logs.clocks.timing import Clock, falls, usual_step
from loopmark.logs.names import find, time_unit
from loopmark.logs.selection import time_column
from loopmark.logs.table import TEXT, Table, listed
from loopmark.logs.words import not_a_number


class _Copies:
    """Runs of rows whose values are all the same, as when a logger is faster than its source."""

    def __init__(self) -> None:
        self.lengths: Counter[int] = Counter()
        self.first_row = 0
        self._rows = self._open = 0
        self._last: Array = np.zeros(0)

    def add(self, block: Array) -> np.ndarray:
        before = self._last if self._rows else np.full(len(block), np.nan)
        same = (np.diff(block, axis=1, prepend=before[:, None]) == 0).all(axis=0) & (len(block) > 1)
        starts = np.flatnonzero(~same)
        if same.any() and not self.first_row:
            self.first_row = self._rows + int(same.argmax()) + 1
        self.lengths.update(length for length in np.diff(starts, prepend=-self._open).tolist() if length)
        self._open = len(same) - starts[-1] if len(starts) else self._open + len(same)
        self._rows, self._last = self._rows + len(same), block[:, -1]
        return same

    def notes(self) -> list[str]:
        lengths = self.lengths + Counter([int(self._open)])
        copies = sum((length - 1) * count for length, count in lengths.items())
        if not copies:
            return []
        notes = [
            f"Rows that repeat every value of the row before: {copies:,}, the first at data row "
            f"{self.first_row}."
        ]
        usual = lengths.most_common(1)[0][0]
        if usual > 1:
            odd = sum(count for length, count in lengths.items() if length != usual)
            notes.append(f"Most samples are repeated {usual} times, so the logger is faster than its source.")
            if odd:
                notes.append(
                    f"Samples that appear another number of times: {odd}. There rows were lost or repeated."
                )
        return notes


def inspect_table(
    table: Table,
    time: str | None = None,
    dt: float | None = None,
    used: Sequence[int] = (),
    missing: Sequence[str] = (),
) -> dict[str, Any]:
    """A word among the numbers of a column is an error only if that is `used`."""
    numeric = [
        j
        for j, column in enumerate(table.columns)
        if column.kind != TEXT or table.streams or j in (*used, table.mode)
    ]
    clocked = find(table, time, "time") if time else time_column(table)
    if time and clocked not in numeric:
        raise LoopmarkError(f"{table.source} has no column of times called {time!r}. Correct --map time=.")
    timing: list[str]
    own = {column.clock for column in table.columns} - {None}
    if table.streams or (len(own) > 1 and not time):
        by_column, timing = _own_clocks(table, numeric), []
        rows = max((each["values"] for each in by_column.values()), default=0)
        period = min((each["dt"] for each in by_column.values() if each["dt"]), default=None)
        if not all(time_unit(table.columns[j or 0]) for j in own or [0]):
            table.note("The time states no unit; dt assumes seconds.")
    else:
        lengths = Counter(
            table.columns[j].length for j in ([*used, clocked] if clocked is not None else used or numeric)
        )
        length = lengths.most_common(1)[0][0] if lengths else None
        if odd := [j for j in numeric if table.columns[j].length != length and j not in (*used, clocked)]:
            numeric = [j for j in numeric if j not in odd]
            sizes = listed([f"{table.columns[j].title} ({table.columns[j].length:,})" for j in odd])
            table.note(f"These have another length than the rows, and are not summed up: {sizes}.")
        unit = None if clocked is None else time_unit(table.columns[clocked])
        clock = None if clocked is None else Clock(table.source, unit, dt, strict=False)
        by_column, rows, timing = _shared_rows(table, numeric, used, clocked, clock)
        period = clock.period if clock else None
        if clock and clock.unit is None and clock.step:
            table.note("The time column states no unit; dt assumes seconds.")
    unknowns = Unknowns(missing)
    for j, words in table.words.items():
        column, understood = table.columns[j], {table.mode, *(each.quality for each in table.columns)}
        word = next((word for word in words.places if not unknowns.has_word(word)), None)
        if word and column.kind != TEXT and j not in understood:
            table.note(
                f"{not_a_number(words.places[word], word, column)} That matters only if the column is used."
            )
    return {
        "log": table.source,
        **{key.replace(" ", "_"): value for key, value in table.details.items()},
        "header": table.has_header,
        "rows": rows,
        "columns": [
            {
                "number": j + 1,
                "title": column.title,
                "name": column.name,
                "unit": column.unit,
                "kind": column.kind,
                **({} if column.quality is None else {"quality": table.columns[column.quality].title}),
                **by_column.get(j, {}),
            }
            for j, column in enumerate(table.columns)
        ],
        "time_column": None if clocked is None else table.columns[clocked].title,
        "dt": period,
        "timing_faults": timing,
        "notes": table.notes,
    }


def _shared_rows(
    table: Table, numeric: Sequence[int], used: Sequence[int], clocked: int | None, clock: Clock | None
) -> tuple[dict[int, dict[str, Any]], int, list[str]]:
    figures, rows, copies, newest_first = [_no_figures() for _ in numeric], 0, _Copies(), False
    for chunk in _chunks(table, numeric, used):
        newest_first |= clocked is not None and not rows and falls(chunk[numeric.index(clocked)])
        rows += len(chunk[0])
        _summarise(figures, chunk)
        same = copies.add(
            np.array([each for j, each in zip(numeric, chunk, strict=True) if j != clocked] or chunk)
        )
        if clock and clocked is not None:
            clock.steps(chunk[numeric.index(clocked)] * (-1 if newest_first else 1), same)
    timing = [
        *["The newest row comes first."] * newest_first,
        *(clock.notes() if clock else []),
        *copies.notes(),
    ]
    return dict(zip(numeric, figures, strict=True)), rows, timing


def _chunks(table: Table, numeric: Sequence[int], used: Sequence[int]) -> Iterator[Sequence[Array]]:
    for chunk in table.read([*numeric, *(~j for j in numeric if j not in used)]):
        if len(chunk[0]):
            yield chunk[: len(numeric)]


def _own_clocks(table: Table, numeric: Sequence[int]) -> dict[int, dict[str, Any]]:
    clocks = {j: 0 if table.streams else table.columns[j].clock for j in numeric[bool(table.streams) :]}
    timed = {j: clock for j, clock in clocks.items() if clock is not None}
    batches = (
        table.streams(list(timed))
        if table.streams
        else (
            [(chunk[numeric.index(clock)], chunk[numeric.index(j)]) for j, clock in timed.items()]
            for chunk in _chunks(table, numeric, ())
        )
    )
    figures: dict[int, dict[str, Any]] = {j: _no_figures() | {"values": 0, "dt": None} for j in timed}
    for batch in batches:
        for (j, each), (times, values) in zip(figures.items(), batch, strict=True):
            if (known := np.isfinite(times)).any():
                _summarise([each], [values[known]])
                each["values"] += int(known.sum())
                unit = time_unit(table.columns[timed[j]]) or 1.0
                each["dt"] = each["dt"] or usual_step(np.sort(times[known]))[0] * unit or None
    return figures


def _no_figures() -> dict[str, Any]:
    return {"missing": 0, "min": np.inf, "max": -np.inf}


def _summarise(figures: Sequence[dict[str, Any]], chunk: Sequence[Array]) -> None:
    for summary, values in zip(figures, chunk, strict=True):
        summary["missing"] += int(np.isnan(values).sum())
        summary["min"] = float(np.fmin.reduce(values, initial=summary["min"]))
        summary["max"] = float(np.fmax.reduce(values, initial=summary["max"]))
        summary.setdefault("first", float(values[0]))
        summary["last"] = float(values[-1])
