"""Single runs of a campaign, each boiled down to a few numbers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.detection.alarms import Alarm
from loopmark.detection.detector import DEFAULT, Detector
from loopmark.native.simd import LANES
from loopmark.runtime.monitor import Monitor
from loopmark.simulation import parallel_runs
from loopmark.simulation.attacks import targets
from loopmark.simulation.run import Run
from loopmark.simulation.scenario import Scenario

# The columns of an outcome. A delay counts the attacked samples up to the alarm. Each output's excursion
# follows them, and then the largest error of its reading before an alarm. What was not measured is NaN.
HEALTHY, FALSE_SPOOFED, FALSE_ANOMALY, ATTACKED, DELAY, SPOOFED_DELAY, NAMED, DIVERGED = range(8)
FALSE_UNVERIFIED, FALSE_CHANGED, FORGED_DELAY, FALSE_IMPLAUSIBLE, FALSE_DISTRUST, SAFE, COLUMNS = range(8, 15)
FALSE_ALARMS = {
    "spoofed": FALSE_SPOOFED,
    "unverified": FALSE_UNVERIFIED,
    "implausible": FALSE_IMPLAUSIBLE,
    "anomaly": FALSE_ANOMALY,
    "changed": FALSE_CHANGED,
}
_DELAYS = {"spoofed": (DELAY, FORGED_DELAY, SPOOFED_DELAY), "unverified": (DELAY, FORGED_DELAY)}
ADDITIONS = ("bias", "ramp", "creep")  # the attacks that keep the true reading, and add an offset
MISSED, MASKED = -1, -2  # in place of a delay: no alarm came; a false alarm was already on at the start

Outcomes = NDArray[np.float64]
Tick = Callable[[int], None]
_kept = threading.local()


@dataclass(frozen=True, eq=False)
class Trials:
    """All that a worker needs. Run i depends on the seed and on i alone."""

    scenario: Scenario
    detector: Detector
    seed: int
    until_detected: bool = False  # end each run at the first alarm of its attack

    @property
    def threshold(self) -> float | None:
        """The default detector has many."""
        return None if self.detector.name == DEFAULT else getattr(self.detector.tests[0], "threshold", None)

    def batch(self, first: int, count: int, tick: Tick | None = None) -> tuple[Outcomes, list[str]]:
        """Those runs' outcomes, and any warnings about them."""
        return self._outcomes(first, count, tick), []

    def _outcomes(self, first: int, count: int, tick: Tick | None = None) -> Outcomes:
        """`tick` hears how many samples have been done, and may raise to stop the work."""
        runs = range(first, first + count)
        rows: list[Sequence[float | None]] = []
        if parallel_runs.suits(self.scenario):
            for at in range(0, count, LANES):
                group = runs[at : at + LANES]
                with self.monitors(len(group)) as monitors:
                    rows += self._together(group, monitors, tick)
        else:
            for index in runs:
                with self.monitors(1) as (monitor,):
                    rows.append(self._alone(index, monitor, tick))
        return self.as_outcomes(rows)

    def as_outcomes(self, rows: Sequence[Sequence[float | None]]) -> Outcomes:
        outcomes = np.full((len(rows), COLUMNS + 2 * len(self.scenario.design.outputs)), np.nan)
        for outcome, row in zip(outcomes, rows, strict=True):
            outcome[: len(row)] = row
        return outcomes

    @contextmanager
    def monitors(self, count: int) -> Iterator[list[Monitor]]:
        """Each thread keeps its monitors from run to run: making one takes as long as 20,000 samples."""
        if getattr(_kept, "plan", None) is not self:
            _kept.plan, _kept.monitors = self, []
        while len(_kept.monitors) < count:
            monitor = Monitor(self.detector)
            _kept.monitors.append((monitor, monitor.bookmark()))
        try:
            yield [monitor for monitor, _ in _kept.monitors[:count]]
        finally:
            for _, rewind in _kept.monitors[:count]:
                rewind()

    def _together(self, runs: range, monitors: list[Monitor], tick: Tick | None) -> list[list[int]]:
        scores = [Score(self.scenario) for _ in runs]
        plants = parallel_runs.ParallelRuns(
            self.scenario, self.seed, runs, [monitor.checker for monitor in monitors]
        )
        while count := plants.advance():
            for monitor, score in zip(monitors, scores, strict=True):
                score.add(monitor.take_ended())
            if tick:
                tick(count * len(runs))
        pairs = zip(monitors, scores, strict=True)
        return [score.finish(monitor.active(), monitor.sample, False) for monitor, score in pairs]

    def _alone(self, index: int, monitor: Monitor, tick: Tick | None) -> list[float | None]:
        run, score, distrusted = Run(self.scenario, self.seed, index, afresh=True), Score(self.scenario), 0
        attack, unseen = self.scenario.attack, np.zeros(run.loop.outputs)
        adding = attack is not None and attack.name in ADDITIONS
        while not run.finished:
            count = run.fill(monitor.block)
            score.add(monitor.check(count))
            healthy = max(score.onset - (run.loop.sample - count), 0)
            distrusted += int(np.count_nonzero(run.distrusted(count)[:healthy]))
            first = run.loop.sample - count
            if adding and (quiet := min(score.first_alarm(monitor.active()) + 1 - first, count)) > 0:
                errors = np.abs(monitor.block.y[:quiet] - run.loop.truth[:quiet])
                unseen = np.maximum(unseen, np.nan_to_num(errors).max(axis=0))
            if tick:
                tick(count)
            if self.until_detected and score.detected(monitor):
                break
        counts = score.finish(monitor.active(), monitor.sample, run.diverged_at is not None)
        return [*counts, distrusted, run.safe, *run.excursion, *(unseen if adding else ())]


