"""From a test's firings to alarm episodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopmark.arrays import named
from loopmark.detection.residuals.block import CAPACITY, Scores
from loopmark.detection.test import Kind, Test
from loopmark.native.jit import inline
from loopmark.native.struct import Ints, Struct


@dataclass(frozen=True)
class Alarm:
    """One episode. `start` is when it could first be raised live, and `end` its last sample so far.

    `cause` says how the sensors of a `changed` alarm differ from the model, or what did not add up when an
    `implausible` one began. It is otherwise `None`.
    `time` and `end_time` are the log's own date and time of `start` and `end`, if it has dates.
    """

    start: int
    end: int
    kind: Kind
    sensors: tuple[str, ...]
    cause: str | None = None
    time: str | None = field(default=None, repr=False, compare=False)
    end_time: str | None = field(default=None, repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        fields = {"start": self.start, "end": self.end, "kind": self.kind, "sensors": list(self.sensors)}
        return fields | {
            name: text for name in ("cause", "time", "end_time") if (text := getattr(self, name))
        }


class Episodes(Struct):
    scratch = ("records",)

    release: float
    hold: int
    sample: int  # the index of the next one
    active: int = 0
    start: int = 0
    end: int = 0
    named: int = 0
    suspect: int = 0
    peak: float = 0.0  # the suspect is the one from the highest score
    kept: int = 0  # until this sample it stays on, since its evidence was lost in a restart
    finished: int = 0  # episodes in `records`, until Python takes them
    records: Ints  # start, end, sensors


def start_episodes(test: Test, first_sample: int) -> Episodes:
    return Episodes(
        release=test.release, hold=test.hold, sample=first_sample, records=np.zeros((CAPACITY, 3))
    )


@inline
def track(state: Episodes, scores: Scores, count: int) -> None:
    first, scores = state.sample, scores.score
    state.sample += count
    for t in range(count):
        score = scores[t]
        if not state.active:
            if not score > 1.0:
                continue
            state.active, state.start, state.named, state.peak = 1, first + t, 0, 0.0
        if score > state.release:
            state.end = first + t
            state.named |= scores.named[t]
            if score > state.peak:
                state.peak, state.suspect = score, scores.suspect[t]
        elif first + t < state.kept:
            state.end = first + t
        elif first + t - state.end > state.hold:
            _finish(state)


@inline
def follow(state: Episodes, sample: int, sensors: int) -> None:
    """For an alarm that has no score: it fires at this sample for that mask of sensors."""
    if sensors:
        if not state.active:
            state.active, state.start, state.named = 1, sample, 0
        state.end, state.named = sample, state.named | sensors
    elif state.active and sample - state.end > state.hold:
        _finish(state)


@inline
def _finish(state: Episodes) -> None:
    state.finished = min(state.finished, CAPACITY - 1)  # even if Python never came for them
    record = state.records + 3 * state.finished
    record[0], record[1], record[2] = state.start, state.end, state.named or state.suspect
    state.active, state.finished = 0, state.finished + 1


def _alarm(start: int, end: int, mask: int, kind: Kind, names: Sequence[str]) -> Alarm:
    return Alarm(start, end, kind, named(mask, names))


def finished(state: Episodes, kind: Kind, names: Sequence[str]) -> list[Alarm]:
    records = state.records[: state.finished].tolist()
    return [_alarm(start, end, mask, kind, names) for start, end, mask in records]


def current(state: Episodes, kind: Kind, names: Sequence[str]) -> Alarm | None:
    return _alarm(state.start, state.end, state.named or state.suspect, kind, names) if state.active else None
