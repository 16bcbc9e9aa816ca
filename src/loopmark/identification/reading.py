"""Reading the log that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from loopmark.arrays import Array, true_runs
from loopmark.errors import LoopmarkError, suggest
from loopmark.identification.gaps import hold
from loopmark.identification.glitches import Mask
from loopmark.identification.levels import checked_level
from loopmark.identification.record import Record
from loopmark.identification.repair import repaired
from loopmark.identification.sensors import find_wrap
from loopmark.identification.timebase import loop_period
from loopmark.logs.formats import open_log
from loopmark.logs.names import find
from loopmark.logs.selection import find_level, select
from loopmark.logs.signals import Timeline
from loopmark.logs.table import Table
from loopmark.model.angles import read_wraps, unwrapped
from loopmark.model.model import MAX_SIGNALS
from loopmark.runtime.source import LogOptions
from loopmark.watermark.audit import pinned

MOST_SAMPLES = 50_000
_OFF = 16  # zeros in a row, which no watermark that is on would have


def read_record(
    log: Any,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    dt: float | None,
    options: LogOptions,
    measured: Sequence[str] = (),
    setpoints: Sequence[str | int] = (),
    wraps: Mapping[str, Any] | None = None,
) -> Record:
    if not 0 < len(inputs) <= MAX_SIGNALS or not 0 < len(outputs) <= MAX_SIGNALS:
        raise LoopmarkError(
            f"Name 1 to {MAX_SIGNALS} inputs and as many outputs, as in --inputs u1,u2 --outputs y1,y2."
        )
    if dt is not None and not 0 < dt < np.inf:
        raise LoopmarkError(f"dt must be a positive number of seconds, not {dt}.")
    table = open_log(log, options.reading([*map(str, [*outputs, *inputs, *setpoints])]))
    mapping = dict(options.mapping or {})
    u_names, y_names, r_names = (
        _signal_names(table, *pair, mapping) for pair in ((inputs, "u"), (outputs, "y"), (setpoints, "r"))
    )
    m, q, width = len(y_names), len(u_names), len(y_names + u_names + r_names)
    if len({*u_names, *y_names, *r_names}) < width:
        raise LoopmarkError(
            f"A column is named twice among the inputs{', set-points' * bool(r_names)} and outputs. Name "
            "each once."
        )
    for name in measured:
        if name not in u_names:
            raise LoopmarkError(f"The measured input {name!r} is not an input. {suggest(name, u_names)}")
    if set(measured) == set(u_names):
        raise LoopmarkError("Every input is named as measured, which leaves none for the watermark.")
    # The set-points are read as inputs that nobody commands, and taken out again below.
    selection = select(
        table, u_names + r_names, y_names, u_names, mapping, options.ignore_time, some_marked=True
    )
    if selection.watermark:
        selection = replace(selection, level=find_level(table, u_names, y_names, mapping, sure=False))
    actuators = [j for j, name in enumerate(u_names) if name not in measured]
    held = [j for j in range(width - m) if j not in actuators]
    timeline, notes = Timeline(table, selection, dt, measured=held, staircase=True), []
    if dt is None and (periods := loop_period(timeline, actuators)):
        timeline, dt = Timeline(table, selection, periods[0], measured=held, staircase=True), periods[0]
        notes.append(
            f"The rows are {periods[1]:g} s apart, but the loop moves only every {dt:g} s, so that is dt."
        )
    notes += [
        f"The log has a column e_{name}, so {name} may be an input. Are the inputs and the outputs swapped?"
        for name in y_names
        if not selection.watermark
        and find(table, f"e_{name}") is not None
        and (name != "level" or find_level(table, u_names, y_names, mapping, sure=False) is None)
    ]
    data, excused = _gather(timeline, notes)
    dt = dt or _clock_period(timeline, notes)
    data, setpoint_data = np.delete(data, np.s_[m + q : width], axis=1), data[:, m + q : width]
    manual = np.zeros(len(data), dtype=bool)
    if selection.manual is not None:
        data, manual = data[:, :-1], np.abs(data[:, -1]) > 0
    level = None
    if selection.level is not None:
        where = f"{table.source}, column {table.columns[selection.level].title}"
        data, level = data[:, :-1], checked_level(data[:, -1], where, notes)
    data[manual, m + q :] = 0.0
    turns = _unwrap(data, y_names, wraps, notes)
    marked = [u_names.index(name) for name in selection.marked]
    names = [table.columns[j].name for j in selection.outputs + selection.inputs[:q] + selection.watermark]
    mended = repaired(data, names, m, marked, timeline, level)
    moving = _setpoints(setpoint_data, r_names, table.source, notes) if r_names else None
    gaps = timeline.clock.notes(gaps_only=True) if timeline.clock else []
    y, u = mended.data[:, :m], mended.data[:, m : m + q]
    e, logged_e = np.zeros((2, *u.shape))
    e[:, marked], logged_e[:, marked] = mended.data[:, m + q :], mended.logged[:, m + q :]
    stuck = np.where(np.column_stack([pinned(*pair) for pair in zip(u.T, e.T, strict=True)]), u, np.nan)
    low, high = u.min(axis=0), u.max(axis=0)
    places = zip(y_names + u_names, selection.outputs + selection.inputs, strict=False)
    return Record(
        source=table.source,
        inputs=u_names,
        outputs=y_names,
        dt=dt,
        u=(u - u.mean(axis=0)) / _scale(u),
        y=(y - y.mean(axis=0)) / _scale(y),
        e=e / _scale(u) if e.any() else None,
        valid=mended.valid,
        input_mean=u.mean(axis=0),
        input_scale=_scale(u),
        input_min=np.where((stuck == low).any(axis=0), low, -np.inf),
        input_max=np.where((stuck == high).any(axis=0), high, np.inf),
        output_mean=y.mean(axis=0),
        output_scale=_scale(y),
        notes=(*timeline.notes(), *notes, *mended.notes),
        losses=(*gaps, *timeline.restorer.notes(unusable=True), *mended.notes),
        actuators=actuators,
        automatic=~(_switched_off(logged_e) | manual),
        logged=np.hstack([mended.logged[:, : m + q], logged_e]),
        seen=mended.seen,
        units={name: table.columns[j].unit for name, j in places if table.columns[j].unit},
        setpoints=moving,
        wraps=turns,
        clipped=mended.clipped,
        sensor_limits=mended.limits,
        level=level,
        excused=excused,
    )


def _scale(signals: Array) -> Array:
    return np.where(np.ptp(signals, axis=0) > 0, signals.std(axis=0), 1.0)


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


def _gather(timeline: Timeline, notes: list[str]) -> tuple[Array, int]:
    parts, count, excused = [np.zeros((0, len(timeline.selection.signals)))], 0, 0
    for stretch in timeline:
        parts.append(np.column_stack(list(stretch.values)))
        count, excused = count + len(parts[-1]), excused | stretch.excused
        if count > MOST_SAMPLES:
            notes.append(f"Only the first {MOST_SAMPLES:,} samples were used.")
            break
    return np.vstack(parts)[:MOST_SAMPLES], excused


def _clock_period(timeline: Timeline, notes: list[str]) -> float:
    period = timeline.clock.period if timeline.clock else None
    dt = float(f"{period:.6g}") if period else 1.0
    if not period:
        notes.append("The log has no time column, so dt is 1. Give --dt for the true sample time.")
    elif timeline.clock and timeline.clock.unit is None:
        notes.append(
            f"The time column states no unit. It was read as seconds, so dt is {dt:g}; --dt changes that."
        )
    return dt


def _unwrap(
    data: Array, outputs: Sequence[str], given: Mapping[str, Any] | None, notes: list[str]
) -> dict[str, tuple[float, float]]:
    """Unwraps the angles in place, and returns the ends of each one's turn."""
    if not isinstance(given, Mapping | None):
        raise LoopmarkError(f'output_wrap is a table by name, such as {{"{outputs[0]}": (0, 360)}}.')
    told, turns = {i: (low, high) for i, low, high in read_wraps("The wrap", given or {}, outputs)}, {}
    for i, name in enumerate(outputs):
        if ends := told.get(i) or find_wrap(data[:, i]):
            turns[name], turn = ends, ends[1] - ends[0]
            if np.mean(np.abs(data[:, i] - sum(ends) / 2) > 0.505 * turn) > 0.5:
                raise LoopmarkError(
                    f"Most readings of {name} are outside the turn from {ends[0]:g} to {ends[1]:g} that was "
                    "given. Give the two ends between which its sensor jumps."
                )
            data[:, i] = unwrapped(data[:, i], turn, sum(ends) / 2)
            notes += [
                f"{name} jumps between {ends[0]:.4g} and {ends[1]:.4g}, so it was taken for an angle that "
                "wraps round."
            ] * (i not in told)
    return turns


def _switched_off(e: Array) -> Mask:
    off = np.zeros(len(e), dtype=bool)
    for start, stop in true_runs((e == 0).all(axis=1)).tolist() if np.nan_to_num(e).any() else ():
        off[start:stop] = stop - start >= _OFF
    return off


def _setpoints(values: Array, names: Sequence[str], source: str, notes: list[str]) -> Array | None:
    """Those that move."""
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    if empty := [name for name, column in zip(names, values.T, strict=True) if np.isnan(column).all()]:
        raise LoopmarkError(
            f"{source} has no value of the set-point {empty[0]}. Check its column with `loopmark inspect`."
        )
    hold(values)
    for column in values.T:
        if ends := find_wrap(column):
            column[:] = unwrapped(column, ends[1] - ends[0], column[0])
    moving = np.ptp(values, axis=0) > 0
    notes += [
        f"The set-point {names[k]} never changes, so it is no help." for k in np.flatnonzero(~moving).tolist()
    ]
    return ((values - values.mean(axis=0)) / _scale(values))[:, moving] if moving.any() else None
