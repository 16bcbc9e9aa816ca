"""Monte Carlo campaigns."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np

from loopmark.design.design import Design
from loopmark.detection.detector import DEFAULT
from loopmark.files import PathLike
from loopmark.model.matrices import whole_number
from loopmark.native.simd import LANES
from loopmark.simulation.attacks import Attack
from loopmark.simulation.checkpoint import Checkpoint
from loopmark.simulation.estimates import Evaluation, summarise
from loopmark.simulation.scenario import make_scenario
from loopmark.simulation.trials import COLUMNS, Outcomes, Tick, Trials
from loopmark.workers import on_cluster, on_threads

_LEAST_BATCHES = 4  # so that a campaign of few runs still spreads over the cores

Progress = Callable[[float], None]


def evaluate(
    design: Design,
    runs: int,
    samples: int,
    *,
    seed: int = 0,
    attack: Attack | None = None,
    test: str = DEFAULT,
    window: int | None = None,
    alpha: float | None = None,
    plant: Design | PathLike | None = None,
    gain: Any = 1.0,
    student_t: float | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Simulate `runs` independent runs of `samples` samples, and measure a test on them.

    `plant`, `gain` and `student_t` are as for `simulate`, and `test`, `window` and `alpha` as for
    `detect`. The runs go to local `threads`, or to the Dask `scheduler` at that address; a seed gives
    the same result either way. With a `checkpoint` file, the same call resumes an interrupted campaign.
    `progress` hears the share that is done.

    >>> result = loopmark.evaluate(design, 20, 2000, attack=loopmark.Attack("twin", start=500))
    >>> result.undetected
    0
    """
    scenario = make_scenario(design, samples, attack, plant, gain, student_t)
    plan = Trials(scenario, design._detector(test, window, alpha), whole_number("seed", seed, 0))
    return run_campaign(plan, whole_number("runs", runs, 1), threads, scheduler, checkpoint, progress)


def _batch(plan: Trials, tick: Tick | None, batch: tuple[int, int]) -> Outcomes:
    return plan.outcomes(*batch, tick)


def run_campaign(
    plan: Trials,
    runs: int,
    threads: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    outcomes, done = np.zeros((runs, COLUMNS), dtype=np.int64), np.zeros(runs, dtype=bool)
    record = None if checkpoint is None else Checkpoint(checkpoint, plan)
    for first, saved in record.finished() if record else ():
        wanted = saved[: max(runs - first, 0)]
        outcomes[first : first + len(wanted)], done[first : first + len(wanted)] = wanted, True
    samples, stopped = plan.scenario.samples, threading.Event()
    ticked = int(done.sum()) * samples

    def tick(count: int) -> None:
        nonlocal ticked
        if stopped.is_set():
            raise CancelledError
        ticked += count
        if progress:
            progress(ticked / (runs * samples))

    batches = _batches(done, min(LANES, max(runs // _LEAST_BATCHES, 1)))
    if scheduler is None:
        results = on_threads(partial(_batch, plan, tick), batches, threads)
    else:
        results = on_cluster(partial(_batch, plan, None), batches, scheduler)
    try:
        for (first, count), result in results:
            outcomes[first : first + count] = result
            if record:
                record.add(first, result)
            if scheduler is not None:
                tick(count * samples)
    finally:
        stopped.set()
        results.close()
    return summarise(plan, outcomes)


def _batches(done: np.ndarray, size: int) -> list[tuple[int, int]]:
    """(first, count) for the runs that are still to do."""
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).tolist()
    return [
        (first, min(size, end - first))
        for start, end in zip(edges[::2], edges[1::2], strict=True)
        for first in range(start, end, size)
    ]
