"""Proof of life for every sensor: its design, its limits and its causes in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from loopmark.detection.evidence.response.learning import start_learning
from loopmark.detection.evidence.sensors import NEVER, Life, Sensor
from loopmark.detection.residuals.block import CAPACITY
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.model.model import Model
from loopmark.model.riccati import Predictor

USEFUL = 100_000  # samples: a proof that may take longer protects nothing in practice
TRANSIENT = 200  # samples that even a strong sensor may need after a step of load or set-point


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
        longest *= model.proof_factor(sensor)
        return float(min(math.ceil(max(longest, TRANSIENT)) + guess.horizon + 2 * ROUND, NEVER // 1024))

    def usual_age(self, sensor: int, factor: float = 1.0) -> float:
        """The mean age of an honest sensor's proof, if its bets win `factor` times slower than stated."""
        guess, evidence = self.guesses.get(sensor), -math.log(self.model.forgery_risk)
        factor *= self.model.proof_factor(sensor)
        return guess.horizon + ROUND + factor * evidence / guess.growth if guess else math.inf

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
        return Sensor(
            signals=start_signals(self.bank, index, guess),
            bets=start_bets(guess),
            absence=start_absence(guess, interval),
            gaps=start_gaps(guess),
            proof=start_proof(model.forgery_risk),
            comparison=comparison,
            learning=start_learning(guess, comparison, model.forgery_risk, model.proof_factor(index)),
            usual_age=int(min(self.usual_age(index), lag)),
            usual_lag=lag,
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


def design_life(
    model: Model, bank: FilterBank, echoes: Sequence[Array], kalman: Predictor, K: Array, L: Array
) -> LifeTest:
    """`echoes` are the channels' own. Under the built-in controller they may never end, and cannot serve."""
    plant, watermark = model.plant, bank.watermark
    responses = loop_responses(model, kalman, K, L, watermark)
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
