"""CUSUMs for a shift in the mean or a rise in the variance.

Each gauge is a combination of residuals that is standard normal under the model. A sensor has two:
its own channel's residual, which can name it, and the direction of the joint residual that a fault
in it would take, which also sees it disagree with the other sensors. One more gauge takes the joint
residual's whole energy.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.evidence.noise.moves import Moves, excuse_moves, moves_tables
from loopmark.detection.evidence.noise.stillness import Stillness, check_stillness, start_stillness
from loopmark.detection.residuals.block import STRIDE, Block, Scores
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Judge, Test
from loopmark.model.riccati import Predictor
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.simd import LANES, largest, load, maximum, minimum, splat, store
from loopmark.native.struct import Floats, Ints, Struct

# The alternatives that each gauge weighs against N(0, 1), as (mean, variance): one vector's worth.
ALTERNATIVES = ((0.35, 1), (-0.35, 1), (1.2, 1), (-1.2, 1), (0, 1.8), (0, 3), (0, 8), (0, 100))
NOISE_RELEASE = 0.8  # the test fires until every sum is below this share of the threshold
NOISE_CAP = 1.05  # and sums are held below this, so that they get there soon after an attack ends


class Gauges(Struct):
    outputs: int
    own: int  # gauges on single channels; they follow the joint ones
    own_rows: Ints
    own_sensors: Ints
    mixing: Floats  # the joint gauges' weights on the joint residual
    joint: int
    linear: Floats  # the log likelihood ratio is linear · z + quadratic · z² + constant
    quadratic: Floats
    constant: Floats
    energy_constant: Floats
    threshold: float
    sums: Floats  # one vector for each gauge; the energy's is last
    stillness: list[Stillness]


class LoadedGauges(Struct):
    """For a plant whose loads have ranges."""

    gauges: Gauges
    moves: Moves


class NoiseTest(Test):
    release = NOISE_RELEASE

    def __init__(self, bank: FilterBank, kalman: Predictor, interval: float, max_silence: int) -> None:
        self.bank, self.max_silence = bank, max_silence
        self._kalman, self._interval = kalman, interval
        root = bank.channels[0].root
        faults = np.linalg.inv(root).T if len(root) > 1 else np.zeros((0, 1))
        self.mixing: Array = faults / np.linalg.norm(faults, axis=1, keepdims=True)
        self.own = [c for c, channel in enumerate(bank.channels) if len(channel.sensors) == 1]
        self.gauges = len(self.mixing) + len(self.own) + 1
        # A CUSUM needs e^h - e^(NOISE_RELEASE h) samples, on average, to climb from its release to h. For any
        # interval that a model allows, that is over e^h / 1.3.
        self.threshold = math.log(1.3 * interval * self.gauges * len(ALTERNATIVES))

    @cached_property
    def _moves(self) -> dict[str, Any] | None:
        """Only on demand, since most designs that size a watermark are never started."""
        plant = self.bank.plant
        return moves_tables(plant, self._kalman, self._interval) if plant.loads else None

    def start(self) -> Gauges | LoadedGauges:
        gauges = self._start_gauges()
        return LoadedGauges(gauges=gauges, moves=Moves(**self._moves)) if self._moves else gauges

    def _start_gauges(self) -> Gauges:
        mean, variance = np.array(ALTERNATIVES).T
        outputs = len(self.bank.plant.C)
        # The energy has no use for the four shifts in the mean, and leaves their budget to these.
        threshold = self.threshold + math.log(max(outputs / 2, 1))
        return Gauges(
            outputs=outputs,
            own=len(self.own),
            own_rows=[self.bank.row(c) for c in self.own],
            own_sensors=[self.bank.channels[c].sensors[0] for c in self.own],
            mixing=self.mixing,
            joint=len(self.mixing),
            linear=mean,
            quadratic=(1 - 1 / variance) / 2,
            constant=-(mean**2 + np.log(variance)) / 2,
            energy_constant=-outputs * np.log(variance) / 2,
            threshold=self.threshold,
            sums=np.zeros((self.gauges, LANES)),
            stillness=[start_stillness(self.bank, i, threshold, self.max_silence) for i in range(outputs)],
        )

    @property
    def judge(self) -> Judge:
        return check_noise_under_loads if self._moves else check_noise


@inline
def _add_to_cusums(sums: Floats, step: Floats, ceiling: Floats) -> Floats:
    """Page's recursion. The value before the ceiling tells a gross fault from its side effects."""
    value = maximum(minimum(load(sums), ceiling) + step, splat(0.0))
    store(sums, value)
    return value


@kernel
def check_noise(state: Gauges, block: Block, scores: Scores, count: int) -> None:
    _add_up_gauges(state, block, scores, count)
    for i in range(state.outputs):
        check_stillness(state.stillness[i], block, scores, count, NOISE_RELEASE, NOISE_CAP)


@kernel
def check_noise_under_loads(state: LoadedGauges, block: Block, scores: Scores, count: int) -> None:
    _add_up_gauges(state.gauges, block, scores, count)
    excuse_moves(state.moves, block, scores, count, NOISE_RELEASE)
    for i in range(block.outputs):
        check_stillness(state.gauges.stillness[i], block, scores, count, NOISE_RELEASE, NOISE_CAP)


@inline
def _add_up_gauges(state: Gauges, block: Block, scores: Scores, count: int) -> None:
    m, joint, own, sums, mixing = state.outputs, state.joint, state.own, state.sums, state.mixing
    linear, quadratic, constant = load(state.linear), load(state.quadratic), load(state.constant)
    ceiling, own_rows, values = splat(NOISE_CAP * state.threshold), state.own_rows, scores.score
    scale, energy_constant, first_row = 1.0 / state.threshold, load(state.energy_constant), block.rows
    for t in range(count):
        rows = first_row + t
        energy = 0.0
        for i in range(m):
            no_unroll()
            energy += rows[i * STRIDE] * rows[i * STRIDE]
        top = _add_to_cusums(
            sums + (joint + own) * LANES, quadratic * splat(energy) + energy_constant, ceiling
        )
        for g in range(joint):
            no_unroll()
            value = 0.0
            for i in range(g, m):  # the weights are upper triangular
                no_unroll()
                value += mixing[g * m + i] * rows[i * STRIDE]
            z = splat(value)
            top = maximum(
                top, _add_to_cusums(sums + g * LANES, (quadratic * z + linear) * z + constant, ceiling)
            )
        for g in range(own):
            no_unroll()
            z = splat(rows[own_rows[g] * STRIDE])
            top = maximum(
                top,
                _add_to_cusums(sums + (joint + g) * LANES, (quadratic * z + linear) * z + constant, ceiling),
            )
        values[t] = largest(top) * scale
        if values[t] > NOISE_RELEASE:
            _name_sensors(state, scores, t)


@helper
def _name_sensors(state: Gauges, scores: Scores, t: int) -> None:
    named, suspect, best = 0, 0, -math.inf
    for g in range(state.joint + state.own):
        value = largest(load(state.sums + g * LANES))
        sensor = g if g < state.joint else state.own_sensors[g - state.joint]
        named |= (g >= state.joint and value > state.threshold) << sensor
        if value > best:
            suspect, best = 1 << sensor, value
    scores.named[t], scores.suspect[t] = named, suspect
