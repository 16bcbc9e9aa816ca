"""Motions of the plant that a forger can cancel in the readings, and that never die away.

A free motion needs no command and no load. So one that no honest sensor sees can be taken off the forged
readings whole, and no test can tell.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from loopmark.arrays import Array
from loopmark.model.loads import without_loads
from loopmark.model.model import Model, Plant
from loopmark.model.modes import ON_CIRCLE, hidden_modes

INTEGRATOR = 1e-4  # a pole this near to 1 may be one. Round-off scatters a repeated pole by a tenth of that
_RINGING = 0.3  # the damping ratio under which a step overshoots by over a third


def hidden_poles(plant: Plant, honest: Sequence[int]) -> Array:
    """Those that are not stable, the quickest first. Loads are held by their ranges, and do not count."""
    bare = without_loads(plant)[0]
    poles = hidden_modes(bare.A, bare.C[list(honest)])
    return poles[np.argsort(-np.abs(poles))]


@lru_cache(maxsize=8)
def hidden_from(model: Model) -> tuple[list[Array], list[bool]]:
    """For each sensor: the poles that its forger can hide, and whether a forger of all can hide any."""
    plant, sensors = model.plant, range(len(model.plant.C))
    poles = np.linalg.eigvals(plant.A)
    if not ((np.abs(poles) > 1 - ON_CIRCLE) & (np.abs(poles - 1) > ON_CIRCLE)).any():
        return [np.zeros(0) for _ in sensors], [False for _ in sensors]
    unseen = len(hidden_poles(plant, model.trusted))
    return (
        [hidden_poles(plant, [k for k in sensors if k != i]) for i in sensors],
        [len(hidden_poles(plant, [*model.trusted, i])) < unseen for i in sensors],
    )


def rings(plant: Plant) -> bool:
    """Whether it has a stable motion that swings many times before it dies away."""
    poles = np.linalg.eigvals(plant.A)
    rates = np.log(poles[(poles.imag > INTEGRATOR) & (np.abs(poles) > 0.9)].astype(complex))
    return bool((-rates.real < _RINGING * np.abs(rates)).any())
