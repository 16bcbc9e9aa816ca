"""What the watermark does to a loop at a steady set-point: each signal's RMS and travel, in its own units."""

import math
from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array, factor, lyapunov, spectral_radius
from loopmark.design.cost import ClosedLoop, behind_filter
from loopmark.detection.evidence.life.honest_loop import under_own_controller
from loopmark.model.model import Model
from loopmark.watermark.shape import Watermark

MEAN_STEP = math.sqrt(2 / math.pi)  # the mean size of a normal number


@dataclass(frozen=True, eq=False)
class Effect:
    """For the outputs and then the inputs. Row 0 is owed to the noise, and row 1 to the watermark."""

    variances: Array
    changes: Array  # the variances of the change from one sample to the next

    @property
    def rms(self) -> Array:
        return np.sqrt(self.variances.sum(axis=0))

    @property
    def rms_without(self) -> Array:
        return np.sqrt(self.variances[0])

    @property
    def rms_added(self) -> Array:
        return np.sqrt(self.variances[1])

    @property
    def travel(self) -> Array:
        return MEAN_STEP * np.sqrt(self.changes.sum(axis=0))

    @property
    def travel_without(self) -> Array:
        return MEAN_STEP * np.sqrt(self.changes[0])


def loop_effect(loop: ClosedLoop, watermark: Watermark) -> Effect:
    """Under the built-in controller, or the stand-in for an external one."""
    plant = loop.model.plant
    (m, q), n = plant.D.shape, len(plant.A)
    C = np.vstack([np.pad(plant.C, ((0, 0), (0, n))) + plant.D @ loop.to_input, loop.to_input])
    D = np.block([[plant.D, np.eye(m, n + m, k=n)], [np.eye(q, q + n + m)]])
    return _effect(loop.A, np.hstack([loop.B, loop.from_noise]), C, D, watermark, plant.noise)


def own_loop(model: Model) -> tuple[Array, Array, Array, Array] | None:
    """From the watermark and the noises to the outputs and inputs, under the user's own controller.

    Lasting disturbances belong to the operating point.
    """
    plant, ((m, q), n) = model.plant, (model.plant.D.shape, len(model.plant.A))
    moving = plant.moving
    B, D = np.hstack([plant.B, moving, np.zeros((n, m))]), np.hstack([plant.D, np.eye(m, n + m, k=n)])
    if model.own_controller is None or not (
        loop := under_own_controller(replace(plant, A=moving @ plant.A), model.own_controller, B, D)
    ):
        return None
    A, B, C, D = loop
    A = A / max(1.0, spectral_radius(A) * (1 + 1e-7))  # a fitted controller may have an idle integrator
    return A, B, C, D + np.eye(m + q, q + n + m, k=-m) * (np.arange(q + n + m) < q)


def own_effect(model: Model, watermark: Watermark) -> Effect | None:
    """Under the user's own controller, if it is known."""
    loop = own_loop(model)
    return None if loop is None else _effect(*loop, watermark, model.plant.noise)


def _effect(A: Array, B: Array, C: Array, D: Array, watermark: Watermark, noise: Array) -> Effect:
    """The loop's sources are e, and then the noise."""
    q, root = len(watermark.root), factor(noise)
    wide, entry, foretold = behind_filter(A, B[:, :q], watermark)
    parts = (
        _variances(A, B[:, q:] @ root, C, D[:, q:] @ root),
        _variances(
            wide, entry @ watermark.root, np.hstack([C, D[:, :q] @ foretold]), D[:, :q] @ watermark.root
        ),
    )
    return Effect(*np.abs(np.stack(parts, axis=1)))


def _variances(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Of a system's outputs under unit white noise, and of their changes."""
    X, moved, direct = lyapunov(A, B @ B.T), C @ A - C, np.sum(D**2, axis=1)
    changes = np.sum(moved @ X * moved, axis=1) + np.sum((C @ B - D) ** 2, axis=1)
    return np.array([np.sum(C @ X * C, axis=1) + direct, changes + direct])
