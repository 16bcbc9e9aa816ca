"""Trying a model with the real detector, on the part of its log that it was not fitted to."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from loopmark import progress
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.life.payoff import LIVELIER
from loopmark.detection.life.signals import TILE
from loopmark.identification.glitches import Mask
from loopmark.identification.record import Record
from loopmark.model.model import Rehearsed
from loopmark.runtime.monitor import Monitor, in_order

FORGED = ("spoofed", "unverified")
# The held-out samples must have time for PROOFS proofs, which gives the pace to about ±27%. An automatic
# limit has room for proofs that are half as slow again.
PROOFS, FEWEST = 2, 200
SPARE = 1.5  # times the length that would just do is enough to be comfortable
SLOWEST = 100.0  # times the predicted time. A proof that takes longer still counts as none
_REPLAYS = 8  # in all, and at least one of each sensor
_PATIENCE = 2  # times its limit, after which a forgery counts as missed


@dataclass(frozen=True)
class Trial:
    """One sensor's times, in samples. One that was not measured is `None`, and a miss is infinite."""

    predicted_proof: float
    measured_proof: float
    predicted_replay: float
    measured_replay: float | None = None
    predicted_frozen: float | None = None  # the limit on any forgery
    measured_frozen: float | None = None


@dataclass(frozen=True)
class Rehearsal:
    """Of the held-out samples, `watermarked` had the watermark on, and `needed` would be enough to tell."""

    samples: int
    watermarked: int
    needed: int
    alarms: tuple[Alarm, ...]
    trials: dict[str, Trial]
    proof_factor: tuple[float, ...]
    delay_factor: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Tape:
    """Samples as a detector takes them."""

    y: Array
    u: Array
    e: Array
    manual: Mask
    excused: int

    @classmethod
    def of(cls, record: Record, design: CompiledDesign) -> "Tape":
        y, u, e = np.split(record.logged, np.cumsum(design.plant.D.shape), axis=1)
        if record.e is None:
            e = (u - design.plant.input_offset) * (design.watermark.spread > 0)
        return cls(y, u, e, ~record.automatic, record.excused)

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> "Tape":
        return Tape(self.y[rows], self.u[rows], self.e[rows], self.manual[rows], self.excused)

    def start(self, design: CompiledDesign, first: int = 0) -> Monitor:
        monitor = Monitor(design.detector(), first_sample=first)
        monitor.excuse(self.excused)
        return monitor

    def play(self, monitor: Monitor) -> list[Alarm]:
        """The alarms that ended in it."""
        return monitor.feed(self.y, self.u, self.e, manual=self.manual)


def all_alarms(design: CompiledDesign, record: Record) -> tuple[Alarm, ...]:
    tape = Tape.of(record, design)
    monitor = tape.start(design)
    return in_order(tape.play(monitor) + monitor.active())


@dataclass(frozen=True, eq=False)
class Pace:
    """How many times slower than predicted each sensor proved itself, in the rows from `split` on."""

    design: CompiledDesign
    split: int
    watermarked: int
    measured: Array

    @property
    def factors(self) -> Array:
        """Those that chance does not explain, or that an automatic limit has no room for.

        Winnings of n nats vary by √(2 n). In less than one proof's time, they tell nothing.
        """
        factors, life = np.ones(len(self.measured)), self.design.life
        for i, guess in life.guesses.items():
            chance = 2 * math.sqrt(2 / max(guess.growth * self.watermarked, 1e-9))
            if self.watermarked >= life.usual_age(i) and self.measured[i] > min(1 + chance, LIVELIER):
                factors[i] = self.measured[i]
        return factors

    @property
    def needed(self) -> int:
        life = self.design.life
        return math.ceil(max([FEWEST, *(PROOFS * life.usual_age(i, self.factors[i]) for i in life.guesses)]))


def measure_pace(design: CompiledDesign, record: Record, split: int) -> Pace:
    """`design` is fitted to the rows before `split`."""
    progress.tell("Rehearsing")
    tape, life, factors = Tape.of(record, design)[split:], design.life, np.ones(len(design.outputs))
    watermarked = int((~tape.manual & np.isfinite(tape.e).all(axis=1)).sum())
    for i, won in _winnings(design, tape).items():
        expected = life.guesses[i].growth * max(watermarked - life.guesses[i].horizon - TILE, 1)
        factors[i] = expected / won if won > expected / SLOWEST else SLOWEST
    return Pace(design, split, watermarked, factors)


def rehearse(pace: Pace, record: Record) -> Rehearsal:
    """The healthy data and the forgeries meet the limits that the pace sets."""
    design, split, life, m = pace.design, pace.split, pace.design.life, len(pace.measured)
    tape, trials = Tape.of(record, design)[split:], {}
    for i in life.guesses:
        measured = life.usual_age(i, pace.measured[i]) if pace.measured[i] < SLOWEST else math.inf
        trials[design.outputs[i]] = Trial(life.usual_age(i), measured, design.replay_delay[design.outputs[i]])
    proof_factor, delay_factor = _rounded(pace.factors), pace.factors
    design = design.retimed(Rehearsed(proof_factor, (1.0,) * m, ()))
    monitor, count = tape.start(design, split), max(_REPLAYS // m, 1)
    onsets = np.linspace(len(tape.y) // 2, len(tape.y), count, endpoint=False).astype(int).tolist()
    alarms, rewinds = [], []
    for start, stop in zip([0, *onsets], [*onsets, None], strict=True):
        alarms += tape[start:stop].play(monitor)
        rewinds.append(monitor.bookmark())
    alarms += monitor.active()
    if pace.watermarked >= pace.needed and not any(alarm.kind in FORGED for alarm in alarms):
        for i in life.guesses:
            name = design.outputs[i]
            replay, frozen = _attack(design, monitor, tape, i, list(zip(onsets, rewinds, strict=False)))
            trials[name] = replace(
                trials[name],
                measured_replay=replay,
                predicted_frozen=design.life.limit(i),
                measured_frozen=frozen,
            )
            delay_factor[i] = min(replay / design.replay_delay[name], SLOWEST) if replay < math.inf else 1.0
    return Rehearsal(
        len(tape.y),
        pace.watermarked,
        pace.needed,
        in_order(alarms),
        trials,
        proof_factor,
        _rounded(delay_factor),
    )


def _rounded(factors: Array) -> tuple[float, ...]:
    """Luck in the rehearsal never shortens a stated time."""
    return tuple((np.ceil(20 * np.maximum(factors, 1.0) - 1e-9) / 20).tolist())


def _winnings(design: CompiledDesign, tape: Tape) -> dict[int, float]:
    """The log of what each sensor's bets won."""
    monitor, won = tape.start(design), dict.fromkeys(design.life.guesses, 0.0)
    assert monitor.life
    for first in range(0, len(tape.y) - TILE + 1, TILE):
        tape[first : first + TILE].play(monitor)
        for i, sensor in zip(won, monitor.life.sensors, strict=True):
            won[i] += math.log(sensor.won)
    return won


def _attack(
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
    return (np.arange(first, min(first + size + TILE, count)) for first in range(0, count, size + TILE))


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
