"""Scoring healthy runs of the model, as many as a threshold needs."""

import math
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial

import numpy as np

from loopmark import progress as listeners
from loopmark.errors import LoopmarkError
from loopmark.model.durations import describe
from loopmark.runtime.recording import recording_detector
from loopmark.simulation.own_test.causality import check_repeats, checked_scores
from loopmark.simulation.own_test.function import OwnTest
from loopmark.simulation.own_test.healthy import HealthyScores
from loopmark.simulation.own_test.runs import check_memory, recorded_runs
from loopmark.simulation.own_test.threshold import FEWEST_ALARMS
from loopmark.simulation.scenario import Scenario
from loopmark.simulation.trials import Tick, Trials
from loopmark.workers import on_cluster, on_threads

_FIRST_RUN = 2**40  # no campaign reaches this index, so the two share no random numbers
_WANTED_ALARMS = 200  # they fix the interval to within 15%
_WANTED_RUNS = 20  # to see whether the score drifts
_USUAL_SAMPLES = 10**7  # beyond this, fewer alarms and runs must do
_UNASKED_SAMPLES, _MOST_SAMPLES = 10**8, 10**11
_BATCH_SAMPLES, _BATCH_RUNS = 200_000, 256
_KEPT = 10**6  # scores, and ranges of thresholds, beyond which they are thinned
_PATIENCE = 60.0  # seconds
_QUICKER = (
    "Choose a shorter false-alarm interval for all the tests that you compare (--false-alarm-interval, or "
    'detector={"false_alarm_interval": ...} in `load`), or give a threshold that you found before '
    "(--threshold, or threshold=)."
)


class RunsAway(LoopmarkError):
    """The loop diverges with no attack."""


def calibration_runs(test: OwnTest, interval: float, samples: int) -> int:
    """How many healthy runs of `samples` samples to score."""
    total: float | None = test.calibration_samples
    if total is None:
        wanted = max(_WANTED_ALARMS * interval, _WANTED_RUNS * samples)
        total = max(min(wanted, _USUAL_SAMPLES), FEWEST_ALARMS * interval)
        if total > _UNASKED_SAMPLES:
            raise LoopmarkError(
                f"A threshold for one false alarm in {interval:,.0f} samples takes {total:,.0f} healthy "
                f"samples to find, which may take hours. {_QUICKER} To go ahead all the same, ask for that "
                "many (--calibration-samples, or calibration_samples=)."
            )
    elif not interval <= total <= _MOST_SAMPLES:
        raise LoopmarkError(
            f"{total:,} calibration samples will not do. Give at least the false-alarm interval, which is "
            f"{interval:,.0f}, and better {FEWEST_ALARMS} times that, but at most {_MOST_SAMPLES:.0e}."
        )
    return math.ceil(total / samples)


def _as_modelled(scenario: Scenario) -> Scenario:
    """The built-in tests know only the model, so a threshold must not learn of the true plant either."""
    design = scenario.design
    plant = replace(design.plant, safe_limits=None)  # without these, eight runs go at once
    design = replace(design, model=replace(design.model, plant=plant, recovery=None))
    gain = np.ones_like(scenario.gain)
    return replace(scenario, design=design, plant=plant, gain=gain, student_t=None, attack=None)


def healthy_scores(
    scenario: Scenario,
    test: OwnTest,
    runs: int,
    seed: int,
    shortest_interval: float,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> HealthyScores:
    """The runs are as long as the scenario's, so a score that drifts is calibrated for that length."""
    plan = Trials(_as_modelled(scenario), recording_detector(scenario.design, test.name), seed)
    check_memory(plan)
    checked_scores(test, next(recorded_runs(plan, range(_FIRST_RUN, _FIRST_RUN + 1))).recording)
    total, stopped = runs * scenario.samples, threading.Event()
    size = min(max(_BATCH_SAMPLES // scenario.samples, 1), _BATCH_RUNS)
    batches = [range(first, min(first + size, runs)) for first in range(0, runs, size)]

    def tick(count: int) -> None:
        if stopped.is_set():
            raise CancelledError

    work = partial(_batch, plan, test, math.ceil(total / _KEPT) | 1)
    if scheduler is None:
        results = on_threads(partial(work, tick), batches, 1 if threads is None else threads)
    else:
        results = on_cluster(partial(work, None), batches, scheduler)
    parts, done, unpruned, forecast = [], 0, 0, _Forecast(test.name, runs)
    try:
        for batch, part in results:
            parts.append(part)
            done, unpruned = done + len(batch), unpruned + len(part.highs)
            if unpruned > _KEPT:
                parts, unpruned = [HealthyScores.joined(parts).pruned(4 * total / shortest_interval + 100)], 0
            forecast.hear(done)
            (progress or partial(listeners.tell, "Calibrating on healthy runs"))(done / runs)
    finally:
        stopped.set()
        results.close()
    return HealthyScores.joined(parts)


def _batch(plan: Trials, test: OwnTest, stride: int, tick: Tick | None, batch: range) -> HealthyScores:
    parts, first, diverged = [], None, 0
    indices = range(_FIRST_RUN + batch.start, _FIRST_RUN + batch.stop)
    for index, each in zip(batch, recorded_runs(plan, indices, tick), strict=True):
        diverged += each.run is not None and each.run.diverged_at is not None
        if 2 * diverged > len(batch):
            raise RunsAway(
                "The model's loop runs away with no attack, so there are no healthy runs to calibrate on. "
                "Use a controller that stabilises it, or give a threshold."
            )
        scores = test.scores(each.recording)
        parts.append(HealthyScores.of_run(scores, index, stride))
        first = first or (each.recording, scores)
    if first and len(batch) > 1:  # state may show only after many runs, or when threads share it
        check_repeats(test, *first)
    return HealthyScores.joined(parts)


class _Forecast:
    """Warns once of a long wait. The clock never decides how many runs there are, so results repeat."""

    def __init__(self, name: str, runs: int) -> None:
        self._name, self._runs, self._began, self._warned = name, runs, time.monotonic(), False

    def hear(self, done: int) -> None:
        spent = time.monotonic() - self._began
        left = spent * (self._runs - done) / done
        if not self._warned and spent > _PATIENCE / 20 and left > _PATIENCE:
            self._warned = True
            warnings.warn(
                f"Calibrating the {self._name} test on {self._runs:,} healthy runs will take about "
                f"{describe(left)} more. {_QUICKER}",
                stacklevel=2,
            )
