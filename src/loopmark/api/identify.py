"""From a log to a model file."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

from loopmark.api.design import build, unwrap
from loopmark.api.identification import Identification
from loopmark.api.proposal import BOOST, SPREAD, TRAVEL, Wish, propose, proposed_tables
from loopmark.arrays import Array
from loopmark.design.compile import UNFIT
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.identification import sense
from loopmark.identification.fit import MOST_STATES
from loopmark.identification.history.reading import open_history
from loopmark.identification.logged import Logged, logged_watermark
from loopmark.identification.ranges import read_words
from loopmark.identification.reading import read_record
from loopmark.identification.record import Record
from loopmark.identification.rehearsal import SPARE, Pace, Rehearsal, measure_pace, rehearse
from loopmark.identification.restaging import restage
from loopmark.identification.search import Fits, find_fits, with_half_held_out
from loopmark.identification.tables import Drafts, plant_keys, with_tasks
from loopmark.identification.terms import responses
from loopmark.report.budgets import restaged_tasks
from loopmark.report.readiness import fit_tasks
from loopmark.report.rehearsal import first_model_task, proposal_tasks, rehearsal_tasks
from loopmark.runtime.checker import prepare
from loopmark.runtime.source import LogOptions
from loopmark.threads import one_thread

_MANY_OUTPUTS = 20  # past which a fit with holes takes minutes, and grows as their cube


def identify(
    log: Any,
    inputs: Sequence[str | int],
    outputs: Sequence[str | int],
    *,
    dt: float | None = None,
    order: int | None = None,
    measured_inputs: Sequence[str] = (),
    setpoint: Sequence[str | int] | str | int = (),
    output_wrap: Mapping[str, Any] | None = None,
    input_min: Any = None,
    input_max: Any = None,
    drift: bool = True,
    history: Any = None,
    history_dt: float | None = None,
    load_range: Mapping[str, Any] | None = None,
    travel: float | None = TRAVEL,
    spread: float | None = SPREAD,
    boost: float = BOOST,
    report: PathLike | None = None,
    **reading: Any,
) -> Identification:
    """Fit a model with its noise to a log of the healthy plant, in open or closed loop, and try it.

    `inputs` and `outputs` are column names, or numbers from 1. `measured_inputs`, `input_min` and
    `input_max` go into the model as they are; without them, limits that the log ran into are
    used. `report` writes an HTML page. The log is given and read as for `detect`.

    Only a log with a watermark can give a model that is fit to deploy. For an ordinary log of a loop in
    automatic, `setpoint` names the set-point columns, which the fit then relies on. `output_wrap`, such as
    `{"heading": (0, 360)}`, names angles that the log does not happen to show wrapping round.

    `drift` lets loads move within their ranges; without it, an offset that lasts is an `anomaly` for as
    long as it does. The ranges come from a `history`, which is a long and ordinary log whose rows are
    `history_dt` seconds apart if its clock does not say. Or `load_range={"valve": 10}` says that loads can
    move that input's steady value by ±10, and `{"valve": (-2, 9)}` gives each end. With neither they are a
    generous guess.

    The proposed watermark may add the share `travel` to each actuator's travel, and `spread` to each
    output's standard deviation. `None` lifts one of those limits. In a challenge it grows `boost` times.

    >>> found = loopmark.identify(loopmark.simulate(design, 3000), ["acceleration"], ["distance"])
    >>> found.order
    2
    """
    if order is not None and not 1 <= order <= MOST_STATES:
        raise LoopmarkError(f"The order must be from 1 to {MOST_STATES}, not {order}.")
    wish, options = Wish.of(travel, spread, boost), LogOptions(**reading)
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
    inputs, outputs, setpoints = (
        [names] if isinstance(names, str | int) else names for names in (inputs, outputs, setpoint)
    )
    measured = [measured_inputs] if isinstance(measured_inputs, str) else measured_inputs
    record = read_record(log, inputs, outputs, dt, options, measured, setpoints, output_wrap)
    words, keys = read_words(load_range, record), plant_keys(record, input_min, input_max)
    past = None if history is None else open_history(history, record, options)
    _warn_if_slow(record)
    prepare(drift)
    with one_thread():
        fits = find_fits(record, order)
        logged = logged_watermark(record, fits.structure.feedback)
        drafts = Drafts(fits, record, keys, logged)
        if drift:
            drafts.add_loads(words, past, history_dt)
        drafts.add_controller()
        found = _tried(drafts, fits, record, logged, wish)
    if report is not None:
        found._write_report(report, found.design)
    return found


def _rehearsed(drafts: Drafts, fits: Fits, record: Record) -> Rehearsal:
    """On the last quarter of the log, or on its second half if the quarter has no time to spare."""

    def paced(each: Fits) -> Pace:
        design = build(**drafts.of(each.trained, record.head(each.split)))
        return measure_pace(unwrap(design), record, each.split)

    pace = paced(fits)
    if pace.watermarked < SPARE * pace.needed:
        with suppress(LoopmarkError):  # the first half may not give a model
            pace = paced(with_half_held_out(fits, record))
    return rehearse(pace, record)


def _tried(drafts: Drafts, fits: Fits, record: Record, logged: Logged, wish: Wish) -> Identification:
    quality, tables, rehearsal = fits.quality, drafts.final | {"rehearsal": drafts.own_motion()}, None
    if logged.fit:
        rehearsal = _rehearsed(drafts, fits, record)
        factors = {"proof_factor": list(rehearsal.proof_factor), "delay_factor": list(rehearsal.delay_factor)}
        tables = tables | {"rehearsal": factors | tables["rehearsal"]}
    design, terms = build(**tables), responses(fits.final, fits.others, record)
    tasks = sense.findings(fits, record, drafts, terms, unwrap(design), logged.fit)
    if rehearsal:
        tasks += rehearsal_tasks(rehearsal, unwrap(design), record)
        tasks += fit_tasks(quality, record.outputs, int(record.valid.sum()))
    else:
        tasks.append(first_model_task(unwrap(design), record, fits.structure.feedback))
    if logged.fit and record.boost > 1:  # the rehearsal had only its quiet part
        tables = tables | {"watermark": tables["watermark"] | {"boost": record.boost}}
        design = build(**tables)
    doubts = proposal_tasks(rehearsal) if rehearsal else []
    proposal, instead = propose(with_tasks(tables, tasks + doubts), design, logged.fit, wish)
    restaged = restage(unwrap(proposal), record) if rehearsal else None
    if failures := restaged_tasks(restaged):
        proposal = build(**with_tasks(proposed_tables(tables, proposal), tasks + doubts + failures))
    tables = with_tasks(tables, tasks)
    if not logged.fit and record.e is None:
        tables, design = proposed_tables(tables, proposal), proposal
    return Identification(
        design=design,
        order=len(fits.final.model.F),
        dead_time=dict(zip(record.inputs, fits.final.dead_time, strict=True)),
        feedthrough=bool(fits.structure.direct),
        closed_loop=fits.structure.feedback,
        fit=_named(record, quality.prediction_fit),
        simulation_fit=None if quality.simulation_fit is None else _named(record, quality.simulation_fit),
        whiteness=_named(record, quality.whiteness),
        gain_tolerance=quality.gain_tolerance,
        notes=(
            *record.notes,
            *sense.cautions(fits, record),
            *logged.notes,
            *drafts.notes,
            *filter(None, [instead]),
            *(note for note in design.notes if note != UNFIT),
        ),
        proposal=proposal,
        _tables=tables,
        _record=record,
        _fits=fits,
        _responses=terms,
        _exact=drafts.exact,
        _rehearsal=rehearsal,
        _ranges=drafts.ranges,
        _restaged=restaged,
    )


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
