"""A step's arguments in any form that a user may give, checked and put where the kernel takes them."""

from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.gains import setpoint_gain
from loopmark.errors import LoopmarkError
from loopmark.model.labels import sample_values
from loopmark.runtime import step as kernel
from loopmark.runtime.step import StepState


class Staging:
    def __init__(self, design: CompiledDesign, state: StepState) -> None:
        plant, self._design, self._state = design.plant, design, state
        self._setpoint_gain = setpoint_gain(plant, design.feedback)
        self._actuators = np.array(plant.actuators)
        self._measured = np.flatnonzero(np.isin(plant.inputs, plant.measured_inputs))
        self._actuator_names = [plant.inputs[j] for j in plant.actuators]
        self._commanded = self._actuators if plant.measured_inputs else slice(None)

    def measurements(self, y: Any) -> None:
        if type(y) in (list, tuple) and len(y) == len(self._state.y):
            try:
                self._state.y[...] = y
                return
            except (TypeError, ValueError):
                pass
        self._state.y[...] = np.nan if y is None else sample_values("y", y, self._design.outputs)

    def arguments(self, command: Any, setpoint: Any, measured: Any, manual: bool) -> int:
        plant, controller = self._design.plant, self._state.controller
        if manual and command is None:
            raise LoopmarkError("In manual, give what the operator applies: step(y, command=u, manual=True).")
        if command is None and self._design.K is None:
            raise LoopmarkError(
                "This model has controller.external = true, so give its output: step(y, command=u)."
            )
        if setpoint is not None and command is not None:
            raise LoopmarkError(
                "A set-point is for the built-in controller. With command=, give it to your own."
            )
        reference, staged = controller.reference, kernel.MANUAL if manual else 0
        if measured is not None or setpoint is not None or plant.measured_inputs:
            self._state.reference[...] = reference = self._reference(setpoint, measured)
            staged |= kernel.REFERENCE
        if command is not None:
            values = sample_values("command", command, self._actuator_names)
            controller.command[...] = reference
            controller.command[self._commanded] = values
            staged |= kernel.COMMAND
        return staged

    def _reference(self, setpoint: Any, measured: Any) -> Array:
        """The command at x̂ = 0. A measured input that is missing keeps its last value."""
        plant, reference = self._design.plant, self._state.controller.reference.copy()
        aim = self._state.aim
        if plant.wraps:
            aim.staged[...] = aim.setpoint
        if measured is not None or plant.measured_inputs:
            values = sample_values("measured", measured, plant.measured_inputs)
            reference[self._measured] = np.where(np.isfinite(values), values, reference[self._measured])
        if setpoint is not None:
            target = sample_values("setpoint", setpoint, plant.outputs) - plant.output_offset
            if not np.isfinite(target).all():
                raise LoopmarkError("The set-point must be finite.")
            if plant.wraps:
                aim.staged[...] = target
            reference[self._actuators] = (plant.input_offset + self._setpoint_gain @ target)[self._actuators]
        return reference
