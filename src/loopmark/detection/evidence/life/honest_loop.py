"""How one sensor of the honest closed loop answers the watermark and the noise."""

from collections.abc import Callable

import numpy as np

from loopmark.arrays import Array, impulse_response, spectral_radius
from loopmark.model.model import Model, Plant
from loopmark.model.modes import radius
from loopmark.model.riccati import Predictor
from loopmark.watermark.shape import Watermark

_STRIDE, _STRIDES = 128, 64
LENGTH = _STRIDE * _STRIDES
_UNSTABLE = 1.02  # a plant that is more so owes too much of its response to its controller to go without

# Takes a sensor's index to the pulse response of its *change* from sample to sample, [lag, source].
# The sources are the whitened watermark, then the whitened innovations.
Response = Callable[[int], Array]


def loop_responses(
    model: Model, kalman: Predictor, K: Array, L: Array, watermark: Watermark
) -> list[Response]:
    """One for each controller to be ready for. For an unknown one, those are the stand-in and none at all."""
    plant, noise = model.plant, np.linalg.cholesky(kalman.residual_covariance)
    B, D = np.hstack([plant.B, kalman.L @ noise]), np.hstack([plant.D, noise])
    if model.own_controller is not None and (loop := under_own_controller(plant, model.own_controller, B, D)):
        return [_differenced(*loop, watermark)]
    # The controller's estimate sees the outputs, and the watermark only if it is told.
    told = np.pad(plant.B - L @ plant.D, ((0, 0), (0, len(noise)))) * (not model.external)
    closed = _differenced(
        np.block([[plant.A, -plant.B @ K], [L @ plant.C, plant.A - plant.B @ K - L @ plant.C]]),
        np.vstack([B, L @ D + told]),
        np.hstack([plant.C, -plant.D @ K]),
        D,
        watermark,
    )
    if model.external and (growth := radius(plant.A)) < _UNSTABLE:
        return [_differenced(plant.A / max(growth, 1.0), B, plant.C, D, watermark), closed]
    return [closed]


def under_own_controller(
    plant: Plant, controller: Array, B: Array, D: Array
) -> tuple[Array, Array, Array, Array] | None:
    """The loop from sources that enter the plant by B and D, to its outputs and then the commands.

    `None` if it is unstable.
    """
    (m, q), n = plant.D.shape, len(plant.A)
    own = len(controller) - q
    (Ac, Bc), (Cc, Dc) = (np.split(rows, [own], axis=1) for rows in np.split(controller, [own]))
    # Each of these is in terms of [x; ξ; sources].
    y = np.linalg.pinv(np.eye(m) - plant.D @ Dc) @ np.hstack([plant.C, plant.D @ Cc, D])
    x, xi, sources = np.split(np.eye(y.shape[1]), [n, n + own])
    command = Cc @ xi + Dc @ y
    moved = np.vstack([plant.A @ x + plant.B @ command + B @ sources, Ac @ xi + Bc @ y])
    if not spectral_radius(moved[:, : n + own]) < 1 + 4 / LENGTH:
        return None
    shown = np.vstack([y, command])
    return moved[:, : n + own], moved[:, n + own :], shown[:, : n + own], shown[:, n + own :]


def _differenced(A: Array, B: Array, C: Array, D: Array, watermark: Watermark) -> Response:
    """Modes that never die away are damped, so that every response ends within LENGTH."""
    A = A * (1 - 8 / LENGTH)
    near = impulse_response(A.T, C.T, np.eye(len(A)), C.T, _STRIDE + 1)[1:]
    far = impulse_response(np.linalg.matrix_power(A, _STRIDE), B, np.eye(len(A)), B, _STRIDES + 1)[1:]

    def response(sensor: int) -> Array:
        pulse = np.vstack([D[sensor], (near[:, :, sensor] @ far).reshape(-1, B.shape[1])])[:LENGTH]
        marked, noise = np.split(np.diff(pulse, axis=0, prepend=0.0), [len(watermark.root)], axis=1)
        return np.hstack([watermark.filtered(marked) @ watermark.root, noise])

    return response
