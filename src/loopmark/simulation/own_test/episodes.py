"""Alarm episodes from a whole run's scores, by the rule that the built-in tests follow sample by sample."""

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.alarms import Alarm
from loopmark.detection.test import Test
from loopmark.runtime.recording import Recording

REACH = Test.hold + 1  # a firing this many samples after the last still belongs to its episode


def alarms(run: Recording, scores: Array, threshold: float, sensors: tuple[str, ...]) -> list[Alarm]:
    """One score cannot tell the sensors apart, so each alarm names them all."""
    rows = np.flatnonzero(((scores > threshold) & ~run.manual) | run.faulty)
    if not len(rows):
        return []
    # Only a quiet row ends an episode, so one goes on through the part of a gap that has no rows.
    apart = run.samples[rows[1:] - 1] - run.samples[rows[:-1]] >= REACH
    starts, ends = run.samples[rows[np.append(True, apart)]], run.samples[rows[np.append(apart, True)]]
    return [Alarm(a, b, "anomaly", sensors) for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]


def onsets(scores: Array) -> tuple[Array, Array]:
    """Ranges [low, high), of which as many contain a threshold as it gives episodes. No score may be NaN.

    An episode begins at a sample if the threshold is under its score, and not under any of the `REACH`
    scores before it. Consecutive samples have ranges that touch, and those are joined.
    """
    before, width = np.concatenate([np.full(REACH, -np.inf), scores[:-1]]), 1
    while width < REACH:
        step = min(width, REACH - width)
        before, width = np.maximum(before[step:], before[:-step]), width + step
    rising = np.concatenate([[False], scores > before, [False]])
    edges = np.flatnonzero(rising[1:] != rising[:-1])
    return before[edges[::2]], scores[edges[1::2] - 1]
