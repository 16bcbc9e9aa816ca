"""MEWMA: the length of a moving average of the whitened residual, restarted after each alarm."""

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, ive, xlogy

from loopmark.detection.baselines.thresholds.run_length import mean_run_length, threshold_for
from loopmark.detection.residuals.block import STRIDE, Block, Scores, every_sensor
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Baseline, Judge, Options
from loopmark.native.jit import kernel
from loopmark.native.simd import fill
from loopmark.native.struct import Floats, Struct

_WEIGHT = 0.2  # of the newest sample
_VARIANCE = _WEIGHT / (2 - _WEIGHT)  # of each component of the average


class Average(Struct):
    threshold: float
    value: Floats


class Mewma(Baseline):
    def __init__(self, bank: FilterBank, lag: int, interval: float, options: Options) -> None:
        self.outputs = len(bank.plant.C)
        self.threshold = threshold_for(self._run_length, interval, float(chdtri(self.outputs, 1 / interval)))

    def _run_length(self, threshold: float) -> float:
        """Quadrature over the radius ‖average‖ / weight, whose next value is a noncentral χ."""
        m, limit = self.outputs, np.sqrt(threshold * _VARIANCE) / _WEIGHT
        nodes, weights = np.polynomial.legendre.leggauss(120)
        radius = (nodes + 1) * limit / 2
        centre = (1 - _WEIGHT) * np.append(1e-4, radius)[:, None]
        density = radius * (radius / centre) ** (m / 2 - 1) * np.exp(-((radius - centre) ** 2) / 2)
        stay = density * ive(m / 2 - 1, radius * centre) * weights * limit / 2
        terms = np.arange(int(limit**2) + 60)
        poisson = np.exp(xlogy(terms, centre**2 / 2) - centre**2 / 2 - gammaln(terms + 1))
        return mean_run_length(np.pad(stay, ((0, 0), (1, 0))), poisson @ chdtrc(m + 2 * terms, limit**2))

    def start(self) -> Average:
        return Average(threshold=self.threshold, value=np.zeros(self.outputs))

    @property
    def judge(self) -> Judge:
        return _judge


@kernel
def _judge(state: Average, block: Block, scores: Scores, count: int) -> None:
    for t in range(count):
        energy = 0.0
        for i in range(block.outputs):
            state.value[i] += _WEIGHT * (block.rows[i * STRIDE + t] - state.value[i])
            energy += state.value[i] ** 2
        score = energy / (_VARIANCE * state.threshold)
        scores.score[t], scores.named[t], scores.suspect[t] = score, 0, every_sensor(block)
        if score > 1.0:
            fill(state.value, 0.0, block.outputs)
