"""A simulated loop that recovers has its detector inside it, and checks one sample at a time."""

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.native.jit import call_kernel, kernel, kernel_address
from loopmark.native.struct import Ints, Struct
from loopmark.runtime.checker import Checker, check_sample
from loopmark.runtime.controller import Controller
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.status import Status
from loopmark.runtime.recovery.step import Recoverer, trusted_value
from loopmark.simulation.closed_loop import SimulatedLoop
from loopmark.simulation.own_steps import OwnController


class _State(Struct):
    checker: Checker
    recover: int
    recoverer: Recoverer
    recoverer_address: int
    distrusted: Ints  # after each sample of the block


class Guard:
    """The loop calls it by address, so keep it for as long as the loop runs."""

    def __init__(self, design: CompiledDesign, loop: SimulatedLoop, own: OwnController | None) -> None:
        self._monitor, controller = Monitor(design.detector()), loop.real.controller
        self.status = status = Status(design, self._monitor, controller)
        self.state = _State(
            checker=self._monitor.checker,
            recover=status.kernel,
            recoverer=status.state,
            recoverer_address=status.state.address,
            distrusted=np.zeros(CAPACITY),
        )
        loop.guard_state = self.state.address
        loop.guard = kernel_address(_protect, self.state, self._monitor.block, controller, 0)
        if own:
            own.trust = kernel_address(_trust, self.state, self._monitor.block, own, 0)


@kernel
def _protect(guard: _State, block: Block, controller: Controller, t: int) -> None:
    check_sample(guard.checker, block, t)
    call_kernel(guard.recover, guard.recoverer_address, guard.checker, controller, 0)
    guard.distrusted[t] = guard.recoverer.distrusted


@kernel
def _trust(guard: _State, block: Block, own: OwnController, t: int) -> None:
    for i in range(own.outputs):
        own.trusted[i] = trusted_value(guard.recoverer, i, block.y[t * own.outputs + i])
