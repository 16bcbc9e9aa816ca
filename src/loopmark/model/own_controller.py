"""The user's own controller, from its matrices or its PID gains, as one matrix [A B; C D]."""

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.model import Plant
from loopmark.model.schema import ControllerTable, PidTable


def own_controller(table: ControllerTable, plant: Plant) -> Array | None:
    given = [getattr(table, letter) is not None for letter in "ABCD"]
    if table.pid:
        if any(given) or not table.external:
            raise LoopmarkError(
                "[[controller.pid]] describes your own controller. Give it with external = true, and without "
                "controller.A, B, C and D."
            )
        return _from_gains(table.pid, plant)
    if not any(given):
        return None
    if not table.external or not all(given):
        raise LoopmarkError(
            "controller.A, B, C and D describe your own controller. Give all four, with external = true."
        )
    A, m, q = matrices.square("controller.A", table.A), len(plant.outputs), len(plant.actuators)
    B = matrices.matrix("controller.B", table.B, len(A), m, "its states × outputs")
    C = matrices.matrix("controller.C", table.C, q, len(A), "commanded inputs × its states")
    D = matrices.matrix("controller.D", table.D, q, m, "commanded inputs × outputs")
    return np.vstack([np.hstack([A, B]), np.eye(len(plant.inputs))[:, plant.actuators] @ np.hstack([C, D])])


def _from_gains(loops: list[PidTable], plant: Plant) -> Array:
    """u = (kp + ki / s + kd s / (tf s + 1)) (set-point - y), by backward differences."""
    (m, q), own, dt = plant.D.shape, 2 * len(loops), plant.dt
    M = np.zeros((own + q, own + m))
    for k, pid in enumerate(loops):
        key = f"controller.pid[{k + 1}]"
        commanded = [plant.inputs[j] for j in plant.actuators]
        u = own + plant.inputs.index(_signal(f"{key}.input", pid.input, commanded))
        y = own + plant.outputs.index(_signal(f"{key}.output", pid.output, list(plant.outputs)))
        if None not in (pid.ki, pid.ti) or None not in (pid.kd, pid.td):
            raise LoopmarkError(f"{key} gives a term twice. Keep one of ki and ti, and one of kd and td.")
        ki = pid.kp / pid.ti if pid.ti else pid.ki or 0.0
        kd = pid.kp * pid.td if pid.td else pid.kd or 0.0
        integral, smoothed, pace = 2 * k, 2 * k + 1, dt / (pid.tf + dt)
        M[integral, [integral, y]] = bool(ki), -ki * dt
        M[smoothed, [smoothed, y]] = 1 - pace, pace
        M[u, [integral, smoothed]] = 1.0, kd * pace / dt
        M[u, y] -= pid.kp + ki * dt + kd * pace / dt
    return M


def _signal(key: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise LoopmarkError(f"{key} is missing. Name one of {', '.join(names)}.")
    if name is not None and name not in names:
        raise LoopmarkError(f"{key} = {name!r} is not one that a controller has. {suggest(name, names)}")
    return name or names[0]
