"""Designing the challenge: whose doubts count, and how long a challenge may last.

What a monitor checks of the rule owes nothing to the detector's settings, which may differ from the loop's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.challenge.audit import LevelAudit
from loopmark.detection.challenge.doubt import echo_power, shortened, start_applied, start_doubt
from loopmark.detection.challenge.level import HIGHEST_BAR, Level, ladder_of, start_level
from loopmark.detection.challenge.rule import Rule, Witness, skip_samples
from loopmark.detection.evidence.echo.shape import ending_echo
from loopmark.detection.evidence.life.test import RESERVE, USEFUL, LifeTest
from loopmark.native.simd import LANES
from loopmark.watermark.shape import loud_share

_HEARD = 0.9  # of the echo, since a forgery on a plant with less gain than its model shows less of it
_NEEDLESS = 0.2  # of a usual challenge, which is what one on a healthy plant was measured to cost


@dataclass(frozen=True, eq=False)
class Challenge:
    """`echoes` has each sensor that can prove itself, as [lag, input] in its own residual."""

    life: LifeTest
    echoes: Mapping[int, Array]

    @cached_property
    def doubts(self) -> dict[int, Array]:
        """The filter of each sensor whose doubt counts."""
        return {i: shortened(_HEARD * self.echoes[i], self.life.bank.watermark) for i in self.life.challenged}

    @cached_property
    def climb(self) -> int:
        """The samples from quiet to loud."""
        return len(ladder_of(self.life.bank.watermark)) - 1

    @cached_property
    def usual(self) -> int:
        """About the samples from the start of a challenge to its first answer."""
        return max((self.life.guesses[i].horizon for i in self.life.challenged), default=LANES) + self.climb

    @cached_property
    def _rates(self) -> dict[int, float]:
        """At which each doubt grows under a forgery, while the watermark is quiet."""
        return {i: echo_power(echo, self.life.bank.watermark) / 2 for i, echo in self.doubts.items()}

    def wait(self, sensor: int) -> float:
        """The mean samples by which waiting for the challenge delays the evidence of a forgery.

        Honest doubts pass a bar d about rate · e^-d times a sample, which says where the bar settles.
        """
        if not self._rates.get(sensor):
            return math.inf
        watermark, rate = self.life.bank.watermark, self._rates[sensor]
        spent = sum(self._rates.values()) * _NEEDLESS * self.usual / loud_share(watermark.boost)
        bar = min(math.log1p(spent), HIGHEST_BAR)
        return (bar + math.expm1(-bar)) / rate + self.climb / 2

    def start_level(self) -> Level:
        life = self.life
        return start_level(life.bank.watermark, self.usual, life.reserve, math.ceil(life.reserve / RESERVE))

    def start(self, first_sample: int) -> Rule:
        """A run that is joined after its start has spent an unknown part of its credit."""
        witnesses = [self._witness(i) for i in self.life.guesses]
        depth = max((each.doubt.taps for each in witnesses), default=LANES)
        rule = Rule(
            level=self.start_level(),
            applied=start_applied(len(self.life.bank.plant.inputs), depth),
            count=len(witnesses),
            witnesses=witnesses,
            usual=self.usual,
            audit=LevelAudit(),
        )
        if first_sample:
            skip_samples(rule, first_sample)
        return rule

    def _witness(self, sensor: int) -> Witness:
        life = self.life
        answer, row = life.answer(sensor), life.bank.sensor_row(sensor)
        watched = sensor in life.challenged or math.isfinite(life.limit(sensor))
        return Witness(
            sensor=sensor,
            doubt=start_doubt(self.doubts.get(sensor, np.zeros((0, 1))), row),
            late=life.late(sensor) if watched else math.inf,
            answer=int(answer) if answer <= USEFUL else 0,
            quick=life.is_quick(sensor),
        )


def no_rule() -> Rule:
    """For a steady watermark. It never runs, and its level stays 1."""
    level = Level(
        rungs=1, ladder=[1.0], reserve=0.0, credit=0.0, most=0.0, least=0.0, mean_power=1.0, pace=0.0
    )
    return Rule(level=level, applied=start_applied(0, 0), count=0, witnesses=[], usual=0, audit=LevelAudit())


def design_challenge(life: LifeTest, echoes: Sequence[Array], K: Array, L: Array) -> Challenge:
    """`echoes` are the channels' own."""
    bank, own = life.bank, {}
    for sensor in life.guesses:
        c = bank.channel_of(sensor)
        echo = ending_echo(life.model, K, L, bank.channels[c], echoes[c])
        own[sensor] = echo[:, bank.channels[c].sensors.index(sensor)]
    return Challenge(life, own)
