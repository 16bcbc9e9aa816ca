"""The threshold that gives a false-alarm interval, and how far it can be trusted.

It is an order statistic of the healthy episodes. Nothing is assumed of the score's distribution and nothing
is extrapolated, so any increasing function of a score raises the same alarms as the score itself.
"""

import math

import numpy as np
from scipy.special import bdtrc, pdtrik

from loopmark.errors import LoopmarkError
from loopmark.simulation.estimates import Calibration, Estimate, interval_between
from loopmark.simulation.own_test.healthy import HealthyScores

FEWEST_ALARMS = 10  # they fix the interval to within a factor of about 2
_MOST_FIRING = 0.1  # of the healthy samples: an alarm that never ends would count as only one
_TOP_RUNS = 50
_FORGET = (
    "A score that forgets, such as a moving average or a cumulative sum held at or above 0, avoids this."
)


def calibration(healthy: HealthyScores, interval: float, name: str) -> Calibration:
    """If n episodes reach a level, further runs exceed it n times on average. So n - 1 may be above it."""
    expected, runs = healthy.samples / interval, len(healthy.lengths)
    level = healthy.level(math.floor(expected) - 1)
    floor = float(np.quantile(healthy.some, 1 - _MOST_FIRING, method="higher"))
    threshold = max(level, floor)
    if threshold == np.inf:
        raise LoopmarkError(
            f"The {name} test's score is infinite too often on healthy data for any threshold to give one "
            f"false alarm in {interval:,.0f} samples. Look for a division by zero, or return its logarithm."
        )
    counts = healthy.episodes(threshold)
    seen = int(counts.sum())
    # A slow score's episodes come in clusters, and then say less than as many independent ones would.
    cluster = 1.0
    if seen and runs > 1:
        cluster = max(float((counts**2).sum() / seen - seen / runs) * runs / (runs - 1), 1.0)
    fewest, most = (cluster * math.ceil(pdtrik(chance, expected / cluster)) for chance in (0.025, 0.975))
    low, high = max(healthy.level(most), floor), max(healthy.level(fewest - 1), floor)
    return Calibration(
        threshold=Estimate(threshold, min(low, threshold), max(high, threshold)),
        false_alarm_interval=interval_between(seen / cluster, healthy.samples / cluster),
        false_alarms=seen,
        runs=runs,
        healthy_samples=healthy.samples,
        notes=tuple(_notes(healthy, threshold, level, seen, expected)),
    )


def _notes(healthy: HealthyScores, threshold: float, level: float, seen: int, expected: float) -> list[str]:
    if (healthy.some[healthy.some > -np.inf] == threshold).all() and (healthy.maxima == threshold).all():
        return [f"The score was {threshold:g} throughout the healthy data, so any higher one is an alarm."]
    notes = []
    if threshold > level:
        notes.append(
            "At this false-alarm interval the alarm would be on for much of the time. The threshold was "
            f"raised until only {_MOST_FIRING:.0%} of the healthy samples exceed it."
        )
    elif (healthy.highs == threshold).sum() > 1 and seen < 0.9 * (math.floor(expected) - 1):
        notes.append(
            f"Many healthy scores are exactly {threshold:g}, and only a higher one is an alarm, so the test "
            "is stricter than was asked. If that is the highest possible score, it can never fire. Return "
            "the statistic itself, before any rounding, clipping or comparison."
        )
    elif expected < FEWEST_ALARMS:
        notes.append(
            f"The healthy data covers only {expected:.2g} false-alarm intervals, so the threshold is rough. "
            f"Calibrate on at least {FEWEST_ALARMS}."
        )
    return notes + _drift(healthy)


def _drift(healthy: HealthyScores) -> list[str]:
    """A steady score is as likely to peak in one part of a run as in another."""
    top = np.lexsort((healthy.indices, -healthy.maxima))[:_TOP_RUNS]
    places, length = healthy.places[top], int(healthy.lengths.max())
    # The chances leave room for a warm-up, and for a smooth score's liking for the ends.
    late = bdtrc((places >= 0.75).sum() - 1, len(top), 0.4) < 1e-4
    early = bdtrc((places < 0.1).sum() - 1, len(top), 0.25) < 1e-4 and np.ptp(healthy.maxima[top]) > 0
    if len(top) == 1 and len(healthy.some) >= 100:
        first, *_, last = np.array_split(healthy.some, 4)
        late = last.min() > first.max() > -np.inf
    if late:
        return [
            f"The score grows with time on healthy data. So its threshold holds only for runs of {length:,} "
            f"samples, and its delays depend on when the attack begins. {_FORGET}"
        ]
    if early:
        return [
            "The score is highest at the start of healthy runs, so its threshold is set by that start and "
            "is too high for the rest. Return NaN until the score has settled."
        ]
    return []
