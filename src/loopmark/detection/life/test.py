"""Proof of life for every sensor, and the `unverified` and `changed` episodes that come of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.detection.alarms import Episodes, follow
from loopmark.detection.life import payoff
from loopmark.detection.life.bets import Bets, bet, start_bets
from loopmark.detection.life.comparison import (
    DELAY,
    GAIN,
    LINGERING,
    Comparison,
    accept,
    centre,
    start_comparison,
)
from loopmark.detection.life.guess import Guess, best_guess
from loopmark.detection.life.learning import SHORTEST, Learning, learn, start_learning, stretch
from loopmark.detection.life.proof import Proof, climb, start_proof
from loopmark.detection.life.response import loop_responses
from loopmark.detection.life.signals import TILE, Signals, next_tile, start_signals, take, whiten
from loopmark.detection.residuals.block import (
    CAPACITY,
    DIFFERS,
    LOST,
    OVERDUE,
    SLUMPED,
    STANDING,
    Block,
    Verdicts,
)
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.spoofed.echo import direct_echo, loop_echo
from loopmark.detection.test import Test
from loopmark.model.model import Model
from loopmark.model.riccati import Predictor
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.simd import no_unroll
from loopmark.native.struct import Floats, Ints, Struct

NEVER = 2**60
TRANSIENT = 200  # samples that even a strong sensor may need after a step of load or set-point
CAUSES = CAPACITY // SHORTEST + 2  # `changed` episodes that can begin before Python hears of them


class Sensor(Struct):
    signals: Signals
    bets: Bets
    proof: Proof
    comparison: Comparison
    learning: Learning
    usual_lag: float
    due: int  # the clock at which the proof is older than that
    limit: int  # the user's own, or NEVER
    won: float = 1.0  # in this tile
    missing: float = 0.0  # samples since `verified` last moved, of which the reading was missing
    pinned: float = 0.0  # or an actuator at its limit


class Life(Struct):
    scratch = ("lapses", "lapsed")

    count: int
    sensors: list[Sensor]
    automatic: int  # the usual lag is the limit
    first: int  # the run's first sample
    clock: int = 0  # watermarked samples so far
    phase: int = 0
    deadline: int = -1  # until this clock no sensor is unverified
    standing: Ints
    unverified: Episodes
    changed: Episodes
    changes: int = 0  # a mask of sensors
    onsets: int = 0  # of `changed`
    causes: Floats  # a ring by onset: each sensor's gain and delay
    lapsed: int = 0  # in this block
    lapses: Floats  # sensor, the old and the new `verified`, the missing and the pinned samples between


@dataclass(frozen=True, eq=False)
class LifeTest:
    """`guesses` has the sensors that the watermark reaches, and `echoes` their residuals' response to ε."""

    bank: FilterBank
    model: Model
    guesses: dict[int, Guess]
    echoes: dict[int, Array]

    def usual_lag(self, sensor: int) -> float:
        """The age that an honest sensor's proof stays under."""
        if sensor not in self.guesses:
            return math.inf
        guess, model = self.guesses[sensor], self.model
        interval = model.false_alarm_interval * len(self.guesses)
        longest = payoff.longest_proof(guess.share, guess.noise, model.forgery_risk, interval)
        return float(min(math.ceil(max(longest, TRANSIENT)) + guess.horizon + 2 * TILE, NEVER // 1024))

    def usual_age(self, sensor: int) -> float:
        """The mean age of an honest sensor's proof."""
        guess = self.guesses.get(sensor)
        return guess.horizon + TILE - math.log(self.model.forgery_risk) / guess.growth if guess else math.inf

    def limit(self, sensor: int) -> float:
        """The age at which it is `unverified`. A sensor that can prove nothing has none."""
        wanted = self.model.max_unverified
        if wanted is None or sensor not in self.guesses:
            return math.inf
        return self.usual_lag(sensor) if wanted == "auto" else float(wanted)

    def start(self, first_sample: int) -> Life:
        sensors = [self._sensor(index, guess) for index, guess in self.guesses.items()]
        return Life(
            count=len(sensors),
            sensors=sensors,
            automatic=self.model.max_unverified == "auto",
            first=first_sample,
            standing=np.zeros(STANDING),
            unverified=_episodes(Test.hold, first_sample),
            changed=_episodes(0, first_sample),
            causes=np.zeros((CAUSES, len(sensors), 2)),
            lapses=np.zeros((len(sensors) * (CAPACITY // TILE + 1), 5)),
        )

    def _sensor(self, index: int, guess: Guess) -> Sensor:
        model, interval = self.model, self.model.false_alarm_interval
        comparison = start_comparison(
            guess, self.echoes[index], model.gain_tolerance, interval * len(self.guesses)
        )
        return Sensor(
            signals=start_signals(self.bank, index, guess),
            bets=start_bets(guess, interval),
            proof=start_proof(model.forgery_risk),
            comparison=comparison,
            learning=start_learning(guess, comparison, model.forgery_risk),
            usual_lag=self.usual_lag(index),
            due=int(self.usual_lag(index)),
            limit=model.max_unverified if isinstance(model.max_unverified, int) else NEVER,
        )


def design_life(model: Model, bank: FilterBank, kalman: Predictor, K: Array, L: Array) -> LifeTest:
    plant, root = model.plant, factor(bank.watermark_covariance)
    responses, guesses = loop_responses(model, kalman, K, L, root), {}
    echoes: dict[int, Array] = {}
    for sensor in range(len(plant.C)):
        if guess := best_guess([response(sensor) for response in responses], bank.rank, model.external):
            channel = bank.channels[bank.channel_of(sensor)]
            echo = direct_echo(channel) if model.external else loop_echo(plant, K, L, channel, reacting=False)
            guesses[sensor], echoes[sensor] = (
                guess,
                echo[:, channel.sensors.index(sensor)] @ root @ guess.axis,
            )
    return LifeTest(bank, model, guesses, echoes)


def _episodes(hold: int, first_sample: int) -> Episodes:
    return Episodes(release=1.0, hold=hold, sample=first_sample, records=np.zeros((CAPACITY // TILE + 2, 3)))


@kernel
def prove(life: Life, block: Block, _: Verdicts, count: int) -> None:
    """Bet on the block's samples, and put in it how each sensor stands after each of them."""
    done, life.lapsed = 0, 0
    while done < count:
        length = min(count - done, TILE - life.phase)
        for i in range(life.count):
            take(life.sensors[i].signals, block, done, length, life.phase)
        life.phase = (life.phase + length) % TILE
        _pass(life, block, done, length - (life.phase == 0))
        if life.phase == 0:
            last = done + length - 1
            life.clock += not block.unmarked[last]
            _settle(life, life.changed.sample + last)
            life.clock -= not block.unmarked[last]
            _pass(life, block, last, 1)
        done += length
    life.changed.sample += count
    life.unverified.sample += count


@inline
def _pass(life: Life, block: Block, first: int, count: int) -> None:
    """Let samples go by with the sensors standing as they do."""
    for t in range(first, first + count):
        no_unroll()
        for k in range(STANDING):
            block.standing[STANDING * t + k] = life.standing[k]
    alarmed = life.changes | life.unverified.active | life.changed.active
    if not (alarmed or block.faults or life.clock + count > life.deadline):
        life.clock += count
        return
    for t in range(first, first + count):
        life.clock += not block.unmarked[t]
        _follow_alarms(life, life.changed.sample + t, block.unmarked[t])


@helper
def _settle(life: Life, sample: int) -> None:
    lost, differs, overdue, slumped, changes, deadline = 0, 0, 0, 0, 0, NEVER
    # In three passes, so that the processor can overlap one sensor's work with the next one's.
    for i in range(life.count):
        whiten(life.sensors[i].signals)
        centre(life.sensors[i].comparison, life.sensors[i].signals)
    for i in range(life.count):
        sensor = life.sensors[i]
        lateness = (life.clock - sensor.proof.clock) / sensor.usual_lag
        sensor.won = bet(sensor.bets, sensor.signals, stretch(sensor.learning), lateness)
    for i in range(life.count):
        sensor = life.sensors[i]
        signals, bets, comparison = sensor.signals, sensor.bets, sensor.comparison
        won, age, before = sensor.won, bets.horizon + TILE, sensor.proof.verified
        sensor.missing += signals.missing
        sensor.pinned += TILE * bets.pinned
        if climb(sensor.proof, won, max(sample - age, life.first), max(life.clock - age, sensor.proof.clock)):
            if life.clock > sensor.due:
                _note_lapse(life, sensor, before)
            sensor.missing = sensor.pinned = 0.0
        if bets.exposure > 0.0:
            learn(sensor.learning, bets, comparison, signals, won, life.clock > sensor.due)
        sensor.due = sensor.proof.clock + int(sensor.usual_lag * stretch(sensor.learning))
        deadline = min(deadline, _deadline(life, sensor))
        next_tile(signals)
        lost |= (bets.lost > comparison.differs) << signals.sensor
        differs |= comparison.differs << signals.sensor
        overdue |= (life.clock > sensor.due) << signals.sensor
        slumped |= (comparison.slumped > 0) << signals.sensor
        changes |= (comparison.changed > 0) << signals.sensor
    life.standing[LOST], life.standing[DIFFERS], life.standing[OVERDUE] = lost, differs, overdue
    life.standing[SLUMPED], life.changes, life.deadline = slumped, changes, deadline


@inline
def _deadline(life: Life, sensor: Sensor) -> int:
    """An automatic limit does not wait for a proof whose response is surely gone.

    A slowed sensor's evidence of that can come from noise alone, so it is waited for.
    """
    if not life.automatic:
        return sensor.proof.clock + sensor.limit
    return -1 if sensor.bets.lost > 1 and stretch(sensor.learning) == 1.0 else sensor.due


@inline
def _note_lapse(life: Life, sensor: Sensor, before: int) -> None:
    row = life.lapses + 5 * life.lapsed
    row[0], row[1], row[2] = sensor.signals.sensor, before, sensor.proof.verified
    row[3], row[4] = sensor.missing, sensor.pinned
    life.lapsed += 1


@helper
def _follow_alarms(life: Life, sample: int, unmarked: int) -> None:
    """No alarm begins while the watermark is off, and those that are on stay on."""
    late = 0
    for i in range(life.count):
        late |= (life.clock > _deadline(life, life.sensors[i])) << life.sensors[i].signals.sensor
    follow(life.unverified, sample, late if life.unverified.active or not unmarked else 0)
    changes = life.changes if life.changed.active or not unmarked else 0
    life.onsets += changes != 0 and not life.changed.active
    follow(life.changed, sample, changes)
    for i in range(life.count if changes else 0):
        comparison = life.sensors[i].comparison
        if comparison.changed == LINGERING or (comparison.changed and life.changed.start == sample):
            cause = life.causes + 2 * (life.onsets % CAUSES * life.count + i)
            cause[0], cause[1] = comparison.fit[GAIN], comparison.fit[DELAY]


@kernel
def resume_alarms(life: Life) -> None:
    _follow_alarms(life, life.changed.sample, 0)


@kernel
def accept_changes(life: Life) -> None:
    for i in range(life.count):
        accept(life.sensors[i].comparison)
    life.changes = 0
    follow(life.changed, life.changed.sample + 1, 0)


def carry_ages(life: Life, earlier: Life) -> None:
    """A new run does not wind the clock back, or a forger would begin one before each deadline."""
    life.clock = earlier.clock
    for sensor, before in zip(life.sensors, earlier.sensors, strict=True):
        sensor.proof.clock, sensor.due = before.proof.clock, before.due
        life.changes |= (sensor.comparison.changed > 0) << sensor.signals.sensor


def allowed_lag(sensor: Sensor) -> int:
    """The age that its proof may have now, which is more than the model's if it has been proving slowly."""
    return sensor.due - sensor.proof.clock


def describe_cause(life: Life, onset: int, sensors: Sequence[str], outputs: Sequence[str]) -> str:
    """In words, how the sensors of that `changed` episode answered when last seen."""
    order = [outputs[sensor.signals.sensor] for sensor in life.sensors]
    causes = [_in_words(*life.causes[onset % CAUSES, order.index(name)]) for name in sensors]
    if len(causes) == 1:
        return causes[0]
    return "; ".join(f"{name}: {cause}" for name, cause in zip(sensors, causes, strict=True))


def _in_words(gain: float, delay: float) -> str:
    timing = f"{abs(delay):.0f} sample{'' if abs(delay) == 1 else 's'} {'late' if delay > 0 else 'early'}"
    strength = f"at {gain:.0%} of the model's strength"
    if delay:
        return f"{timing}, {strength}"
    return strength if abs(gain - 1) > 0.1 else f"{strength}, but with another shape than was normal"
