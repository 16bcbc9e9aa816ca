"""From a log to a model file."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from loopmark.api.design import build, unwrap
from loopmark.api.identification import Identification
from loopmark.api.proposal import propose, proposed_tables, table_of
from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.identification.controller import controller_tables
from loopmark.identification.excitation import EXPERIMENT
from loopmark.identification.fit import MOST_STATES, best_fit, refit, without_wandering
from loopmark.identification.history.reading import open_history
from loopmark.identification.loads import find_loads, hand_over
from loopmark.identification.logged import logged_watermark
from loopmark.identification.ranges import read_words, set_ranges
from loopmark.identification.record import Record, read_record
from loopmark.identification.structure import Structure, find_structure
from loopmark.identification.validation import Quality, judge
from loopmark.identification.writing import plant_and_noise
from loopmark.model import matrices
from loopmark.model.schema import MOST_TOLERANCE
from loopmark.report.readiness import GOOD_TOLERANCE
from loopmark.runtime.source import LogOptions
from loopmark.threads import one_thread

_HELD_OUT = 0.25
_WIDE_TOLERANCE = 0.5
_MANY_OUTPUTS = 20  # past which a fit with holes takes minutes, and grows as their cube


def identify(
    log: Any,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    *,
    dt: float | None = None,
    order: int | None = None,
    measured_inputs: Sequence[str] = (),
    input_min: Any = None,
    input_max: Any = None,
    drift: bool = True,
    history: Any = None,
    history_dt: float | None = None,
    load_range: Mapping[str, Any] | None = None,
    report: PathLike | None = None,
    **reading: Any,
) -> Identification:
    """Fit a model with its noise to a log of the healthy plant, in open or closed loop.

    `inputs` and `outputs` are column names, or numbers from 1. `measured_inputs`, `input_min` and
    `input_max` go into the model as they are; without them, limits that the log ran into are
    used. `report` writes an HTML page. The log is given and read as for `detect`.

    `drift` lets loads move within their ranges; without it, an offset that lasts is an `anomaly` for as
    long as it does. The ranges come from a `history`, which is a long and ordinary log whose rows are
    `history_dt` seconds apart if its clock does not say. Or `load_range={"valve": 10}` says that loads can
    move that input's steady value by ±10, and `{"valve": (-2, 9)}` gives each end. With neither they are a
    generous guess.

    >>> found = loopmark.identify(loopmark.simulate(design, 3000), ["acceleration"], ["distance"])
    >>> found.order
    2
    """
    if order is not None and not 1 <= order <= MOST_STATES:
        raise LoopmarkError(f"The order must be from 1 to {MOST_STATES}, not {order}.")
    options = LogOptions(**reading)
    if options.key or options.nonce:
        raise LoopmarkError(
            "identify needs the watermark as e_ columns: a key regenerates it only for a known model."
        )
    if not drift and (history is not None or load_range):
        raise LoopmarkError("Without a drift the model has no loads to give a range. Leave out --no-drift.")
    if history_dt is not None and history is None:
        raise LoopmarkError("--history-dt is the seconds between the rows of a --history. Give both.")
    if history_dt is not None and not (isinstance(history_dt, Real) and 0 < history_dt < math.inf):
        raise LoopmarkError(f"--history-dt must be a positive number of seconds, not {history_dt!r}.")
    inputs, outputs = ([names] if isinstance(names, str | int) else names for names in (inputs, outputs))
    record = read_record(log, inputs, outputs, dt, options, measured_inputs)
    words = read_words(load_range, record)
    past = None if history is None else open_history(history, record, options)
    _warn_if_slow(record)
    split = round(len(record.y) * (1 - _HELD_OUT))
    with one_thread():
        structure = find_structure(record)
        if min(record.valid[split:].sum(), record.valid[:split].sum() / 3) < 12:
            raise LoopmarkError(
                f"{record.source} has too few usable samples at its start or its end. Cut the holes off it. "
                + " ".join(record.losses)
            )
        trained = best_fit(record.head(split), structure, order)
        quality, final = judge(trained, record, split), without_wandering(record, refit(record, trained))
    if not quality.gain_tolerance <= MOST_TOLERANCE:
        raise LoopmarkError(
            f"{record.source} gives the plant's gain only to ±{quality.gain_tolerance:.0%}, and a model can "
            f"bear ±{MOST_TOLERANCE:.0%} at most, so none was made. Either the plant changed in the last "
            f"quarter, which is held out, or the excitation is too small or too short. {EXPERIMENT}"
        )
    plant, noise = plant_and_noise(final, record)
    for key, given, seen in (
        ("input_min", input_min, record.input_min),
        ("input_max", input_max, record.input_max),
    ):
        if given is not None or np.isfinite(seen).any():
            plant[key] = (
                seen
                if given is None
                else matrices.for_signals(key, given, record.inputs, "input", infinite=True)
            )
    if measured_inputs:
        plant["measured_inputs"] = list(measured_inputs)
    tolerance = max(math.ceil(100 * quality.gain_tolerance) / 100, GOOD_TOLERANCE)
    logged = logged_watermark(record, ~np.isin(record.inputs, measured_inputs))
    tables: dict[str, Any] = {
        "plant": plant,
        "noise": noise,
        "controller": {"external": True},
        "watermark": table_of(logged.watermark),
    }
    tables["detector"] = {
        "false_alarm_interval": 1_000_000,
        "gain_tolerance": tolerance,
        "max_unverified": "auto",
    }
    ranges = None
    if drift:
        commanded = [j for j, name in enumerate(record.inputs) if name not in measured_inputs]
        with one_thread():
            loads = find_loads(
                final, record, noise["measurement"], sorted(commanded, key=lambda j: j not in words)
            )
            plant["A"], loads = hand_over(final, plant, noise["process"], loads)
            ranges = set_ranges(loads, record, tables, words, past, history_dt)
        tables["disturbance"] = loads.tables(record, ranges.ends)
    if logged.fit and record.e is None:
        tables["detector"]["inputs_are_watermark"] = True
    notes = [
        *record.notes,
        *_cautions(record, structure, quality),
        *logged.notes,
        *(ranges.notes if ranges else ()),
    ]
    design = build(**tables)
    if structure.feedback and record.seen is None:
        own = controller_tables(record, unwrap(design).plant.actuators, bool(structure.direct))
        known = tables | {"controller": tables["controller"] | own}
        if own and (better := build(**known)).notes == design.notes:  # or else it fails to stabilise the fit
            tables, design = known, better
    proposal = propose(tables, design, logged.fit)
    if not logged.fit and record.e is None:
        tables, design = proposed_tables(tables, proposal), proposal
    found = Identification(
        design=design,
        order=len(final.model.F),
        dead_time=dict(zip(record.inputs, final.dead_time, strict=True)),
        feedthrough=bool(structure.direct),
        closed_loop=structure.feedback,
        fit=_named(record, quality.prediction_fit),
        simulation_fit=None if quality.simulation_fit is None else _named(record, quality.simulation_fit),
        whiteness=_named(record, quality.whiteness),
        gain_tolerance=quality.gain_tolerance,
        notes=(*notes, *design.notes),
        proposal=proposal,
        _tables=tables,
        _record=record,
        _fit=final,
        _quality=quality,
        _ranges=ranges,
    )
    if report is not None:
        found._write_report(report, design)
    return found


def _warn_if_slow(record: Record) -> None:
    if record.seen is not None and len(record.outputs) > _MANY_OUTPUTS:
        warnings.warn(
            f"{record.outputs[record.seen.sum(axis=0).argmin()]} is missing much of the time, and with "
            f"{len(record.outputs)} outputs such a fit can take an hour or more. To be quicker, leave out "
            "the outputs that are seldom there, or give an order.",
            stacklevel=3,
        )


def _named(record: Record, values: Array) -> dict[str, float]:
    return dict(zip(record.outputs, values.tolist(), strict=True))


def _cautions(record: Record, structure: Structure, quality: Quality) -> list[str]:
    notes = []
    if structure.feedback and record.e is None:
        notes.append(
            "The log has feedback and no e_ columns, so feedthrough cannot be told from the controller. "
            "It was taken as 0."
        )
    if record.seen is not None and (
        structure.feedback or (record.e is not None and np.std(record.u - record.e) > 1e-6)
    ):
        notes.append(
            "Many measurements are missing. If the controller acted on values that the log lacks, the fit is "
            "biased: log every one that it sees."
        )
    if quality.gain_tolerance > _WIDE_TOLERANCE:
        notes.append(f"The plant's gain is so uncertain that forgeries will be caught slowly. {EXPERIMENT}")
    return notes
