"""Monte Carlo campaigns."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial

import numpy as np

from loopmark.files import PathLike
from loopmark.native.simd import LANES
from loopmark.simulation.carried_state import outside_state, uncopied_attack
from loopmark.simulation.checkpoint import Checkpoint
from loopmark.simulation.estimates import Evaluation, summarise
from loopmark.simulation.own_test.trials import OwnTrials
from loopmark.simulation.trials import Outcomes, Tick, Trials
from loopmark.workers import on_cluster, on_threads

_LEAST_BATCHES = 4  # so that a campaign of few runs still spreads over the cores

Progress = Callable[[float], None]


def _batch(plan: Trials, tick: Tick | None, batch: tuple[int, int]) -> tuple[Outcomes, list[str]]:
    """Its warnings travel with it, since nobody would see them on a worker, which has no `tick`."""
    before = outside_state(plan.scenario, on_cluster=tick is None)
    outcomes, notes = plan.batch(*batch, tick)
    after = outside_state(plan.scenario, on_cluster=tick is None)
    return outcomes, notes + [warning for warning in before if before[warning] != after[warning]]


def run_campaign(
    plan: Trials,
    runs: int,
    threads: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    outcomes, done = np.repeat(plan.as_outcomes([[]]), runs, axis=0), np.zeros(runs, dtype=bool)
    record = None if checkpoint is None else Checkpoint(checkpoint, plan)
    finished = list(record.finished()) if record else []
    plan = record.plan if record else plan
    in_python = plan.scenario.controller or plan.scenario.python_attack is not None
    if threads is None and (in_python or isinstance(plan, OwnTrials)):
        threads = 1  # more would only take turns at the interpreter
    for first, saved in finished:
        wanted = saved[: max(runs - first, 0)]
        outcomes[first : first + len(wanted)], done[first : first + len(wanted)] = wanted, True
    samples, stopped = plan.scenario.samples, threading.Event()
    extra, calibration = 0, None
    if isinstance(plan, OwnTrials):
        plan = replace(plan, calibration=record.calibration) if record else plan
        if extra := plan.calibration_runs:
            share = extra / (extra + runs)
            plan = plan.calibrated(threads, scheduler, progress and (lambda part: progress(part * share)))
            if record and plan.calibration:
                record.add_calibration(plan.calibration)
        calibration = plan.calibration
    ticked = (extra + int(done.sum())) * samples

    def tick(count: int) -> None:
        nonlocal ticked
        if stopped.is_set():
            raise CancelledError
        ticked += count
        if progress:
            progress(ticked / ((extra + runs) * samples))

    warned: set[str] = set()

    def warn(messages: list[str]) -> None:
        for message in sorted(set(messages) - warned):
            warned.add(message)
            warnings.warn(message, stacklevel=4)

    warn([*uncopied_attack(plan.scenario), *(calibration.notes if calibration else ())])
    batches = _batches(done, min(LANES, max(runs // _LEAST_BATCHES, 1)))
    if scheduler is None:
        results = on_threads(partial(_batch, plan, tick), batches, threads)
    else:
        results = on_cluster(partial(_batch, plan, None), batches, scheduler)
    try:
        for (first, count), (result, carried) in results:
            warn(carried)
            outcomes[first : first + count] = result
            if record:
                record.add(first, result)
            if scheduler is not None:
                tick(count * samples)
    finally:
        stopped.set()
        results.close()
    return summarise(plan, outcomes, calibration)


def _batches(done: np.ndarray, size: int) -> list[tuple[int, int]]:
    """(first, count) for the runs that are still to do."""
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).tolist()
    return [
        (first, min(size, end - first))
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        for first in range(start, end, size)
    ]
