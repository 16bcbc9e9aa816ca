"""Slow modes that belong to the disturbances, and not to the inputs' response.

A load that wanders gives the fit a slow mode. A free fit lets the inputs reach it by chance, which hardly
changes a prediction but can multiply the steady gain. So each slow mode is tried as one that no input
reaches. With R(z) the residual's response to [u; y], that is wᵀ R(pole) = 0 for some direction w.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.identification.predictor import Predictor, misfit, slowest_pole, tamed
from loopmark.identification.refinement import Jacobian

SLOW = 0.97  # the least pole that is tried
MOST_WORK = 2e9  # multiplications for one Hessian. Larger fits are left as they are
_DAMPING = 1e-7


@dataclass(frozen=True, eq=False)
class Mode:
    pole: float
    direction: Array


def slow_modes(model: Predictor, samples: int) -> list[Mode]:
    """The real ones, the slowest first. A pair that is nearly real may be two such that have met."""
    poles = np.linalg.eigvals(model.F + model.G[:, model.y_columns] @ model.C)
    real = poles[(poles.real > SLOW) & (poles.imag >= 0) & (poles.imag < 2 * (1 - SLOW) / 3)].real
    return [
        Mode(pole, np.linalg.svd(model.response(pole)[:, -len(model.C) :])[0][:, -1])
        for pole in sorted(np.minimum(real, slowest_pole(samples)).tolist(), reverse=True)
    ]


def refine_apart(
    model: Predictor, modes: tuple[Mode, ...], signals: Array, valid: NDArray[np.bool_], iterations: int
) -> tuple[Predictor, tuple[Mode, ...], float]:
    """Gauss-Newton steps that keep the inputs from those modes. The misfit is infinite if they fail."""
    slowest = slowest_pole(len(signals))
    for _ in range(iterations):
        states, residuals, weights = model.states(signals), model.residuals(signals), np.zeros(len(signals))
        whiten, weights[valid], _ = tamed(residuals[valid])
        jacobian = Jacobian.along(model, states, signals, whiten, weights)
        hessian, gradient = jacobian.hessian(), jacobian.back(residuals @ whiten.T * weights[:, None])
        inverse = np.linalg.inv(hessian + _DAMPING * np.diag(np.diag(hessian) + 1e-9))
        step, turns = _step(model, modes, inverse, gradient, [True] * len(modes))
        if not all(free := [mode.pole + turn[0] <= slowest for mode, turn in zip(modes, turns, strict=True)]):
            modes = tuple(
                mode if ok else Mode(slowest, mode.direction) for mode, ok in zip(modes, free, strict=True)
            )
            step, turns = _step(model, modes, inverse, gradient, free)
        model = model.moved(step)
        modes = tuple(
            Mode(mode.pole + turn[0], mode.direction + turn[1:])
            for mode, turn in zip(modes, turns, strict=True)
        )
        if misfit(model, signals, valid) == np.inf or not all(0 < mode.pole < 1 for mode in modes):
            return model, modes, np.inf
    return model, modes, misfit(model, signals, valid)


def _step(
    model: Predictor, modes: tuple[Mode, ...], inverse: Array, gradient: Array, free: list[bool]
) -> tuple[Array, Array]:
    """The step of the model, and of each mode's pole and direction, under the linearised conditions."""
    (m, n), width = model.C.shape, model.G.shape[1]
    values, slopes, loose = [], [], np.zeros((len(modes), width - 1, len(modes), 1 + m))
    for k, mode in enumerate(modes):
        w, resolvent = mode.direction, np.linalg.inv(mode.pole * np.eye(n) - model.F)
        response, left = model.response(mode.pole), w @ model.C @ resolvent
        sources = np.vstack([resolvent @ model.G[:, :-1], np.eye(width, width - 1)])
        read = np.vstack([sources[:n], sources[n:][model.free]])
        values.append(w @ response)
        slopes.append(
            -np.vstack(
                [np.kron(sources, left[:, None]), np.zeros((n, width - 1)), np.kron(w[:, None], read)]
            ).T
        )
        loose[k, :, k, 0] = free[k] * left @ sources[:n]
        loose[k, :, k, 1:] = response.T @ (np.eye(m) - np.outer(w, w) / (w @ w))
    slope, turning = np.vstack(slopes), loose.reshape(len(modes) * (width - 1), -1)
    missed = np.concatenate(values) + slope @ inverse @ gradient
    white = np.linalg.inv(np.linalg.cholesky(slope @ inverse @ slope.T))
    turns = -np.linalg.lstsq(white @ turning, white @ missed, rcond=1e-10)[0]
    pull = white.T @ white @ (missed + turning @ turns)
    return inverse @ (gradient - slope.T @ pull), turns.reshape(len(modes), -1)
