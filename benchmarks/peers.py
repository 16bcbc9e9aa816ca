"""What a user would write without loopmark. Each takes the plant's matrices and the same gains."""

from collections.abc import Callable

import numpy as np

import loopmark
from loopmark.arrays import Array, factor

Step = Callable[[Array, Array], tuple[Array, float]]


def numpy_step(design: loopmark.Design) -> Step:
    """An observer with a χ² statistic. It is handed its watermark, which loopmark has to make."""
    A, B, C, K, L = (
        design._compiled.plant.A,
        design._compiled.plant.B,
        design._compiled.plant.C,
        design._compiled.feedback,
        design.L,
    )
    precision, x = np.linalg.inv(design.residual_covariance), np.zeros(len(A))

    def step(y: Array, e: Array) -> tuple[Array, float]:
        nonlocal x
        u = e - K @ x
        r = y - C @ x
        x = A @ x + B @ u + L @ r
        return u, r @ precision @ r

    return step


def filterpy_step(design: loopmark.Design) -> Step:
    from filterpy.kalman import KalmanFilter

    plant, K = design._compiled.plant, design._compiled.feedback
    kalman = KalmanFilter(dim_x=len(plant.A), dim_z=len(plant.C), dim_u=len(K))
    kalman.F, kalman.B, kalman.H, kalman.Q, kalman.R = (
        plant.A,
        plant.B,
        plant.C,
        plant.process,
        plant.measurement,
    )
    kalman.x, kalman.P = np.zeros(len(plant.A)), design.error_covariance.copy()

    def step(y: Array, e: Array) -> tuple[Array, float]:
        u = e - K @ kalman.x
        kalman.update(y)
        distance = kalman.mahalanobis
        kalman.predict(u)
        return u, distance**2

    return step


def control_residuals(design: loopmark.Design, y: Array, u: Array) -> Array:
    import control

    plant, L = design._compiled.plant, design.L
    observer = control.ss(
        plant.A - L @ plant.C,
        np.hstack([plant.B, L]),
        -plant.C,
        np.hstack([plant.D, np.eye(len(plant.C))]),
        plant.dt,
    )
    return control.forced_response(observer, U=np.hstack([u, y]).T).outputs.T


def _matrices(design: loopmark.Design) -> tuple[Array, ...]:
    plant, whiten = design._compiled.plant, np.linalg.inv(np.linalg.cholesky(design.residual_covariance))
    roots = (
        factor(part)
        for part in (plant.process, plant.measurement, design.watermark_covariance, design.error_covariance)
    )
    return tuple(
        matrix.T.copy()
        for matrix in (plant.A, plant.B, plant.C, design._compiled.feedback, design.L, whiten, *roots)
    )


def numpy_campaign(design: loopmark.Design, runs: int, samples: int, threshold: float) -> int:
    """The number of χ² exceedances in a batch of healthy runs."""
    A, B, C, K, L, whiten, process, sensor, watermark, error = _matrices(design)
    normal, count = np.random.default_rng(0).standard_normal, 0
    x, estimate = normal((runs, len(error))) @ error, np.zeros((runs, len(A)))
    for _ in range(samples):
        u = normal((runs, len(watermark))) @ watermark - estimate @ K
        r = (x - estimate) @ C + normal((runs, len(sensor))) @ sensor
        white, push = r @ whiten, u @ B
        count += np.count_nonzero(np.einsum("ij,ij->i", white, white) > threshold)
        x, estimate = x @ A + push + normal((runs, len(process))) @ process, estimate @ A + push + r @ L
    return int(count)


def jax_campaign(design: loopmark.Design, runs: int, samples: int, threshold: float) -> Callable[[], int]:
    import jax

    jax.config.update("jax_enable_x64", True)
    A, B, C, K, L, whiten, process, sensor, watermark, error = _matrices(design)
    cuts = np.cumsum([len(watermark), len(sensor), len(process)])

    def step(state, key):
        x, estimate, count = state
        e, z, w = jax.numpy.split(jax.random.normal(key, (runs, cuts[-1])), cuts[:-1], axis=1)
        push, r = (e @ watermark - estimate @ K) @ B, (x - estimate) @ C + z @ sensor
        count += (((r @ whiten) ** 2).sum(axis=1) > threshold).sum()
        return (x @ A + push + w @ process, estimate @ A + push + r @ L, count), None

    @jax.jit
    def campaign(key):
        keys = jax.random.split(key, samples + 1)
        x = jax.random.normal(keys[0], (runs, len(error))) @ error
        return jax.lax.scan(step, (x, 0 * x, 0), keys[1:])[0][2]

    return lambda: int(campaign(jax.random.key(0)))
