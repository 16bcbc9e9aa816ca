"""A simulated loop that recovers or challenges has its detector inside it, which checks sample by sample."""

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.native.jit import call_kernel, kernel, kernel_address
from loopmark.native.struct import Ints, Struct
from loopmark.runtime.checker import Checker, check_sample
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.status import Status
from loopmark.runtime.recovery.step import Recoverer, trusted_value
from loopmark.simulation.closed_loop import SimulatedLoop
from loopmark.simulation.own_steps import OwnController


class _Recovering(Struct):
    checker: Checker
    recover: int
    recoverer: Recoverer
    recoverer_address: int
    distrusted: Ints  # after each sample of the block


class Guard:
    """The loop calls it by address, so keep it for as long as the loop runs."""

    def __init__(self, design: CompiledDesign, loop: SimulatedLoop, own: OwnController | None) -> None:
        self._monitor = monitor = Monitor(design.detector())
        monitor.rule.audit.on = 0
        self._status = Status(design, monitor, loop.real.controller) if design.model.recovery else None
        if not self._status:
            self.distrusted, loop.guard_state = np.zeros(CAPACITY, np.int64), monitor.checker.address
            loop.guard = kernel_address(_check, monitor.checker, monitor.block, loop, 0)
            return
        self._state = state = _Recovering(
            checker=monitor.checker,
            recover=self._status.kernel,
            recoverer=self._status.state,
            recoverer_address=self._status.state.address,
            distrusted=np.zeros(CAPACITY),
        )
        self.distrusted, loop.guard_state, loop.recovers = state.distrusted, state.address, 1
        loop.guard = kernel_address(_protect, state, monitor.block, loop, 0)
        if own:
            own.trust = kernel_address(_trust, state, monitor.block, own, 0)

    def trusted(self, y: Array) -> Array:
        return self._status.trusted(y) if self._status else y


@kernel
def _check(checker: Checker, block: Block, loop: SimulatedLoop, t: int) -> None:
    check_sample(checker, block, t)
    loop.level = checker.rule.level.coming


@kernel
def _protect(guard: _Recovering, block: Block, loop: SimulatedLoop, t: int) -> None:
    check_sample(guard.checker, block, t)
    loop.level = guard.checker.rule.level.coming
    call_kernel(guard.recover, guard.recoverer_address, guard.checker, loop.real.controller, 0)
    guard.distrusted[t] = guard.recoverer.distrusted


@kernel
def _trust(guard: _Recovering, block: Block, own: OwnController, t: int) -> None:
    for i in range(own.outputs):
        own.trusted[i] = trusted_value(guard.recoverer, i, block.y[t * own.outputs + i])
