"""A running recovery, as Python sees it."""

import math

import numpy as np

from loopmark.arrays import Array, named
from loopmark.design.compiled import CompiledDesign
from loopmark.model.angles import wrapped
from loopmark.native.jit import kernel_address
from loopmark.runtime.controller import Controller
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.step import recover, start_recoverer


class Status:
    def __init__(self, design: CompiledDesign, monitor: Monitor, controller: Controller) -> None:
        self._design = design
        self.state = start_recoverer(design, monitor)
        self.kernel = kernel_address(recover, self.state, monitor.checker, controller, 0)

    def trusted(self, y: Array) -> Array:
        """As `trusted_value` does it."""
        r = self.state
        if not r.distrusted:
            return y.copy()
        weight = 1.0 - r.returning / r.transfer
        gap = np.where((weight > 0) & np.isfinite(y), y - r.expected, 0.0)
        for i, low, high in self._design.plant.wraps:
            gap[i] = math.remainder(gap[i], high - low)
        return np.where(r.distrusted >> np.arange(len(y)) & 1, r.expected + r.reading_gap + weight * gap, y)

    def as_readings(self, y: Array) -> Array:
        """`trusted`, with the estimate of an angle in its sensor's own range."""
        values = self.trusted(y)
        for i, low, high in self._design.plant.wraps:
            if self.state.distrusted >> i & 1:
                values[i] = wrapped(values[i], low, high)
        return values

    @property
    def suspected(self) -> tuple[str, ...]:
        return named(self.state.trust.suspects & ~self.state.distrusted, self._design.outputs)

    def _unknown(self) -> list[int]:
        """The outputs that are not held, and whose estimate a forgery may have reached."""
        trust, tainted = self.state.trust, self.state.history.tainted
        return [i for i, part in enumerate(trust.parts.tolist()) if trust.lost >> i & 1 and part & tainted]

    @property
    def uncertainty(self) -> Array:
        spread = self.state.uncertainty.copy()
        spread[self._unknown()] = np.inf
        return spread

    @property
    def time_left(self) -> float:
        r, fallback, plant = self.state, self._design.fallback, self._design.plant
        if not r.distrusted:
            return math.inf
        f, n, (low, high) = r.history.live.filter, len(plant.A), plant.safe
        mean, root = r.expected - fallback.channel.C @ r.state_gap, f.excess[: f.rank, :n]
        room, unused = np.minimum(mean - low, high - mean), r.history.out | r.trust.silent
        if np.isfinite(room[self._unknown()]).any():
            return 0.0
        return min(
            fallback.time_left(part, [i for i in part.outputs if not unused >> i & 1], root.T @ root, room)
            for part in fallback.parts
        )

    def accept(self) -> None:
        self.state.trust.waived = self.state.trust.suspects
