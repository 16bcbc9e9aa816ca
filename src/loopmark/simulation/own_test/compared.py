"""The user's own test at each point of a comparison."""

from dataclasses import dataclass, field, replace

from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.runtime.recording import recording_detector
from loopmark.simulation.campaign import run_campaign
from loopmark.simulation.estimates import Evaluation
from loopmark.simulation.own_test.calibrate import RunsAway, calibration_runs, healthy_scores
from loopmark.simulation.own_test.function import OwnTest
from loopmark.simulation.own_test.healthy import HealthyScores
from loopmark.simulation.own_test.threshold import FEWEST_ALARMS, calibration
from loopmark.simulation.own_test.trials import OwnTrials
from loopmark.simulation.scenario import Scenario


@dataclass(eq=False)
class ComparedTest:
    """Each watermark gets as many healthy runs as a campaign would, and they serve all its intervals.

    A threshold that the user gave is not used, since it belongs to one watermark and one interval.
    """

    test: OwnTest
    scenario: Scenario
    shortest_interval: float
    runs: int
    seed: int
    threads: int | None
    scheduler: str | None
    _healthy: dict[bytes, HealthyScores] = field(default_factory=dict)

    def result(self, design: CompiledDesign) -> Evaluation | None:
        """`None` at an interval that is too long for those runs, or a watermark that the loop cannot bear."""
        usual, interval = self.scenario.design.false_alarm_interval, design.false_alarm_interval
        try:
            runs = calibration_runs(self.test, usual, self.scenario.samples)
        except LoopmarkError:  # the campaign itself had a threshold
            return None
        if interval > max(usual, runs * self.scenario.samples / FEWEST_ALARMS):
            return None
        scenario, watermark = replace(self.scenario, design=design), design.watermark_covariance.tobytes()
        if watermark not in self._healthy:
            shortest = min(usual, self.shortest_interval)
            try:
                self._healthy[watermark] = healthy_scores(
                    scenario, self.test, runs, self.seed, shortest, self.threads, self.scheduler
                )
            except RunsAway:
                return None
        found = replace(calibration(self._healthy[watermark], interval, self.test.name), notes=())
        detector = recording_detector(design, self.test.name)
        plan = OwnTrials(scenario, detector, self.seed, test=self.test, calibration=found)
        return run_campaign(plan, self.runs, self.threads, self.scheduler)
