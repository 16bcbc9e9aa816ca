"""The paper's test: the Wishart likelihood of Σ ψψᵀ, where ψ = [residual; watermark `lag` samples ago].

It takes the sum over the window. With the paper's average, a larger residual lowers the statistic.
"""

import math

import numpy as np

from loopmark.detection.baselines.thresholds import wishart_law
from loopmark.detection.baselines.thresholds.windows import Tally, Windowed, admit, close
from loopmark.detection.residuals.block import STRIDE, Block, Scores
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Judge, Options
from loopmark.native.jit import helper, kernel
from loopmark.native.simd import copy, dot, fill
from loopmark.native.struct import Floats, Struct


class Scatter(Struct):
    tally: Tally
    size: int
    lag: int
    position: int = 0
    waiting: Floats  # a ring of the last lag + 1 watermarks, each with its flag for being known
    psi: Floats
    total: Floats  # the lower triangle of Σ ψψᵀ


class Wishart(Windowed):
    needs_watermark = True

    def __init__(self, bank: FilterBank, lag: int, interval: float, options: Options) -> None:
        self.rank, self.size, self.lag = bank.rank, len(bank.plant.C) + bank.rank, lag
        self.choose_window(options, default=100, least=self.size + 2, interval=interval)
        self.threshold = wishart_law.threshold(self.alpha, self.window, self.size)
        self.least_samples, self.hold = self.window + lag, self.window

    def start(self) -> Scatter:
        return Scatter(
            tally=self.start_tally(wishart_law.least_value(self.window, self.size)),
            size=self.size,
            lag=self.lag,
            waiting=np.zeros((self.lag + 1, self.rank + 1)),
            psi=np.zeros(self.size),
            total=np.zeros((self.size, self.size)),
        )

    @property
    def judge(self) -> Judge:
        return _judge


@kernel
def _judge(state: Scatter, block: Block, scores: Scores, count: int) -> None:
    tally, size, rank, psi = state.tally, state.size, block.rank, state.psi
    tally.recent = 0
    for t in range(count):
        for j in range(rank + 1):
            state.waiting[state.position * (rank + 1) + j] = block.rows[
                (block.watermark_row + j) * STRIDE + t
            ]
        state.position = state.position + 1 if state.position < state.lag else 0
        oldest = state.waiting + state.position * (rank + 1)
        if not admit(tally, block, scores, t) or not oldest[rank]:
            continue
        for i in range(block.outputs):
            psi[i] = block.rows[i * STRIDE + t]
        copy(psi + block.outputs, oldest, rank)
        for i in range(size):
            for j in range(i + 1):
                state.total[i * size + j] += psi[i] * psi[j]
        tally.filled += 1
        if tally.filled == tally.window:
            close(tally, _statistic(state.total, size, tally.window), block, scores, t)
            fill(state.total, 0.0, size * size)


@helper
def _statistic(S: Floats, size: int, window: int) -> float:
    """(size + 1 - window) log det S + trace S, by a Cholesky factorisation in place."""
    result = 0.0
    for i in range(size):
        row = S + i * size
        for j in range(i):
            row[j] = (row[j] - dot(row, S + j * size, j)) / S[j * size + j]
        pivot = row[i] - dot(row, row, i)
        if not pivot > 0.0:
            return math.inf
        result += row[i] + (size + 1 - window) * math.log(pivot)
        row[i] = math.sqrt(pivot)
    return result
