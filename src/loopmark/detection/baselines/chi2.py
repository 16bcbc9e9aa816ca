"""The χ² test: the energy of the whitened residual, in windows that do not overlap."""

from scipy.special import chdtri

from loopmark.detection.bank import Bank
from loopmark.detection.block import STRIDE, Block, Verdicts
from loopmark.detection.test import Judge, Options
from loopmark.detection.windows import Tally, Windowed, admit, close
from loopmark.native.jit import kernel
from loopmark.native.struct import Struct


class Energy(Struct):
    tally: Tally
    total: float = 0.0


class ChiSquare(Windowed):
    def __init__(self, bank: Bank, lag: int, interval: float, options: Options) -> None:
        self.choose_window(options, default=1, least=1, interval=interval)
        self.threshold = float(chdtri(self.window * len(bank.plant.C), self.alpha))
        self.least_samples, self.hold = self.window, max(self.window, Windowed.hold)

    def start(self) -> Energy:
        return Energy(tally=self.start_tally(0.0))

    @property
    def judge(self) -> Judge:
        return _judge


@kernel
def _judge(state: Energy, block: Block, verdicts: Verdicts, count: int) -> None:
    tally = state.tally
    tally.recent = 0
    for t in range(count):
        if admit(tally, block, verdicts, t):
            energy = state.total
            for i in range(block.outputs):
                energy += block.rows[i * STRIDE + t] ** 2
            tally.filled += 1
            if tally.filled == tally.window:
                close(tally, energy, block, verdicts, t)
                energy = 0.0
            state.total = energy
