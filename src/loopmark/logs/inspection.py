"""How a log was understood, for `loopmark inspect`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.logs.names import find, time_unit
from loopmark.logs.signals import time_column
from loopmark.logs.table import TEXT, Table
from loopmark.logs.timing import Clock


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


def inspect_table(table: Table, time: str | None = None, dt: float | None = None) -> dict[str, Any]:
    numeric = [j for j, column in enumerate(table.columns) if column.kind != TEXT]
    clocked = find(table, time) if time else time_column(table)
    if time and clocked not in numeric:
        raise LoopmarkError(f"{table.source} has no column of times called {time!r}.")
    clock = (
        None if clocked is None else Clock(table.source, time_unit(table.columns[clocked]), dt, strict=False)
    )
    figures: list[dict[str, Any]] = [{"missing": 0, "min": np.inf, "max": -np.inf} for _ in numeric]
    rows, copies = 0, _Copies()
    for chunk in table.read(numeric):
        if len(chunk[0]):
            rows += len(chunk[0])
            _summarise(figures, chunk)
            same = copies.add(
                np.array([values for j, values in zip(numeric, chunk, strict=True) if j != clocked] or chunk)
            )
            if clock and clocked is not None:
                clock.steps(chunk[numeric.index(clocked)], same)
    by_column = dict(zip(numeric, figures, strict=True))
    timing = [*(clock.notes() if clock else []), *copies.notes()]
    if clock and clock.unit is None and clock.step:
        table.note("The time column states no unit; dt assumes seconds.")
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
                **by_column.get(j, {}),
            }
            for j, column in enumerate(table.columns)
        ],
        "time_column": None if clocked is None else table.columns[clocked].title,
        "dt": clock.period if clock else None,
        "timing_faults": timing,
        "notes": table.notes,
    }


def _summarise(figures: Sequence[dict[str, Any]], chunk: Sequence[Array]) -> None:
    for summary, values in zip(figures, chunk, strict=True):
        summary["missing"] += int(np.isnan(values).sum())
        summary["min"] = float(np.fmin.reduce(values, initial=summary["min"]))
        summary["max"] = float(np.fmax.reduce(values, initial=summary["max"]))
        summary.setdefault("first", float(values[0]))
        summary["last"] = float(values[-1])