def make_trials(scenario: Scenario, test: str, window: int | None, alpha: float | None, seed: int) -> Trials:
    """A baseline cannot drive recovery, and is measured on the loop without it."""
    detector = scenario.design.detector(test, window, alpha)
    return Trials(scenario if test == DEFAULT else scenario.without_recovery(), detector, seed)


class Score:
    def __init__(self, scenario: Scenario) -> None:
        attack, samples, outputs = scenario.attack, scenario.samples, scenario.design.outputs
        self.onset = attack.start if attack else samples
        self.end = min(attack.end or samples, samples) if attack else samples
        self.outcome = [0, 0, 0, self.end - self.onset, MISSED, MISSED, 0, 0, 0, 0, MISSED, 0]
        self._attacked = {outputs[i] for i in targets(attack, scenario.design)} if attack else None
        self._named: set[str] = set()

    def add(self, alarms: list[Alarm]) -> None:
        for alarm in alarms:
            self._add(alarm)

    def _add(self, alarm: Alarm) -> None:
        outcome, spoofed = self.outcome, alarm.kind == "spoofed"
        if alarm.start < self.onset:
            outcome[FALSE_ALARMS[alarm.kind]] += 1
        if alarm.end < self.onset or alarm.start >= self.end:
            return
        delay = alarm.start - self.onset + 1 if alarm.start >= self.onset else MASKED
        for column in _DELAYS.get(alarm.kind, (DELAY,)):
            outcome[column] = delay if outcome[column] == MISSED else min(outcome[column], delay)
        self._named.update(alarm.sensors if spoofed else ())

    def first_alarm(self, active: list[Alarm]) -> int:
        """The first sample of the attack at which an alarm was on, or else its end."""
        starts = [max(alarm.start, self.onset) for alarm in active]
        if (delay := self.outcome[DELAY]) != MISSED:
            starts.append(self.onset + max(delay - 1, 0))
        return min(starts, default=self.end)

    def detected(self, monitor: Monitor) -> bool:
        return self.outcome[DELAY] > 0 or any(alarm.start >= self.onset for alarm in monitor.active())

    def finish(self, active: list[Alarm], samples: int, diverged: bool) -> list[int]:
        self.add(active)
        self.outcome[HEALTHY], self.outcome[DIVERGED] = min(self.onset, samples), diverged
        self.outcome[NAMED] = self._named == self._attacked
        return self.outcome
