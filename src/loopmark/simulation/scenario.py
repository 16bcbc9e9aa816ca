"""A scenario: everything about a simulation but its random numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from loopmark.arrays import Array, factor, spectral_radius
from loopmark.design.compiled import CompiledDesign
from loopmark.design.effect import loop_effect
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike
from loopmark.model import matrices
from loopmark.model.file import read_model
from loopmark.model.labels import by_name
from loopmark.model.matrices import whole_number
from loopmark.model.model import Plant
from loopmark.simulation.attacks import Attack, paper_alpha, targets
from loopmark.simulation.own_controller import LinearController, linear_controller
from loopmark.simulation.python_controller import PythonController

ControllerKind = Literal["built-in", "own", "python", "stand-in"]
_DIVERGED = 300.0  # times an output's usual size


@dataclass(frozen=True, eq=False)
class Scenario:
    design: CompiledDesign
    samples: int
    plant: Plant  # the true one
    gain: Array
    student_t: float | None
    attack: Attack | None
    initial_state: Array | None = None
    controller: PythonController | None = None
    setpoint: Array | None = None
    measured: Array | None = None
    stand_in: bool = False  # run the stand-in even if the model describes its controller

    @cached_property
    def own_controller(self) -> LinearController | None:
        """The model's own controller, if that is the one that runs."""
        return None if self.controller or self.stand_in else linear_controller(self.design, self.plant)

    @property
    def python_attack(self) -> Callable[..., Any] | None:
        """The user's function or factory, if the attack is one."""
        return self.attack.kind if self.attack and callable(self.attack.kind) else None

    @property
    def controller_kind(self) -> ControllerKind:
        if self.controller:
            return "python"
        if self.design.K is not None:
            return "built-in"
        return "own" if self.own_controller else "stand-in"

    @property
    def recovers(self) -> bool:
        return self.design.model.recovery is not None

    @property
    def guarded(self) -> bool:
        """Whether the detector acts on the loop."""
        return self.recovers or self.design.watermark.boost > 1

    @property
    def reports_excursion(self) -> bool:
        return bool(self.attack) or self.recovers or self.design.plant.safe_limits is not None

    def without_recovery(self) -> "Scenario":
        """The same watermark and detector, in a loop that only raises alarms."""
        if not self.recovers:
            return self
        model = replace(self.design.model, recovery=None)
        if self.design.watermark.boost > 1:  # a sensor that was trusted still starts no challenge
            model = replace(model, shaping=replace(model.shaping, protect=tuple(self.design.life.challenged)))
        return replace(self, design=replace(self.design, model=model))

    @cached_property
    def bound(self) -> Array:
        """True outputs beyond this have diverged. A scenario that moves the loop itself has no usual size."""
        moved = any(
            part is not None for part in (self.initial_state, self.controller, self.setpoint, self.measured)
        )
        if moved or self.plant.persistent:
            return np.full(len(self.plant.C), 1e9) * self._usual_size()
        return _DIVERGED * self._usual_size()

    def _usual_size(self) -> Array:
        design = self.design
        effect = (self.own_controller and design.effect) or loop_effect(design.closed_loop, design.watermark)
        return effect.rms[: len(self.plant.C)] + np.sqrt(np.diag(self.plant.measurement))

    @cached_property
    def initial_root(self) -> Array:
        """A run starts with the predictor's steady error, and each disturbance at its own size."""
        same = len(self.plant.A) == len(self.design.plant.A)
        return factor(
            np.diag(self.plant.initial_spread**2) + (self.design.kalman.error_covariance if same else 0.0)
        )

    def first_state(self, random: np.random.Generator) -> Array:
        x = self.initial_root @ random.standard_normal(self.initial_root.shape[1])
        return x if self.initial_state is None else x + self.initial_state

    @property
    def starts_at_rest(self) -> bool:
        return self.initial_state is None and not self.plant.initial_spread.any()

    def radius(self) -> float:
        """The spectral radius of the true loop, under the attack where that only scales the sensors.

        It says nothing about a Python controller.
        """
        true, model, K, L = self.plant, self.design.plant, self.design.feedback, self.design.L
        scale, attack = np.ones((len(true.C), 1)), self.attack
        if attack and attack.kind == "paper":
            scale[targets(attack, self.design)] = 1 + paper_alpha(attack)
        if self.own_controller:
            return self.own_controller.loop_radius(true, self.gain, scale)
        feedthrough = L @ (scale * true.D * self.gain - model.D)
        own = true.physical_states
        loop = np.block(
            [
                [true.A[:own, :own], -(true.B * self.gain)[:own] @ K],
                [L @ (scale * true.C[:, :own]), model.A - L @ model.C - (model.B + feedthrough) @ K],
            ]
        )
        return spectral_radius(loop)


def make_scenario(
    design: CompiledDesign,
    samples: int,
    attack: Attack | None,
    plant: CompiledDesign | PathLike | None,
    gain: Any,
    student_t: float | None,
    initial_state: Any = None,
    controller: PythonController | None = None,
    setpoint: Any = None,
    measured: Any = None,
) -> Scenario:
    """Check a user's arguments."""
    model = design.plant
    true = (
        model
        if plant is None
        else plant.plant
        if isinstance(plant, CompiledDesign)
        else read_model(plant).plant
    )
    m, q = model.D.shape
    if true.D.shape != (m, q) or abs(true.dt - model.dt) > 1e-9 * model.dt:
        raise LoopmarkError(
            f"The simulated plant must have the model's {q} inputs, {m} outputs and dt = {model.dt:g}."
        )
    samples = whole_number("samples", samples, 1)
    if student_t is not None and not student_t > 2:
        raise LoopmarkError("Student-t noise needs more than 2 degrees of freedom, or it has no variance.")
    if attack:
        if not isinstance(attack, Attack):
            raise LoopmarkError('An attack is a loopmark.Attack, such as Attack("twin", start=500).')
        targets(attack, design)
        if attack.start >= samples:
            raise LoopmarkError(
                f"The attack starts at sample {attack.start}, but a run has only {samples} samples."
            )
    if initial_state is not None:
        given = matrices.vector("initial_state", initial_state, true.given_states, "state")
        initial_state = np.pad(given, (0, len(true.A) - len(given)))
    scenario = Scenario(
        design,
        samples,
        true,
        matrices.for_signals("gain", gain, model.inputs, "input"),
        student_t,
        attack,
        initial_state,
        controller,
        _schedule("setpoint", setpoint, samples, model.outputs),
        _schedule("measured", measured, samples, model.measured_inputs),
    )
    if setpoint is not None and controller:
        raise LoopmarkError(
            "A set-point is for the built-in controller, or one that the model describes. Leave it out, and "
            "let your Python controller subtract it."
        )
    if setpoint is not None and scenario.controller_kind == "stand-in":
        raise LoopmarkError(
            "A set-point is for the built-in controller, or one that the model describes. Give the model a "
            "[[controller.pid]], or controller.A, B, C and D, that stabilises it."
        )
    return scenario


def _schedule(name: str, value: Any, samples: int, signals: Sequence[str]) -> Array | None:
    if value is None:
        return None
    size = len(signals)
    if isinstance(value, Mapping):
        value = np.stack(np.broadcast_arrays(*by_name(name, value, signals)), axis=-1)
    elif size > 1 or hasattr(value, "columns"):  # a Series of one signal runs along time
        value = by_name(name, value, signals)
    array = matrices.numbers(name, value)
    if array.size == size:
        return np.broadcast_to(array.ravel(), (samples, size))
    return matrices.matrix(name, array, samples, size, "one row for each sample")
