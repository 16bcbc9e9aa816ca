"""The feedback and observer gains, with refusals that name the cause.

A disturbance on the unit circle that no input reaches leaves the Riccati equation with no solution. So LQR is
solved for the plant's own states, and the gain on the disturbance follows from a Stein equation.
"""

import contextlib
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array, spectral_radius
from loopmark.errors import LoopmarkError
from loopmark.model.model import Model, Plant
from loopmark.model.modes import ON_CIRCLE, describe_modes, hidden_modes
from loopmark.model.riccati import Predictor, error_covariance, kalman, stabilising_gain


def check_modes(plant: Plant) -> None:
    """Refuse a plant that no controller could stabilise or no observer could follow."""
    own = plant.physical_states
    unreached = hidden_modes(plant.A[:own, :own].T, plant.B[:own, plant.actuators].T)
    if unreached.size:
        raise LoopmarkError(
            f"The plant is not stabilisable: no input reaches the mode "
            f"{describe_modes(unreached, plant.dt)}. "
            "Check plant.A and plant.B. If the mode is a disturbance, move it to a [[disturbance]] table."
        )
    unseen = hidden_modes(plant.A, plant.C)
    if unseen.size:
        cure = "Check plant.A and plant.C, add a sensor that sees it, or remove it from the model."
        if plant.persistent:
            cure += " Lasting disturbances must differ in their effect on the sensors."
        if len(plant.loads) > 1:
            cure += " Make loads that act alike into one, with the sum of their ranges."
        raise LoopmarkError(
            f"The plant is not detectable: no sensor sees the mode {describe_modes(unseen, plant.dt)}. {cure}"
        )


def feedback_gain(model: Model) -> Array:
    """The user's K, checked, or the LQR gain."""
    plant, own, chosen = model.plant, model.plant.physical_states, model.plant.actuators
    A, B = plant.A[:own, :own], plant.B[:own, chosen]
    if model.K is not None:
        _check_gain("controller.K", "A - B K", "u = -K x̂", A, B @ model.K[chosen, :own])
        return model.K
    R = model.R[np.ix_(chosen, chosen)]
    dual = stabilising_gain(A.T, B.T, model.Q[:own, :own], R, np.zeros(B.shape))
    if dual is None:
        raise LoopmarkError(
            "The LQR Riccati equation has no stabilising solution. Give every mode on the unit circle some "
            "weight in controller.Q, check that plant.B reaches each unstable mode, or give controller.K."
        )
    K = np.zeros(plant.B.T.shape)
    K[chosen, :own] = dual.L.T
    if own < len(plant.A):
        # The disturbance's block of the Riccati solution obeys X = Q₁₂ + (A - B K)ᵀ (P E + X F). That
        # has a solution even where F is on the unit circle and the whole equation has none.
        closed, P = (A - B @ dual.L.T).T, dual.error_covariance
        E, F = plant.A[:own, own:], plant.A[own:, own:]
        X = _stein(closed, F, model.Q[:own, own:] + closed @ P @ E)
        K[chosen, own:] = np.linalg.solve(dual.residual_covariance, B.T @ (P @ E + X @ F))
    return K


def stand_in(model: Model, K: Array, L: Array) -> Array:
    """LQR in place of an external controller, made gentler until it is stable by itself, as a PID is."""
    plant, gentle = model.plant, K
    for attempt in range(1, 9):
        if spectral_radius(plant.A - plant.B @ gentle - L @ (plant.C - plant.D @ gentle)) < 1 + ON_CIRCLE:
            return gentle
        with contextlib.suppress(LoopmarkError):
            gentle = feedback_gain(replace(model, R=model.R * 10.0**attempt))
    return K


def _stein(A: Array, F: Array, Q: Array) -> Array:
    """X = A X F + Q, by doubling."""
    X = Q
    for _ in range(64):
        X, A, F = X + A @ X @ F, A @ A, F @ F
        if not np.abs(A).max() > 1e-200:
            break
    return X


def kalman_predictor(plant: Plant) -> Predictor:
    predictor = kalman(plant.A, plant.C, plant.process, plant.measurement, plant.cross)
    if predictor is None:
        raise LoopmarkError(
            "The Kalman Riccati equation has no stabilising solution. Give every sensor some "
            "noise.measurement, and every mode on the unit circle some noise.process."
        )
    return predictor


def observer(model: Model, optimal: Predictor) -> Predictor:
    """The user's L, checked, or the Kalman predictor."""
    plant, L = model.plant, model.L
    if L is None:
        return optimal
    _check_gain("observer.L", "A - L C", "x̂⁺ = A x̂ + B u + L (y - C x̂ - D u)", plant.A, L @ plant.C)
    P = error_covariance(plant.A, plant.C, L, plant.process, plant.measurement, plant.cross)
    return Predictor(L, P, plant.C @ P @ plant.C.T + plant.measurement)


def _check_gain(key: str, closed: str, convention: str, A: Array, feedback: Array) -> None:
    radius = spectral_radius(A - feedback)
    if radius >= 1 - ON_CIRCLE:
        cure = "Check it, or leave it out for the default."
        if spectral_radius(A + feedback) < 1 - ON_CIRCLE:
            cure = f"Its negative would be: loopmark's sign is {convention}, so flip the sign."
        raise LoopmarkError(f"{key} is not stabilising: {closed} has spectral radius {radius:.6g}. {cure}")


def setpoint_gain(plant: Plant, K: Array) -> Array:
    """N such that u = -K x̂ + N s settles with the outputs as near to s as the inputs can put them."""
    own, chosen = plant.physical_states, plant.actuators
    A, B, C, D, feedback = plant.A[:own, :own], plant.B[:own], plant.C[:, :own], plant.D, K[:, :own]
    settled = (C - D @ feedback) @ np.linalg.solve(np.eye(own) - A + B @ feedback, B) + D
    N = np.zeros(plant.D.T.shape)
    N[chosen] = np.linalg.pinv(settled[:, chosen], rcond=1e-10)
    return N
