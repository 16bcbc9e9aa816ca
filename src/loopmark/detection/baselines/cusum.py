"""CUSUM on the residual's energy: S ← max(0, S + ‖w‖² - bias), restarted after each alarm."""

import math

import numpy as np
from scipy.special import chdtrc

from loopmark.detection.baselines.thresholds.run_length import mean_run_length, threshold_for
from loopmark.detection.residuals.block import STRIDE, Block, Scores, every_sensor
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Baseline, Judge, Options
from loopmark.native.jit import kernel
from loopmark.native.struct import Struct

_RISE = 1.5  # the bias makes this Page's test for a variance this many times the model's
_CELLS = 300


class Sum(Struct):
    bias: float
    threshold: float
    value: float = 0.0


class Cusum(Baseline):
    def __init__(self, bank: FilterBank, lag: int, interval: float, options: Options) -> None:
        self.outputs = len(bank.plant.C)
        self.bias = self.outputs * math.log(_RISE) / (1 - 1 / _RISE)
        self.threshold = threshold_for(self._run_length, interval, 4 * math.log(interval))

    def _run_length(self, threshold: float) -> float:
        """Brook and Evans's Markov chain on two grids, extrapolated to an infinitely fine one."""
        logs = []
        for cells in (_CELLS // 2, _CELLS):
            step = threshold / (cells - 0.5)
            gaps = (np.arange(cells) + 0.5 - np.arange(cells)[:, None]) * step
            above = chdtrc(self.outputs, np.maximum(gaps + self.bias, 0))
            logs.append(math.log(mean_run_length(-np.diff(above, prepend=1.0), above[:, -1])))
        return math.exp((4 * logs[1] - logs[0]) / 3)

    def start(self) -> Sum:
        return Sum(bias=self.bias, threshold=self.threshold)

    @property
    def judge(self) -> Judge:
        return _judge


@kernel
def _judge(state: Sum, block: Block, scores: Scores, count: int) -> None:
    for t in range(count):
        value = state.value - state.bias
        for i in range(block.outputs):
            value += block.rows[i * STRIDE + t] ** 2
        scores.score[t], scores.named[t], scores.suspect[t] = (
            value / state.threshold,
            0,
            every_sensor(block),
        )
        state.value = value if 0.0 < value <= state.threshold else 0.0
