"""Riccati equations whose answers are checked to stabilise, and the Kalman predictor."""

import threading
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur, solve_discrete_are

from loopmark.arrays import Array, lyapunov, spectral_radius, symmetric
from loopmark.model.modes import ON_CIRCLE, visibility

_LARGE = 40  # states from which doubling, which is all matrix products, is several times quicker
_quietly = threading.Lock()  # two threads that hid warnings at once could leave them hidden


@dataclass(frozen=True, eq=False)
class Predictor:
    """x̂⁺ = A x̂ + B u + L r, with the covariances of its error and of its residual r."""

    L: Array
    error_covariance: Array
    residual_covariance: Array


def stabilising_gain(A: Array, C: Array, W: Array, V: Array, N: Array) -> Predictor | None:
    """Solve the filter Riccati equation; `None` unless the gain makes A - L C stable.

    The regulator's equation is the same one, transposed.
    """
    rows = np.sqrt(np.diag(V + C @ W @ C.T))
    rows = np.where(rows > 0, rows, 1.0)
    scale = visibility(A, C / rows[:, None])
    scale = np.where(scale > 0, scale, 1 / np.sqrt(np.where(np.diag(W) > 0, np.diag(W), 1.0)))
    A, C = A * scale[:, None] / scale, C / scale / rows[:, None]
    W, V, N = W * np.outer(scale, scale), V / np.outer(rows, rows), N * np.outer(scale, 1 / rows)
    for solve in (_by_schur, _by_doubling)[:: 1 if len(A) < _LARGE else -1]:
        try:
            with np.errstate(all="ignore"):
                found = _polish(A, C, W, V, N, solve(A, C, W, V, N))
        except (ValueError, np.linalg.LinAlgError):
            continue
        if found:
            return Predictor(
                found.L / scale[:, None] / rows,
                found.error_covariance / np.outer(scale, scale),
                found.residual_covariance * np.outer(rows, rows),
            )
    return None


def _by_schur(A: Array, C: Array, W: Array, V: Array, N: Array) -> Array:
    with _quietly, warnings.catch_warnings(action="ignore"):
        return solve_discrete_are(A.T, C.T, symmetric(W), symmetric(V), s=N)


def _by_doubling(A: Array, C: Array, W: Array, V: Array, N: Array) -> Array:
    """A guess that needs no Schur form: any stabilising one will do for `_polish`."""
    identity, precision = np.eye(len(A)), np.linalg.inv(V + 1e-9 * np.eye(len(V)))
    F, G, X = A - N @ precision @ C, C.T @ precision @ C, W - N @ precision @ N.T + 1e-12 * identity
    for _ in range(48):
        inverse = np.linalg.inv(identity + X @ G)
        step = F @ inverse
        growth = step @ X @ F.T
        F, G, X = step @ F, G + F.T @ G @ inverse @ F, X + growth
        if np.abs(F).max() < 1e-9:
            break
    return symmetric(X)


def _polish(A: Array, C: Array, W: Array, V: Array, N: Array, P: Array) -> Predictor | None:
    """Newton's method: each gain's own error covariance gives the next gain."""
    for _ in range(40):
        before = C @ P @ C.T + V
        L = np.linalg.solve(before, (A @ P @ C.T + N).T).T
        if spectral_radius(A - L @ C) >= 1 - ON_CIRCLE:
            return None
        P = error_covariance(A, C, L, W, V, N)
        S = symmetric(C @ P @ C.T + V)
        if np.abs(np.linalg.solve(S, before) - np.eye(len(S))).max() < 1e-10:
            break
    np.linalg.cholesky(S)
    return Predictor(L, P, S)


def error_covariance(A: Array, C: Array, L: Array, W: Array, V: Array, N: Array) -> Array:
    """Σ_Δ, the stationary covariance of x̂ - x for any stabilising L."""
    return lyapunov(A - L @ C, W + L @ V @ L.T - L @ N.T - N @ L.T)


def kalman(A: Array, C: Array, W: Array, V: Array, N: Array) -> Predictor | None:
    """The steady-state Kalman predictor.

    A mode on the unit circle that no noise drives, such as a constant disturbance, has a Kalman gain
    of 0, which would never learn it. Such modes get a trace of noise, enough for a memory of some
    thousands of samples; the covariances returned are still those under the true noise.
    """
    exact = stabilising_gain(A, C, W, V, N)
    if exact and spectral_radius(A - exact.L @ C) < 1 - 1e-6:
        return exact
    rows = np.sqrt(np.diag(V + C @ W @ C.T))
    scale = visibility(A, C / np.where(rows > 0, rows, 1.0)[:, None])
    scale = np.where(scale > 0, scale, 1.0)
    _, vectors, count = schur(
        A * scale[:, None] / scale, sort=lambda re, im: abs(np.hypot(re, im) - 1) < 1e-4
    )
    directions = vectors[:, :count] / scale[:, None]
    for trace in (1e-3, 1e-1):
        if found := stabilising_gain(A, C, W + trace * directions @ directions.T, V, N):
            P = error_covariance(A, C, found.L, W, V, N)
            return Predictor(found.L, P, symmetric(C @ P @ C.T + V))
    return exact
