"""Simulated runs, each kept whole for the user's function."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.runtime.recording import Recorder, Recording
from loopmark.simulation.parallel_runs import LANES, ParallelRuns, suits
from loopmark.simulation.run import Run
from loopmark.simulation.trials import Tick, Trials

_LONGEST_TOGETHER = 100_000  # samples: eight longer runs would take too much memory
_COPIES = 6  # of a run that are in memory at once, while it is checked for looking ahead


@dataclass(frozen=True, eq=False)
class Recorded:
    """Runs that were simulated eight at once have a recording alone."""

    recording: Recording
    run: Run | None = None
    true_y: Array | None = None


def check_memory(plan: Trials) -> None:
    samples, signals = plan.scenario.samples, 2 * sum(plan.scenario.plant.D.shape) + 2
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    if (needed := _COPIES * 8 * signals * samples) > memory:
        raise LoopmarkError(
            f"Your own test gets each run whole, and {samples:,} samples would take {needed / 1e9:,.0f} GB "
            "of memory. Use shorter runs."
        )


def recorded_runs(plan: Trials, indices: range, tick: Tick | None = None) -> Iterator[Recorded]:
    together = suits(plan.scenario) and plan.scenario.samples <= _LONGEST_TOGETHER
    for at in range(0, len(indices), LANES if together else 1):
        if together:
            yield from _together(plan, indices[at : at + LANES], tick)
        else:
            yield _alone(plan, indices[at], tick)


def _together(plan: Trials, indices: range, tick: Tick | None) -> list[Recorded]:
    recorders = [Recorder() for _ in indices]
    with plan.monitors(len(indices)) as monitors:
        checkers = [monitor.checker for monitor in monitors]
        plants = ParallelRuns(plan.scenario, plan.seed, indices, checkers)
        while count := plants.advance():
            for monitor, recorder in zip(monitors, recorders, strict=True):
                recorder.add(monitor, count)
            if tick:
                tick(count * len(indices))
    return [Recorded(recorder.finish()) for recorder in recorders]


def _alone(plan: Trials, index: int, tick: Tick | None) -> Recorded:
    run, recorder, truth = Run(plan.scenario, plan.seed, index, afresh=True), Recorder(), []
    with plan.monitors(1) as (monitor,):
        while not run.finished:
            count = run.fill(monitor.block)
            monitor.check(count)
            recorder.add(monitor, count)
            truth.append(run.loop.truth[:count].copy())
            if tick:
                tick(count)
    return Recorded(recorder.finish(), run, np.concatenate(truth))
