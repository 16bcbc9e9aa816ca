"""A channel: the Kalman predictor that watches one set of sensors and nothing else.

Channel 0 uses every sensor. Each further one uses a single sensor, so what happens to the other
sensors cannot reach its residual. That is what lets an alarm name the right one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from loopmark.arrays import Array, lyapunov
from loopmark.detection.residuals.lifted import lifted_tables
from loopmark.model.model import Plant
from loopmark.model.modes import observable_part, radius, showing_directions
from loopmark.model.riccati import Predictor, kalman

_MANY = 128  # states, above which it pays to drop those that a sensor shows only at round-off


@dataclass(frozen=True, eq=False)
class Channel:
    """x̂⁺ = A x̂ + B u + gain w, where w = root⁻¹ (y - C x̂ - D u) is white with unit covariance.

    The coordinates are such that a state error of length 1 leaves residuals of total energy at most
    1. They remove the user's units, and keep single precision accurate in the exported C.
    """

    sensors: tuple[int, ...]
    A: Array
    B: Array
    C: Array
    D: Array
    gain: Array
    root: Array

    @cached_property
    def steady(self) -> Array:
        """The matrix that takes [x̂; u; y] to [x̂⁺; w]."""
        whiten = solve_triangular(self.root, np.eye(len(self.root)), lower=True)
        residual = whiten @ np.hstack([-self.C, -self.D, np.eye(len(self.root))])
        return np.vstack(
            [np.hstack([self.A, self.B, np.zeros_like(self.gain)]) + self.gain @ residual, residual]
        )

    def spread(self, watermark_covariance: Array) -> Array:
        """How far each residual can plausibly stray: its noise, and the echo of a forged sensor."""
        echo = self.input_energy @ np.diag(watermark_covariance)
        return np.linalg.norm(self.root, axis=1) * np.sqrt(1 + echo)

    def response(self) -> tuple[Array, Array, Array, Array]:
        """The state-space system from [u; y] to w."""
        M, n = self.steady, len(self.A)
        return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]

    @cached_property
    def lifted(self) -> list[dict[str, Any]]:
        """The eight-sample form of the predictor that sees everything, then of one for each input alone."""
        A, B, C, D = self.response()
        inputs = self.B.shape[1]
        signals = [*range(inputs), *(inputs + i for i in self.sensors)]
        return lifted_tables(A, B, C, D, signals, inputs)

    @cached_property
    def input_energy(self) -> Array:
        """The energy that a unit pulse on each input leaves in w when the sensors ignore it."""
        A, B, C, D = self.response()
        inputs = self.B.shape[1]
        return np.diag(B.T @ lyapunov(A.T, C.T @ C) @ B + D.T @ D)[:inputs]


def joint_channel(plant: Plant, predictor: Predictor) -> Channel:
    return _normalised(tuple(range(len(plant.C))), plant.A, plant.B, plant.C, plant.D, predictor)


def whole_channel(plant: Plant, predictor: Predictor) -> tuple[Channel, Array]:
    """The joint channel with every state kept and only scaled. Its state is the plant's times that scale."""
    root = np.linalg.cholesky(predictor.residual_covariance)
    white = solve_triangular(root, plant.C, lower=True)
    seen = np.diag(lyapunov((plant.A - predictor.L @ plant.C).T, white.T @ white))
    doubt = np.diag(predictor.error_covariance)
    scale = np.sqrt(np.where(seen > 0, seen, 1 / np.where(doubt > 0, doubt, 1.0)))
    A, B, gain = (scale[:, None] * each for each in (plant.A / scale, plant.B, predictor.L @ root))
    return Channel(tuple(range(len(root))), A, B, plant.C / scale, plant.D, gain, root), scale


def sensor_channel(plant: Plant, sensor: int) -> Channel | None:
    """The channel of one sensor; `None` if no stable predictor can follow it alone."""
    row = [sensor]
    T, back, _ = observable_part(plant.A, plant.C[row])
    if not len(T):  # no state shows in this sensor: one idle state keeps the shapes regular
        T, back = np.zeros((1, len(plant.A))), np.zeros((len(plant.A), 1))

    def predictor_for(T: Array, back: Array) -> Predictor | None:
        noise = T @ plant.process @ T.T, plant.measurement[np.ix_(row, row)], T @ plant.cross[:, row]
        return kalman(T @ plant.A @ back, plant.C[row] @ back, *noise)

    if len(T) > _MANY:
        A, C = T @ plant.A @ back, plant.C[row] @ back
        if radius(plant.A) > 1 - 1e-4:  # a predictor's error shows the same directions, and dies away
            if not (whole := predictor_for(T, back)):
                return None
            A = A - whole.L @ C
        if len(shown := showing_directions(A, C)) < len(T):
            T, back = shown @ T, back @ shown.T
    if not (predictor := predictor_for(T, back)):
        return None
    return _normalised(
        (sensor,), T @ plant.A @ back, T @ plant.B, plant.C[row] @ back, plant.D[row], predictor
    )


def _normalised(
    sensors: tuple[int, ...], A: Array, B: Array, C: Array, D: Array, predictor: Predictor
) -> Channel:
    root = np.linalg.cholesky(predictor.residual_covariance)
    white = solve_triangular(root, C, lower=True)
    closed = A - predictor.L @ C
    seen = np.diag(lyapunov(closed.T, white.T @ white))
    if (seen > 0).any():  # states that never show in the residual need no tracking
        keep = np.flatnonzero(seen > 0)
        scale = np.sqrt(seen[keep])
        closed = closed[np.ix_(keep, keep)] * scale[:, None] / scale
        white = white[:, keep] / scale
        upper = np.linalg.cholesky(lyapunov(closed.T, white.T @ white + 1e-10 * np.eye(len(keep)))).T
        select = np.eye(len(A))[keep]
        T, back = (upper * scale) @ select, select.T @ (np.linalg.inv(upper) / scale[:, None])
    else:
        T, back = np.zeros((1, len(A))), np.zeros((len(A), 1))
    return Channel(sensors, T @ A @ back, T @ B, C @ back, D, T @ predictor.L @ root, root)
