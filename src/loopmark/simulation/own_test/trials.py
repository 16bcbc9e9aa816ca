"""The runs of a campaign under the user's own test."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array
from loopmark.runtime.recording import recording_detector
from loopmark.simulation.estimates import Calibration
from loopmark.simulation.own_test.calibrate import calibration_runs, healthy_scores
from loopmark.simulation.own_test.causality import checked_scores
from loopmark.simulation.own_test.episodes import alarms
from loopmark.simulation.own_test.function import OwnTest, lapses
from loopmark.simulation.own_test.runs import Recorded, check_memory, recorded_runs
from loopmark.simulation.own_test.threshold import calibration
from loopmark.simulation.scenario import Scenario
from loopmark.simulation.trials import ADDITIONS, Outcomes, Score, Tick, Trials, make_trials

_LAPSED = (
    "In some runs the score was NaN after it had begun, and a NaN raises no alarm. Return inf where that "
    "should be an alarm, and -inf where it should not."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnTrials(Trials):
    """It can run once it has a threshold: the user's, or that of a calibration."""

    test: OwnTest
    calibration: Calibration | None = None

    @property
    def threshold(self) -> float | None:
        return self.calibration.threshold.value if self.calibration else self.test.threshold

    @property
    def calibration_runs(self) -> int:
        """How many healthy runs are still to be scored."""
        if self.threshold is not None:
            return 0
        return calibration_runs(self.test, self.scenario.design.false_alarm_interval, self.scenario.samples)

    def calibrated(
        self, threads: int | None, scheduler: str | None, progress: Callable[[float], None] | None
    ) -> "OwnTrials":
        interval, runs = self.scenario.design.false_alarm_interval, self.calibration_runs
        healthy = healthy_scores(
            self.scenario, self.test, runs, self.seed, interval, threads, scheduler, progress
        )
        return replace(self, calibration=calibration(healthy, interval, self.test.name))

    def batch(self, first: int, count: int, tick: Tick | None = None) -> tuple[Outcomes, list[str]]:
        rows, lapsed = [], False
        for index, each in enumerate(recorded_runs(self, range(first, first + count), tick), first):
            # A score may look ahead only when there is an attack to find, so the first run is checked too.
            run = each.recording
            scores = self.test.scores(run) if index else checked_scores(self.test, run)
            rows.append(self._outcome(each, scores))
            lapsed |= lapses(scores) > 0
        return self.as_outcomes(rows), [_LAPSED] * lapsed

    def _outcome(self, recorded: Recorded, scores: Array) -> list[float | None]:
        assert self.threshold is not None
        recording, run, attack = recorded.recording, recorded.run, self.scenario.attack
        score = Score(self.scenario)
        score.add(alarms(recording, scores, self.threshold, self.scenario.design.outputs))
        counts = score.finish([], len(scores), run is not None and run.diverged_at is not None)
        if run is None or recorded.true_y is None:
            return [*counts]
        unseen = []
        if attack and attack.name in ADDITIONS:
            errors = np.abs(recording.y - recorded.true_y)[: score.first_alarm([]) + 1]
            unseen = np.nan_to_num(errors).max(axis=0, initial=0.0).tolist()
        return [*counts, 0, run.safe, *run.excursion, *unseen]


def plan_trials(
    scenario: Scenario, test: str | OwnTest, window: int | None, alpha: float | None, seed: int
) -> Trials:
    """For any test. Like a baseline, the user's cannot drive recovery."""
    if isinstance(test, str):
        return make_trials(scenario, test, window, alpha, seed)
    detector = recording_detector(scenario.design, test.name)
    plan = OwnTrials(scenario.without_recovery(), detector, seed, test=test)
    check_memory(plan)
    return plan
