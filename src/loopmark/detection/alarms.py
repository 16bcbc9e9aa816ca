"""From scores and states to alarm episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopmark.arrays import Array, named
from loopmark.detection.residuals.block import CAPACITY, Scores
from loopmark.detection.test import Kind
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline, merged
from loopmark.native.struct import Floats, Ints, Struct

Describe = Callable[[Array, tuple[str, ...]], str]  # from the figures of a cause, and the sensors named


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
    scratch = ("records", "causes")

    release: float
    hold: int
    sample: int = 0  # the index of the next one
    active: int = 0
    start: int = 0
    end: int = 0
    named: int = 0
    suspect: int = 0
    peak: float = 0.0  # the suspect is the one from the highest score
    kept: int = 0  # until this sample it stays on, since its evidence was lost in a restart
    figures: int
    cause: Floats  # so many figures
    room: int
    finished: int = 0  # episodes in `records` and `causes`, until Python takes them
    records: Ints  # start, end, sensors
    causes: Floats


def start_episodes(hold: int, release: float = 1.0, figures: int = 0) -> Episodes:
    """There is room for all that can end in a block. Those that have a cause last longer."""
    room = CAPACITY // 8 if figures else CAPACITY
    return Episodes(
        release=release,
        hold=hold,
        figures=figures,
        cause=np.zeros(figures),
        room=room,
        records=np.zeros((room, 3)),
        causes=np.zeros((room, figures)),
    )


@inline
def follow_scores(state: Episodes, scores: Scores, count: int) -> None:
    first, values = state.sample, scores.score
    state.sample += count
    for t in range(count):
        score = values[t]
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
            end_episode(state)


@inline
def follow_sensors(state: Episodes, sample: int, sensors: int) -> None:
    """For an alarm that has no score: it fires at this sample for that mask of sensors."""
    if sensors:
        if not state.active:
            state.active, state.start, state.named = 1, sample, 0
        state.end, state.named = sample, state.named | sensors
    elif sample - state.end > state.hold:
        end_episode(state)


@merged
def follow_blame(state: Episodes, scores: Scores, count: int) -> None:
    """For an alarm that names the sensors that are blamed now, and keeps the cause that it began with."""
    for t in range(count):
        blamed = scores.named[t]
        for k in range(state.figures if blamed and not state.active else 0):
            no_unroll()
            state.cause[k] = scores.causes[t * state.figures + k]
        follow_sensors(state, state.sample + t, blamed)
        state.named = blamed or state.named


@merged
def end_episode(state: Episodes) -> None:
    if not state.active:
        return
    row = min(state.finished, state.room - 1)  # even if Python never came for them
    record = state.records + 3 * row
    record[0], record[1], record[2] = state.start, state.end, state.named or state.suspect
    for k in range(state.figures):
        no_unroll()
        state.causes[row * state.figures + k] = state.cause[k]
    state.active, state.finished = 0, row + 1


def _alarm(
    record: Sequence[int], cause: Array, kind: Kind, names: Sequence[str], describe: Describe | None
) -> Alarm:
    sensors = named(record[2], names)
    return Alarm(record[0], record[1], kind, sensors, describe(cause, sensors) if describe else None)


def finished(state: Episodes, kind: Kind, names: Sequence[str], describe: Describe | None) -> list[Alarm]:
    records = state.records[: state.finished].tolist()
    return [_alarm(record, state.causes[k], kind, names, describe) for k, record in enumerate(records)]


def current(state: Episodes, kind: Kind, names: Sequence[str], describe: Describe | None) -> Alarm | None:
    record = state.start, state.end, state.named or state.suspect
    return _alarm(record, state.cause, kind, names, describe) if state.active else None
