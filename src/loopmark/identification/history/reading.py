"""Reading a history in pieces, and saying what came of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark import progress
from loopmark.arrays import Array
from loopmark.detection.evidence.balance.test import BalanceTest
from loopmark.errors import LoopmarkError
from loopmark.identification.history.likeness import check_levels, check_scales
from loopmark.identification.history.spells import ABSURD, running
from loopmark.identification.history.survey import Survey
from loopmark.identification.record import Record
from loopmark.logs.formats import open_log
from loopmark.logs.names import find
from loopmark.logs.selection import select
from loopmark.logs.signals import Timeline
from loopmark.logs.table import Table
from loopmark.logs.units import check_units
from loopmark.model.angles import unwrapped
from loopmark.model.durations import describe
from loopmark.runtime.source import LogOptions

_PIECE = 2**15  # rows


@dataclass(frozen=True, eq=False)
class History:
    """`kept` marks the survey's stretches in which the plant was running in automatic."""

    survey: Survey
    kept: NDArray[np.bool_]
    period: float  # seconds from one row to the next

    @property
    def ranges(self) -> Array:
        return self.survey.ranges(self.kept)

    @property
    def spans(self) -> Array:
        """Of each of [y, u], without what was brief."""
        trace, signals = self.survey.trace, self.survey.signals
        middles = (trace.low + trace.high)[self.kept, signals] / 2
        return np.ptp(np.nanquantile(middles, (0.02, 0.98), axis=0), axis=0)


def open_history(log: Any, record: Record, options: LogOptions) -> Timeline:
    """Before the fit, so that a history that cannot be used costs no time."""
    signals = record.outputs + record.inputs
    try:
        table = open_log(log, replace(options, columns=None, sheet=None).reading(signals))
        if options.columns and not table.has_header:
            table = open_log(log, replace(options, sheet=None).reading(signals))
        mapping = {
            name: column for name, column in (options.mapping or {}).items() if _applies(table, name, column)
        }
        selection = select(table, record.inputs, record.outputs, [], mapping, options.ignore_time)
        places = dict(zip(signals, selection.outputs + selection.inputs, strict=True))
        check_units(table, places, record.units, history=True)
    except LoopmarkError as error:
        cause = str(error).replace("the log has", "It has", 1)  # as arrays are called
        raise LoopmarkError(f"The history: {cause}") from None
    timeline = Timeline(table, selection, None, staircase=True)
    others = [k for k in range(len(selection.signals)) if k != timeline.roles.pace]
    timeline.roles = replace(timeline.roles, held=others)  # a tag's latest value will do
    return timeline


def _applies(table: Table, name: str, column: str | int) -> bool:
    """The log's --map is used where the history has that column, but no number goes before a name."""
    numbered = str(column).isdecimal() and table.has_header
    return not numbered and not name.startswith("e_") and find(table, str(column)) is not None


def survey_history(
    timeline: Timeline, test: BalanceTest, record: Record, period: float | None, far: Array, guessed: Array
) -> tuple[History, list[str]]:
    """With its notes. `far` is how far each of [y, u] is expected to go at most, and `guessed` each load."""
    plant, survey, source = test.model.plant, None, timeline.table.source
    source = "history" if source == "the log" else f"history {source}"
    notes: list[str] = []
    signals, skip, angles = sum(plant.D.shape), 1, plant.output_offset.copy()
    for stretch in timeline:
        if survey is None:
            period = period or _period(timeline, plant.dt, notes)
            skip = max(round(plant.dt / period), 1)
            survey = Survey(test, period / plant.dt, ABSURD**2 * far)
        progress.tell(f"Reading row {stretch.first:,} of the history")
        whole = np.column_stack(list(stretch.values))[-stretch.first % skip :: skip]
        whole[np.isinf(whole)] = np.nan
        for i, low, high in plant.wraps:
            whole[:, i] = unwrapped(whole[:, i], high - low, angles[i])
            angles[i] = next(iter(whole[np.isfinite(whole[:, i]), i][::-1]), angles[i])
        for at in range(0, len(whole), _PIECE):
            rows, manual = np.hsplit(whole[at : at + _PIECE], [signals])
            survey.add(-(-stretch.first // skip) + at, rows, (np.abs(manual) > 0).any(axis=1))
    if survey is None or period is None:
        raise LoopmarkError(f"The {source} has no rows. Export it again.")
    check_scales(source, survey, record)
    kept = running(survey, record, far, notes)
    history = History(survey, kept, period * skip)
    if kept.sum() * survey.trace.width < survey.forgetting or np.isnan(history.ranges).any():
        raise LoopmarkError(
            f"The {source} has too few rows in which the plant was running and every signal was there. "
            f"It takes {survey.forgetting:,} to settle the balance, and many more to show the loads. "
            "Export a longer one."
        )
    notes += check_levels(source, survey, kept, record, guessed)
    return history, [
        *_account(history, record),
        *(f"The history: {each}" for each in timeline.table.notes),
        *notes,
    ]


def _account(history: History, record: Record) -> list[str]:
    """What was used, where its extremes are, and whether it is likely to be enough."""
    survey, trace, (low, high) = history.survey, history.survey.trace, history.ranges.T
    used = history.kept & np.isfinite(trace.low[:, survey.signals]).all(axis=1)
    seconds, share = trace.samples * history.period, 1 - used.mean()
    g = int(np.argmax((high - low) / survey.estimator.spread))
    lowest, highest = (
        np.where(history.kept, each[:, survey.values][:, g], np.nan) for each in (trace.low, trace.high)
    )
    first, last = sorted(seconds[[np.nanargmin(lowest), np.nanargmax(highest)]])
    left_out = (
        f" {share:.0%} of it was left out, in and around shutdowns, manual spells and bad or missing values."
    )
    notes = [
        f"The loads' ranges come from {describe(survey.rows * history.period)} of history, a row every "
        f"{describe(history.period)}.{left_out * bool(share > 0.005)} The extremes that set them come "
        f"{describe(first)} and {describe(last)} into it."
    ]
    quiet = (high - low < 2 * survey.estimator.usual_margin).all()
    if quiet or used.sum() * trace.width * history.period < 2 * len(record.y) * record.dt:
        notes.append(
            f"The history {'shows no change of load' if quiet else 'is hardly longer than the log'}, so the "
            "first new load will raise a false `implausible`. Export a longer one, or add --load-range."
        )
    return notes


def _period(timeline: Timeline, dt: float, notes: list[str]) -> float:
    clock = timeline.clock
    if clock and clock.period:
        if clock.unit is None:
            notes.append(
                "The history's time column states no unit, and was read as seconds; --history-dt changes "
                "that."
            )
        return clock.period
    notes.append(
        f"The history has no time column, so its rows were taken to be {dt:g} s apart, like the model's "
        "samples. If they are not, give --history-dt."
    )
    return dt
