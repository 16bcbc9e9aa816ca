"""Proof of life for every sensor: its design, its limits and its causes in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopmark import progress
from loopmark.arrays import Array
from loopmark.detection.evidence.echo.shape import loop_echo, shaped_echo
from loopmark.detection.evidence.findings import FINDINGS, TIME_LEFT
from loopmark.detection.evidence.life import payoff
from loopmark.detection.evidence.life.bets import start_bets
from loopmark.detection.evidence.life.gaps import start_gaps
from loopmark.detection.evidence.life.guess import Guess, best_guess
from loopmark.detection.evidence.life.honest_loop import loop_responses
from loopmark.detection.evidence.life.proof import start_proof
from loopmark.detection.evidence.life.signals import ROUND, start_signals
from loopmark.detection.evidence.response.absence import start_absence
from loopmark.detection.evidence.response.comparison import start_comparison
from loopmark.detection.evidence.response.learning import MOST_SLOWDOWN, start_learning
from loopmark.detection.evidence.sensors import NEVER, Life, Sensor
from loopmark.detection.residuals.block import CAPACITY
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.model.model import Model
from loopmark.model.riccati import Predictor
from loopmark.watermark.shape import Watermark

USEFUL = 100_000  # samples: a proof that may take longer protects nothing in practice
TRANSIENT = 200  # samples that even a strong sensor may need after a step of load or set-point
# A proof is late when it is LATE times as old as usual. A tight limit brings that forward, down to EARLIEST
# of the limit: asking any earlier would only use up the time for challenges.
LATE, EARLIEST = 2.0, 0.75
# Late proofs may keep the watermark loud for as long as so many quiet proofs take, each of so many nats.
RESERVE, _PROOF = 3.0, 14.0


@dataclass(frozen=True, eq=False)
class LifeTest:
    """`guesses` has the sensors that the watermark reaches, and `echoes` their residuals' response to ε."""

    bank: FilterBank
    model: Model
    guesses: dict[int, Guess]
    echoes: dict[int, Array]

    def guess_at(self, sensor: int, level: float) -> Guess:
        guess = self.guesses[sensor]
        return guess.louder(level / made_for(self.bank.watermark)) if self.bank.watermark.boost > 1 else guess

    def usual_lag(self, sensor: int) -> float:
        """The age that an honest sensor's proof stays under."""
        if sensor not in self.guesses:
            return math.inf
        quiet = self._lag_at(sensor, 1.0)
        if not self.is_quick(sensor):
            return quiet
        steady = self._lag_at(sensor, math.sqrt(self.bank.watermark.mean_power))
        return min(quiet, max(steady, math.ceil(LATE * self.usual_age(sensor)) + self.answer(sensor)))

    def answer(self, sensor: int) -> float:
        """The samples that an honest sensor's answer to a challenge stays under."""
        return self._lag_at(sensor, self.bank.watermark.boost)

    def late(self, sensor: int) -> float:
        """The age from which a proof is asked for in a challenge, which is in time for its limit."""
        limit = self.limit(sensor)
        return min(LATE * self.usual_age(sensor), max(limit - self.answer(sensor), EARLIEST * limit))

    def is_quick(self, sensor: int) -> bool:
        """Whether a challenge can be relied on to bring its proof."""
        return self.bank.watermark.boost > 1 and self.answer(sensor) <= self.reserve

    def stretch(self, sensor: int) -> float:
        """The most by which slow proofs may lengthen an automatic limit. A challenge takes its place."""
        boost = self.bank.watermark.boost if self.is_quick(sensor) else 1.0
        return max(MOST_SLOWDOWN / boost**2, 1.0)

    @cached_property
    def challenged(self) -> dict[int, float]:
        """The sensors whose doubts start a challenge, and the samples that a quiet proof takes each.

        One that is far fainter than the rest would use up all the time for challenges.
        """
        exposed = [i for i in self.guesses if i not in self.model.trusted]
        wanted = [i for i in self.model.shaping.protect if i in self.guesses] or exposed or self.guesses
        quiet = {i: self.guess_at(i, 1.0) for i in wanted}
        times = {
            i: guess.horizon + self.model.proof_factor(i) * _PROOF / guess.growth
            for i, guess in quiet.items()
        }
        return {
            i: min(time, USEFUL) for i, time in times.items() if time <= max(2_000, 8 * min(times.values()))
        }

    @cached_property
    def reserve(self) -> float:
        """The loud samples that are kept for late proofs."""
        return float(math.ceil(RESERVE * max([*self.challenged.values(), TRANSIENT])))

    def _lag_at(self, sensor: int, level: float) -> float:
        guess, model = self.guess_at(sensor, level), self.model
        interval = model.false_alarm_interval * len(self.guesses)
        longest = payoff.longest_proof(guess.share, guess.noise, model.forgery_risk, interval)
        longest *= model.proof_factor(sensor)
        return float(min(math.ceil(max(longest, TRANSIENT)) + guess.horizon + 2 * ROUND, NEVER // 1024))

    def usual_age(self, sensor: int, factor: float = 1.0) -> float:
        """The mean age of an honest sensor's proof, if its bets win `factor` times slower than stated."""
        if sensor not in self.guesses:
            return math.inf
        guess, evidence = self.guess_at(sensor, 1.0), -math.log(self.model.forgery_risk)
        return guess.horizon + ROUND + factor * self.model.proof_factor(sensor) * evidence / guess.growth

    def limit(self, sensor: int) -> float:
        """The age at which it is `unverified`. One that can prove nothing, or is trusted, has none."""
        wanted = self.model.max_unverified
        if wanted is None or sensor not in self.guesses or sensor in self.model.trusted:
            return math.inf
        return self.usual_lag(sensor) if wanted == "auto" else float(wanted)

    def start(self, first_sample: int) -> Life:
        sensors = [self._sensor(index, guess) for index, guess in self.guesses.items()]
        findings = np.zeros((len(sensors), FINDINGS))
        findings[:, TIME_LEFT] = [each.limit or each.due for each in sensors]
        return Life(
            count=len(sensors),
            sensors=sensors,
            first=first_sample,
            sample=first_sample,
            findings=findings.ravel(),
            proofs=np.zeros((len(sensors) * (CAPACITY // ROUND + 1), 4)),
        )

    def _sensor(self, index: int, guess: Guess) -> Sensor:
        model, interval, lag = self.model, self.model.false_alarm_interval, self.usual_lag(index)
        limit = int(min(self.limit(index), NEVER))
        comparison = start_comparison(
            guess, self.echoes[index], model.gain_tolerance, interval * len(self.guesses)
        )
        quiet = self.guess_at(index, 1.0)
        return Sensor(
            signals=start_signals(self.bank, index, guess, made_for(self.bank.watermark)),
            bets=start_bets(guess),
            absence=start_absence(quiet, interval),
            gaps=start_gaps(quiet),
            proof=start_proof(model.forgery_risk),
            comparison=comparison,
            learning=start_learning(quiet, comparison, model.forgery_risk, model.proof_factor(index)),
            usual_age=int(min(self.usual_age(index), lag)),
            usual_lag=lag,
            stretch=self.stretch(index),
            asked_first=self.is_quick(index) and index in self.challenged,
            due=int(lag),
            limit=0 if model.max_unverified == "auto" and limit < NEVER else limit,
        )

    def cause(self, figures: Array, sensors: Sequence[str]) -> str:
        """In words, how those sensors answered. `figures` has the gain and delay of each that has a guess."""
        order = [self.model.plant.outputs[i] for i in self.guesses]
        causes = [_in_words(*figures.reshape(-1, 2)[order.index(name)]) for name in sensors]
        if len(causes) == 1:
            return causes[0]
        return "; ".join(f"{name}: {cause}" for name, cause in zip(sensors, causes, strict=True))


def made_for(watermark: Watermark) -> float:
    """The level that the guesses are made for. They must serve at both ends."""
    return math.sqrt(watermark.boost)


def design_life(
    model: Model, bank: FilterBank, echoes: Sequence[Array], kalman: Predictor, K: Array, L: Array
) -> LifeTest:
    """`echoes` are the channels' own. Under the built-in controller they may never end, and cannot serve."""
    plant, watermark = model.plant, bank.watermark
    responses = loop_responses(model, kalman, K, L, watermark.at_level(made_for(watermark)))
    guesses = {
        sensor: guess
        for sensor in progress.through("Designing the proofs of life", range(len(plant.C)))
        if (guess := best_guess([response(sensor) for response in responses], bank.rank, model.external))
    }
    ending = {
        c: echoes[c] if model.external else loop_echo(plant, K, L, bank.channels[c], reacting=False)
        for c in set(map(bank.channel_of, guesses))
    }
    own: dict[int, Array] = {}
    for sensor, guess in guesses.items():
        c = bank.channel_of(sensor)
        echo = shaped_echo(ending[c], watermark)[:, bank.channels[c].sensors.index(sensor)]
        own[sensor] = echo @ watermark.root @ guess.axis
    return LifeTest(bank, model, guesses, own)


def _in_words(gain: float, delay: float) -> str:
    timing = f"{abs(delay):.0f} sample{'' if abs(delay) == 1 else 's'} {'late' if delay > 0 else 'early'}"
    strength = f"at {gain:.0%} of the model's strength"
    if delay:
        return f"{timing}, {strength}"
    return strength if abs(gain - 1) > 0.1 else f"{strength}, but with another shape than was normal"
