"""Setting up a creep: in which direction it pushes, and against which test."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.error_bound import Statistics, statistics, undoing
from loopmark.design.hidden import INTEGRATOR, hidden_poles
from loopmark.detection.evidence.balance.estimator import RAMP, Estimator
from loopmark.native.jit import kernel_address
from loopmark.native.struct import Struct
from loopmark.runtime.monitor import Monitor
from loopmark.simulation.attacks import Forger
from loopmark.simulation.creep import on_loads, on_motion, on_residuals

_WORTH = 0.1  # a statistic whose room adds less than this share to the error is left alone


class Creeper:
    """The loop calls it by address, so keep it for as long as the loop runs.

    `loads` has the loads' ranges, shrunk to the end that gives the forger the most room where that is tight.
    """

    def __init__(
        self, design: CompiledDesign, forger: Forger, sensors: Sequence[int], slope: float | None
    ) -> None:
        detector = design.detector()
        self._monitor = monitor = Monitor(detector)
        found = statistics(design.model, detector)
        direction = _direction(found, sensors) * (1.0 if slope is None else np.sign(slope))
        steepest = RAMP / np.abs(direction / found.noise).max() if slope is None else abs(slope)
        poles = hidden_poles(design.plant, [i for i in range(len(direction)) if i not in sensors])
        poles = poles[np.abs(poles - 1) > INTEGRATOR]  # an integrator takes an offset or a ramp
        self.loads: Array | None = None
        self.state: Struct
        lean: Any
        if len(poles):
            self.state, lean = (
                on_motion.start(design.plant, complex(poles[0]), sensors, found.noise),
                on_motion.lean,
            )
        elif detector.balance:
            estimator = detector.balance.estimator
            state = on_loads.start(monitor, estimator, found, direction, steepest, slope is None)
            self.state, lean = state, on_loads.lean
            self.loads = _worst_loads(estimator, state.gains / found.lasting_room)[: len(design.plant.loads)]
        else:
            self.state, lean = on_residuals.start(monitor, detector, direction, steepest), on_residuals.lean
        self.kernel = kernel_address(lean, self.state, monitor.block, forger, 0)


def _worst_loads(estimator: Estimator, used: Array) -> Array:
    """`used` is the share of each estimate's room that the offset takes. Loads with much left stay free."""
    low, high, tight = estimator.low, estimator.high, np.abs(used) > _WORTH * np.abs(used).max()
    return np.column_stack([np.where(tight & (used < 0), high, low), np.where(tight & (used > 0), low, high)])


def _direction(found: Statistics, sensors: Sequence[int]) -> Array:
    """The offsets that let the first of the sensors be wrong by the most, for each unit by which it is."""
    inverse, unseen = undoing(found.gains, found.lasting_room, sensors)
    worth = np.sign(inverse[0]) * (np.abs(inverse[0]) >= _WORTH * np.abs(inverse[0]).max())
    offsets = unseen[:, 0] if unseen[0].any() else inverse @ worth
    direction = np.zeros(len(found.noise))
    direction[list(sensors)] = offsets / offsets[0]
    return direction
