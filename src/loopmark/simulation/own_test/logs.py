"""Checking a log with the user's own test."""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.errors import LoopmarkError
from loopmark.runtime.recording import RecordedLog, record_log
from loopmark.runtime.scan import Detection, Record
from loopmark.runtime.source import LogOptions
from loopmark.simulation.estimates import Calibration
from loopmark.simulation.own_test.calibrate import calibration_runs, healthy_scores
from loopmark.simulation.own_test.causality import checked_scores
from loopmark.simulation.own_test.episodes import alarms
from loopmark.simulation.own_test.function import OwnTest, lapses
from loopmark.simulation.own_test.healthy import HealthyScores
from loopmark.simulation.own_test.threshold import FEWEST_ALARMS, calibration
from loopmark.simulation.scenario import make_scenario

_STAND_IN = (
    "An LQR stood in for your controller in the healthy runs. That does not change the residuals, but a "
    "score that uses y or u should be calibrated on a healthy log."
)
_FAULTY = 2.0  # the statistic that is shown for faulty data, as under the other tests


def simulated_calibration(design: CompiledDesign, test: OwnTest, samples: int) -> Calibration:
    """On runs of the model that are as long as the log."""
    if samples not in test.calibrations:
        test.calibrations[samples] = _simulated_calibration(design, test, samples)
    return test.calibrations[samples]


def _simulated_calibration(design: CompiledDesign, test: OwnTest, samples: int) -> Calibration:
    scenario, interval = make_scenario(design, samples, None, None, 1.0, None), design.false_alarm_interval
    healthy = healthy_scores(scenario, test, calibration_runs(test, interval, samples), 0, interval)
    found = calibration(healthy, interval, test.name)
    return replace(found, notes=found.notes + (_STAND_IN,) * (scenario.controller_kind == "stand-in"))


def logged_calibration(design: CompiledDesign, test: OwnTest, log: Any, options: LogOptions) -> Calibration:
    """The healthy log must hold its own watermark. Only its samples with a reading, in automatic, count."""
    read = record_log(design, log, replace(options, key=None, nonce=None, first_sample=0), test.name)
    run, interval = read.recording, design.false_alarm_interval
    if run.faulty.any():
        raise LoopmarkError(
            f"The calibration log is not healthy: it has an absurd value or a silent sensor at sample "
            f"{run.samples[run.faulty.argmax()]:,}. Cut that part out, or give another log."
        )
    scores = checked_scores(test, run)
    known = ~np.isnan(scores)
    begun, not_over = np.logical_or.accumulate(known), np.logical_or.accumulate(known[::-1])[::-1]
    scores = scores[begun & not_over & ~run.manual & ~np.isnan(run.y).all(axis=1)]
    if len(scores) < interval:
        raise LoopmarkError(
            f"The calibration log is too short for one false alarm in {interval:,.0f} samples: it has "
            f"{len(scores):,} samples with a score. Give one at least as long as that interval, and better "
            f"{FEWEST_ALARMS} times as long. Or choose a shorter interval, or leave calibration out."
        )
    return calibration(HealthyScores.of_run(scores), interval, test.name)


def judge(
    design: CompiledDesign, log: RecordedLog, scores: Array, threshold: float, record: Record | None = None
) -> Detection:
    run = log.recording
    if record:
        statistics = _statistics(scores, threshold)
        statistics[run.faulty] = np.fmax(statistics[run.faulty], _FAULTY)
        statistics[run.manual] = 0.0
        values = np.column_stack([run.y, run.u, statistics, run.e, *[run.level] * bool(log.found._loudness)])
        ends = [first for first, _ in log.blocks[1:]] + [len(values)]
        for (first, times), end in zip(log.blocks, ends, strict=True):
            record(int(run.samples[first]), values[first:end], times)
    notes = log.found.notes
    if lapsed := lapses(scores[~run.manual & ~np.isnan(run.y).any(axis=1)]):
        notes += (
            f"The score was NaN at {lapsed:,} samples that have all their readings, so those were not "
            "checked. A missing value is NaN in y, u and e, and a sum or a filter carries that on.",
        )
    found = _described(alarms(run, scores, threshold, design.outputs), log)
    return replace(log.found, alarms=found, notes=notes, threshold=threshold)


def _statistics(scores: Array, threshold: float) -> Array:
    """Scaled so that the threshold is at 1, even where it is not positive."""
    with np.errstate(all="ignore"):
        if threshold > 0:
            return scores / threshold
        below = scores[(scores < threshold) & np.isfinite(scores)]
        return 1 + (scores - threshold) / (threshold - np.median(below) if len(below) else 1.0)


def _described(episodes: list[Alarm], log: RecordedLog) -> tuple[Alarm, ...]:
    """With the log's dates. An episode with faulty data names only the sensors that were at fault."""
    faults, firsts = log.found.alarms, [int(log.recording.samples[row]) for row, _ in log.blocks]
    starts = [fault.start for fault in faults]

    def time(sample: int) -> str | None:
        block = bisect_right(firsts, sample) - 1
        times = next((times for _, times in log.blocks[block::-1] if times), None) if dated else None
        return times.text(sample) if times else None

    def described(alarm: Alarm) -> Alarm:
        within = faults[bisect_left(starts, alarm.start) : bisect_right(starts, alarm.end)]
        named = tuple(name for name in alarm.sensors if any(name in fault.sensors for fault in within))
        return replace(
            alarm, sensors=named or alarm.sensors, time=time(alarm.start), end_time=time(alarm.end)
        )

    dated = any(times for _, times in log.blocks)
    return tuple(map(described, episodes))
