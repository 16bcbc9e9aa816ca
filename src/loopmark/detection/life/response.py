"""How one sensor of the honest closed loop answers the watermark and the noise."""

from collections.abc import Callable

import numpy as np

from loopmark.arrays import Array, impulse_response, spectral_radius
from loopmark.model.model import Plant
from loopmark.model.riccati import Predictor

_STRIDE, _STRIDES = 128, 64
LENGTH = _STRIDE * _STRIDES

# Takes a sensor's index to the pulse response of its *change* from sample to sample, [lag, source].
# The sources are the whitened watermark, then the whitened innovations.
Response = Callable[[int], Array]


def loop_responses(
    plant: Plant, kalman: Predictor, K: Array, L: Array, root: Array, external: bool
) -> list[Response]:
    """One for each controller to be ready for: the built-in one, or else none at all and the stand-in."""
    noise = np.linalg.cholesky(kalman.residual_covariance)
    B, D = np.hstack([plant.B @ root, kalman.L @ noise]), np.hstack([plant.D @ root, noise])
    # The controller's estimate sees the outputs, and the watermark only if it is told.
    told = np.pad((plant.B - L @ plant.D) @ root, ((0, 0), (0, len(noise)))) * (not external)
    closed = _differenced(
        np.block([[plant.A, -plant.B @ K], [L @ plant.C, plant.A - plant.B @ K - L @ plant.C]]),
        np.vstack([B, L @ D + told]),
        np.hstack([plant.C, -plant.D @ K]),
        D,
    )
    if external and spectral_radius(plant.A) < 1 + 1e-4:
        return [_differenced(plant.A, B, plant.C, D), closed]
    return [closed]


def _differenced(A: Array, B: Array, C: Array, D: Array) -> Response:
    """Modes that never die away are damped, so that every response ends within LENGTH."""
    A = A * (1 - 8 / LENGTH)
    near = impulse_response(A.T, C.T, np.eye(len(A)), C.T, _STRIDE + 1)[1:]
    far = impulse_response(np.linalg.matrix_power(A, _STRIDE), B, np.eye(len(A)), B, _STRIDES + 1)[1:]

    def response(sensor: int) -> Array:
        pulse = np.vstack([D[sensor], (near[:, :, sensor] @ far).reshape(-1, B.shape[1])])[:LENGTH]
        return np.diff(pulse, axis=0, prepend=0.0)

    return response
