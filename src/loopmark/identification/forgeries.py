"""Forgeries that are made from held-out data, and how soon the detector catches them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.identification.tape import Tape
from loopmark.runtime.monitor import Monitor

FORGED = ("spoofed", "unverified")
_PATIENCE = 2  # times its limit, after which a forgery counts as missed


def forgery_delays(
    design: CompiledDesign,
    monitor: Monitor,
    tape: Tape,
    sensor: int,
    onsets: Sequence[tuple[int, Callable[[], None]]],
) -> tuple[float, float]:
    """The mean delay of the replays, and a frozen reading's. Each onset comes with the way back to it."""
    rows = np.flatnonzero(~tape.manual)
    tape, lag = tape[rows], _unrelated_lag(tape.e[rows])
    known, most = np.flatnonzero(np.isfinite(tape.y[:, sensor])), _PATIENCE * design.life.limit(sensor)

    def delay(onset: int, rewind: Callable[[], None], frozen: bool) -> float:
        rewind()
        first, at = monitor.sample, int(np.searchsorted(rows, onset))
        for steps in _pieces(int(most), int(design.replay_delay[design.outputs[sensor]])):
            now = (at + steps) % len(rows)
            then = np.full_like(now, known[np.searchsorted(known, at) - 1]) if frozen else now - lag
            found = _forged(design, tape[now], tape[then], sensor).play(monitor) + monitor.active()
            if starts := [alarm.start for alarm in found if alarm.kind in FORGED]:
                return min(starts) - first + 1
        return math.inf

    return float(np.mean([delay(*each, False) for each in onsets])), delay(*onsets[-1], True)


def _pieces(count: int, size: int) -> Iterator[NDArray[np.intp]]:
    return (np.arange(first, min(first + size + ROUND, count)) for first in range(0, count, size + ROUND))


def _unrelated_lag(e: Array) -> int:
    """Near half of the log. Where its excitation repeats, a deployed watermark will not."""
    fresh = np.diff(np.nan_to_num(e), axis=0, prepend=0.0)
    alike = np.abs(np.fft.irfft(np.sum(np.abs(np.fft.rfft(fresh, axis=0)) ** 2, axis=1), len(e)))
    lags = np.arange(len(e))
    echoes = lags[alike > 0.2 * alike[0]]
    if len(echoes) > len(e) // 8:
        return len(e) // 2
    gaps = np.diff(echoes, append=len(e))
    return int(echoes[gaps.argmax()] + gaps.max() // 2)


def _forged(design: CompiledDesign, now: Tape, then: Tape, sensor: int) -> Tape:
    """A controller that has no other sensor answers the recording as it did the first time."""
    y, u, plant = now.y.copy(), now.u.copy(), design.plant
    y[:, sensor] = then.y[:, sensor]
    if len(design.outputs) == 1:
        commands = np.clip(then.u - then.e, plant.input_min, plant.input_max) + now.e
        u[:, plant.actuators] = commands.clip(plant.input_min, plant.input_max)[:, plant.actuators]
    return replace(now, y=y, u=u)
