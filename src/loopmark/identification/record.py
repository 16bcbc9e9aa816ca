"""A log in memory, centred and scaled for fitting."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.gaps import long_gaps
from loopmark.identification.repair import repaired
from loopmark.logs.formats import open_log
from loopmark.logs.names import find
from loopmark.logs.selection import select
from loopmark.logs.signals import Timeline
from loopmark.logs.table import Table
from loopmark.model.model import MAX_SIGNALS
from loopmark.runtime.source import LogOptions
from loopmark.watermark.audit import pinned

_MOST_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class Record:
    """`u`, `y` and `e` are in units of their scale, with holes filled. `valid` marks the rows to fit."""

    source: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float
    u: Array
    y: Array
    e: Array | None  # zero for an input without an e_ column
    valid: NDArray[np.bool_]
    input_mean: Array
    input_scale: Array
    input_min: Array  # limits that a watermarked input ran into
    input_max: Array
    output_mean: Array
    output_scale: Array
    notes: tuple[str, ...]
    losses: tuple[str, ...]  # those of the notes that say why samples cannot be used
    seen: NDArray[np.bool_] | None = None  # of the outputs, if too few to fill. `y` then holds its last value
    units: dict[str, str] = field(default_factory=dict)

    def bridged(self) -> "Record":
        """With straight lines between the outputs that were seen: biased, but something to start from."""
        if self.seen is None:
            return self
        rows = np.arange(len(self.y))
        y = np.column_stack(
            [np.interp(rows, rows[own], each[own]) for each, own in zip(self.y.T, self.seen.T, strict=True)]
        )
        return replace(self, y=y, valid=~long_gaps(~self.valid[:, None]), seen=None)

    def shortage(self, count: int) -> str:
        """Why a record has only so many usable samples."""
        if self.losses and count < len(self.y) / 2:
            return f"only {count:,} of its {len(self.y):,} samples can be used. {' '.join(self.losses[:2])}"
        return ""

    def head(self, count: int) -> "Record":
        e = None if self.e is None else self.e[:count]
        seen = None if self.seen is None else self.seen[:count]
        return replace(self, u=self.u[:count], y=self.y[:count], e=e, valid=self.valid[:count], seen=seen)


def read_record(
    log: Any,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    dt: float | None,
    options: LogOptions,
    measured: Sequence[str] = (),
) -> Record:
    if not 0 < len(inputs) <= MAX_SIGNALS or not 0 < len(outputs) <= MAX_SIGNALS:
        raise LoopmarkError(
            f"Name 1 to {MAX_SIGNALS} inputs and as many outputs, as in --inputs u1,u2 --outputs y1,y2."
        )
    if dt is not None and not 0 < dt < np.inf:
        raise LoopmarkError(f"dt must be a positive number of seconds, not {dt}.")
    table = open_log(log, options.reading([*map(str, outputs), *map(str, inputs)]))
    mapping = dict(options.mapping or {})
    u_names, y_names = _signal_names(table, inputs, "u", mapping), _signal_names(table, outputs, "y", mapping)
    if len({*u_names, *y_names}) < len(u_names) + len(y_names):
        raise LoopmarkError("A column is named twice among the inputs and outputs. Name each once.")
    selection = select(table, u_names, y_names, u_names, mapping, options.ignore_time, some_marked=True)
    timeline = Timeline(
        table,
        selection,
        dt,
        measured=[j for j, name in enumerate(u_names) if name in measured],
        staircase=True,
    )
    data, notes = _gather(timeline)
    if dt is None:
        period = timeline.clock.period if timeline.clock else None
        dt = float(f"{period:.6g}") if period else 1.0
        if not period:
            notes.append("The log has no time column, so dt is 1. Give --dt for the true sample time.")
        elif timeline.clock and timeline.clock.unit is None:
            notes.append(
                f"The time column states no unit. It was read as seconds, so dt is {dt:g}; --dt changes that."
            )
    m, q = len(y_names), len(u_names)
    marked = [u_names.index(name) for name in selection.marked]
    left_out: list[str] = []
    data, valid, seen = repaired(data, timeline, marked, left_out)
    gaps = timeline.clock.notes(gaps_only=True) if timeline.clock else []
    y, u = data[:, :m], data[:, m : m + q]
    u_scale, y_scale = (np.where(np.ptp(part, axis=0) > 0, part.std(axis=0), 1.0) for part in (u, y))
    e = np.zeros_like(u)
    e[:, marked] = data[:, m + q :]
    stuck = np.where(np.column_stack([pinned(*pair) for pair in zip(u.T, e.T, strict=True)]), u, np.nan)
    low, high = u.min(axis=0), u.max(axis=0)
    places = zip(y_names + u_names, selection.outputs + selection.inputs, strict=True)
    return Record(
        source=table.source,
        inputs=u_names,
        outputs=y_names,
        dt=dt,
        u=(u - u.mean(axis=0)) / u_scale,
        y=(y - y.mean(axis=0)) / y_scale,
        e=e / u_scale if e.any() else None,
        valid=valid,
        input_mean=u.mean(axis=0),
        input_scale=u_scale,
        input_min=np.where((stuck == low).any(axis=0), low, -np.inf),
        input_max=np.where((stuck == high).any(axis=0), high, np.inf),
        output_mean=y.mean(axis=0),
        output_scale=y_scale,
        notes=(*timeline.notes(), *notes, *left_out),
        losses=(*gaps, *timeline.restorer.notes(unusable=True), *left_out),
        seen=seen,
        units={name: table.columns[j].unit for name, j in places if table.columns[j].unit},
    )


def _signal_names(
    table: Table, given: Sequence[str | int], letter: str, mapping: dict[str, str | int]
) -> tuple[str, ...]:
    """A column given by number takes its own name, or u1, u2, ... if it has none."""
    names = []
    for position, name in enumerate(map(str, given), start=1):
        index = find(table, name) if name.isdecimal() and name not in mapping else None
        if index is not None:
            name = table.columns[index].name if table.has_header else f"{letter}{position}"
            mapping[name] = index + 1
        names.append(name)
    return tuple(names)


def _gather(timeline: Timeline) -> tuple[Array, list[str]]:
    parts, count = [np.zeros((0, len(timeline.selection.signals)))], 0
    for stretch in timeline:
        parts.append(np.column_stack(list(stretch.values)))
        count += len(parts[-1])
        if count > _MOST_SAMPLES:
            return np.vstack(parts)[:_MOST_SAMPLES], [f"Only the first {_MOST_SAMPLES:,} samples were used."]
    return np.vstack(parts), []
