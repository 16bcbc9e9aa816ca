"""Trying a proposed watermark on a log that was made with another.

The loop is linear, so the log is run again with the model's response to the change of watermark added to
it. The noise, the loads and the commands are then the log's own. Only the response is the model's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopmark import progress
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.effect import System, own_motion
from loopmark.detection.alarms import Alarm
from loopmark.detection.detector import DEFAULT
from loopmark.identification.forgeries import FORGED
from loopmark.identification.record import Record
from loopmark.identification.rehearsal import FEWEST
from loopmark.runtime.loop import LiveLoop

_USUAL, _MOST = 4000, 20_000  # samples that are run again. More than the first only to make room for replays
_ROOM = 8  # times the predicted delay: replays begin in the first half, and have the rest to be caught in
_REPLAYS = 4


@dataclass(frozen=True)
class Restaged:
    """`travel` and `spread` are each signal's own, with no watermark: in the log, and by the model.

    The replays are of all sensors at once. Their mean delay is `None` if the log had no room for them.
    """

    samples: int
    alarms: tuple[Alarm, ...]
    travel: dict[str, tuple[float, float]]
    spread: dict[str, tuple[float, float]]
    predicted_replay: float
    measured_replay: float | None


def restage(design: CompiledDesign, record: Record) -> Restaged | None:
    """`None` if the log does not allow it: that takes the controller, and a stretch without gaps."""
    plant, motion, effect = design.plant, own_motion(design.model), design.effect
    if motion is None or effect is None or record.e is None or plant.D.any():
        return None
    m, predicted = len(design.outputs), min(design.replay_delay.values())
    wanted = _ROOM * predicted if _USUAL < _ROOM * predicted <= _MOST else _USUAL
    rows = _longest_stretch(record)[-math.ceil(wanted) :]
    if np.isfinite(rows).sum(axis=0).min() < FEWEST:
        return None
    progress.tell("Rehearsing the proposal")
    plain, loop = _without_watermark(motion.marked, rows), _start(design, 0)
    recording, replay = np.array(list(_run(loop, design, motion.marked, plain))), None
    if len(rows) >= _ROOM * predicted:
        delays = []
        for k, onset in enumerate(np.linspace(predicted, len(rows) / 2, _REPLAYS).astype(int).tolist()):
            attacked = _start(design, k + 1)
            for _ in _run(attacked, design, motion.marked, plain[onset - int(predicted) : onset]):
                pass
            delays.append(_replay_delay(attacked, design, recording[onset:]))
        replay = float(np.mean(delays))
    travel, spread = np.abs(np.diff(plain, axis=0)).mean(axis=0).tolist(), np.nanstd(plain, axis=0).tolist()
    return Restaged(
        samples=len(rows),
        alarms=loop.alarms,
        travel={
            plant.inputs[j]: (travel[m + j], float(effect.travel_without[m + j])) for j in plant.actuators
        },
        spread={name: (spread[i], float(effect.rms_without[i])) for i, name in enumerate(plant.outputs)},
        predicted_replay=predicted,
        measured_replay=replay,
    )


def _longest_stretch(record: Record) -> Array:
    """Of [y, u, e] in automatic, in which every command is known. Readings may be missing."""
    usable = record.automatic & np.isfinite(record.logged[:, len(record.outputs) :]).all(axis=1)
    breaks = np.flatnonzero(~np.pad(usable, 1))
    longest = int(np.diff(breaks).argmax())
    return record.logged[breaks[longest] : breaks[longest + 1] - 1]


def _without_watermark(loop: System, rows: Array) -> Array:
    """[y, u] as they would have been."""
    A, B, C, D = loop
    signals, e = np.split(rows, [len(C)], axis=1)
    states, pushes = np.zeros((len(rows), len(A))), e @ B.T
    for t in range(1, len(rows)):
        states[t] = A @ states[t - 1] + pushes[t - 1]
    return signals - states @ C.T - e @ D.T


def _start(design: CompiledDesign, run: int) -> LiveLoop:
    """The key is fixed, so that a log always gives the same result."""
    return LiveLoop(design, bytes(32), run.to_bytes(12, "little"), DEFAULT)


def _run(loop: LiveLoop, design: CompiledDesign, marked: System, plain: Array) -> Iterator[Array]:
    """Each sample's readings and commands under the loop's watermark, which the commands do not include."""
    A, B, C, _ = marked
    state, pushed = np.zeros(len(A)), B[:, design.plant.actuators]
    for row in plain:
        now = row + C @ state
        _step(loop, design, now)
        state = A @ state + pushed @ loop.watermark
        yield now


def _replay_delay(loop: LiveLoop, design: CompiledDesign, recording: Array) -> float:
    """The controller answers a recording as it did the first time."""
    for count, row in enumerate(recording):
        _step(loop, design, row)
        if (alarm := loop.alarm) and alarm.kind in FORGED:
            return count + 1
    return math.inf


def _step(loop: LiveLoop, design: CompiledDesign, row: Array) -> None:
    y, u = row[: len(design.outputs)], row[len(design.outputs) :]
    if not design.plant.measured_inputs:
        loop.step(y, u)
    else:
        commanded = design.plant.actuators
        loop.step(y, u[commanded], measured=np.delete(u, commanded))
