"""Trying a model with the real detector, on the part of its log that it was not fitted to."""

import math
from dataclasses import dataclass, replace

import numpy as np

from loopmark import progress
from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.evidence.life.payoff import NOISE_MARGIN
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.identification.forgeries import FORGED, forgery_delays
from loopmark.identification.record import Record
from loopmark.identification.tape import Tape
from loopmark.model.model import Rehearsed
from loopmark.runtime.alarm_book import in_order

# The held-out samples must have time for PROOFS proofs, which gives the pace to about ±27%. An automatic
# limit has room for proofs that are half as slow again.
PROOFS, FEWEST = 2, 200
SPARE = 1.5  # times the length that would just do is enough to be comfortable
SLOWEST = 100.0  # times the predicted time. A proof that takes longer still counts as none
_REPLAYS = 8  # in all, and at least one of each sensor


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
            if self.watermarked >= life.usual_age(i) and self.measured[i] > min(1 + chance, NOISE_MARGIN):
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
    watermarked = int((~tape.manual & record.quiet[split:] & np.isfinite(tape.e).all(axis=1)).sum())
    for i, won in _winnings(design, tape).items():
        expected = life.guesses[i].growth * max(watermarked - life.guesses[i].horizon - ROUND, 1)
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
    alarms, starts = [], []
    for start, stop in zip([0, *onsets], [*onsets, None], strict=True):
        alarms += tape[start:stop].play(monitor)
        starts += [(stop, monitor.bookmark())] if stop else []
    alarms += monitor.active()
    if pace.watermarked >= pace.needed and not any(alarm.kind in FORGED for alarm in alarms):
        for i in life.guesses:
            name = design.outputs[i]
            replay, frozen = forgery_delays(design, monitor, tape, i, starts)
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
    for first in range(0, len(tape.y) - ROUND + 1, ROUND):
        tape[first : first + ROUND].play(monitor)
        for i, sensor in zip(won, monitor.life.sensors, strict=True):
            won[i] += math.log(sensor.won)
    return won
