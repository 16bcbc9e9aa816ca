"""Disturbances as small state-space systems, appended to the plant (the internal model principle)."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from loopmark.arrays import Array, spectral_radius
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.loads import read_load
from loopmark.model.model import Plant
from loopmark.model.schema import DisturbanceTable

_NEEDS = {
    "ar1": ("pole", "variance"),
    "constant": (),
    "drift": ("variance",),
    "sinusoid": ("frequency",),
    "state-space": ("A", "variance"),
}


def _dynamics(key: str, table: DisturbanceTable, dt: float) -> tuple[Array, Array]:
    """F and H in d⁺ = F d + noise, where the disturbance is H d."""
    for name in _NEEDS[table.kind]:
        if getattr(table, name) is None:
            raise LoopmarkError(f"{key}.{name} is missing: kind = {table.kind!r} needs it.")
    for name in ("pole", "frequency", "A", "C"):
        allowed = name in _NEEDS[table.kind] or (name, table.kind) == ("C", "state-space")
        if getattr(table, name) is not None and not allowed:
            raise LoopmarkError(f"{key}.{name} does not apply to kind = {table.kind!r}. Remove it.")
    if table.frequency is not None:
        if table.frequency * dt >= 0.5:
            raise LoopmarkError(f"{key}.frequency must be below {0.5 / dt:g} Hz, half the sample rate.")
        angle = 2 * np.pi * table.frequency * dt
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), np.eye(1, 2)
    if table.A is None:
        return np.array([[1.0 if table.pole is None else table.pole]]), np.eye(1)
    F = matrices.square(f"{key}.A", table.A)
    if spectral_radius(F) > 1 + 1e-6:
        raise LoopmarkError(f"{key}.A has a mode of modulus {spectral_radius(F):.6g}. It must not exceed 1.")
    if table.C is None:
        return F, np.eye(len(F))
    return F, matrices.matrix(f"{key}.C", table.C, None, len(F), "one for each of its states")


def append(plant: Plant, key: str, table: DisturbanceTable) -> Plant:
    """The plant with one more disturbance's states after its own."""
    F, H = _dynamics(key, table, plant.dt)
    loads, described = read_load(key, table, plant), (table.enters, table.enters_outputs)
    if table.input is None and all(each is None for each in described):
        raise LoopmarkError(
            f"{key}.enters is missing. Say how the disturbance adds to each state, or name the input that it "
            "adds to."
        )
    states, extra, outputs = len(plant.A), len(F), len(plant.C)
    A = block_diag(plant.A, F)
    C = np.hstack([plant.C, np.zeros((outputs, extra))])
    if table.input is not None:
        if table.input not in plant.inputs:
            raise LoopmarkError(
                f"{key}.input: {table.input!r} is not an input. {suggest(table.input, plant.inputs)}"
            )
        if len(H) > 1 or any(each is not None for each in described):
            raise LoopmarkError(
                f"{key}.input is for a single signal, in place of enters and enters_outputs. Give one or "
                "the other."
            )
        j = [plant.inputs.index(table.input)]
        A[:states, states:], C[:, states:] = plant.B[:, j] @ H, plant.D[:, j] @ H
    if table.enters is not None:
        own = plant.given_states
        A[:own, states:] = (
            matrices.matrix(f"{key}.enters", table.enters, own, len(H), "a row for each state") @ H
        )
    if table.enters_outputs is not None:
        why = "a row for each output"
        C[:, states:] = (
            matrices.matrix(f"{key}.enters_outputs", table.enters_outputs, outputs, len(H), why) @ H
        )
    given = 0.0 if table.variance is None else table.variance
    variance = matrices.covariance(f"{key}.variance", given, extra, "of its states")
    lasting = tuple(range(states, states + extra)) if spectral_radius(F) > 1 - 1e-6 else ()
    return replace(
        plant,
        A=A,
        B=np.pad(plant.B, ((0, extra), (0, 0))),
        C=C,
        process=block_diag(plant.process, variance),
        cross=np.pad(plant.cross, ((0, extra), (0, 0))),
        persistent=plant.persistent + lasting,
        initial_spread=np.append(plant.initial_spread, np.full(extra, table.size)),
        loads=plant.loads + loads,
    )
