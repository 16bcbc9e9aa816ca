"""The χ² test: the energy of the whitened residual, in windows that do not overlap."""

from scipy.special import chdtri

from loopmark.detection.baselines.thresholds.windows import Tally, Windowed, admit, close
from loopmark.detection.residuals.block import STRIDE, Block, Scores
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.test import Judge, Options
from loopmark.native.hints import no_unroll
from loopmark.native.jit import kernel
from loopmark.native.simd import LANES, load, splat, store
from loopmark.native.struct import Struct


class Energy(Struct):
    tally: Tally
    total: float = 0.0


class ChiSquare(Windowed):
    def __init__(self, bank: FilterBank, lag: int, interval: float, options: Options) -> None:
        self.choose_window(options, default=1, least=1, interval=interval)
        self.threshold = float(chdtri(self.window * len(bank.plant.C), self.alpha))
        self.least_samples, self.hold = self.window, max(self.window, Windowed.hold)

    def start(self) -> Energy:
        return Energy(tally=self.start_tally(0.0))

    @property
    def judge(self) -> Judge:
        return _judge


@kernel
def _judge(state: Energy, block: Block, scores: Scores, count: int) -> None:
    tally, energies = state.tally, scores.score
    for t in range(0, count, LANES):
        energy = splat(0.0)
        for i in range(block.outputs):
            no_unroll()
            residual = load(block.rows + i * STRIDE + t)
            energy = energy + residual * residual
        store(energies + t, energy)
    tally.recent = 0
    for t in range(count):
        total = state.total + energies[t]
        if admit(tally, block, scores, t):
            tally.filled += 1
            state.total = total
            if tally.filled == tally.window:
                close(tally, total, block, scores, t)
                state.total = 0.0
