"""The prediction-error method, by Levenberg-Marquardt steps.

It is consistent in closed loop, as long as the noise model is fitted too.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from loopmark.arrays import Array, lyapunov
from loopmark.identification.predictor import Predictor, misfit, run, run_many, tamed

_CHUNK = 2**21  # entries of the Jacobian at a time
_CHEAP = 3e8  # multiplications. A Hessian that takes more is not formed
# Directions are added then, until one gains under _ENOUGH of their mean. More time buys a surer order.
_DIRECTIONS, _ENOUGH = 40, 0.1
_FEW = 20  # parameters. Each further one gains 1 in the score by chance, so a tenth of that ends a search


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J, the slope of the whitened and weighted predictions in the step of `Predictor.moved`."""

    model: Predictor
    sources: Array  # what the state's equation weighs: [x; s]
    read: Array  # and what the prediction does
    whiten: Array
    weights: Array

    @classmethod
    def along(cls, model: Predictor, states: Array, signals: Array, whiten: Array, weights: Array) -> Self:
        sources, read = np.hstack([states, signals]), np.hstack([states, signals[:, model.free]])
        return cls(model, sources, read, whiten, weights)

    @property
    def size(self) -> int:
        return (self.sources.shape[1] + 1) * len(self.model.F) + len(self.whiten) * self.read.shape[1]

    def _parts(self, step: Array) -> tuple[Array, Array]:
        """The sources' weights with the first state as their last row, and the prediction's."""
        drive, read = np.split(step, [(self.sources.shape[1] + 1) * len(self.model.F)])
        return drive.reshape(-1, len(self.model.F)), read.reshape(len(self.whiten), -1)

    def times(self, step: Array) -> Array:
        """J step, as [sample, output]."""
        drive, read = self._parts(step)
        states = run(self.model.F, drive[-1], self.sources @ drive[:-1])
        change = states @ (self.whiten @ self.model.C).T + self.read @ (self.whiten @ read).T
        return change * self.weights[:, None]

    def back(self, errors: Array) -> Array:
        """Jᵀ errors. One pass backwards gives the slope in every state."""
        pull = errors * self.weights[:, None]
        seen = pull @ (self.whiten @ self.model.C)
        later = run(self.model.F.T, 0 * self.model.start, seen[::-1].copy())[::-1].copy()
        read = self.whiten.T @ (pull.T @ self.read)
        return np.concatenate(
            [(self.sources.T @ later).ravel(), later[0] @ self.model.F + seen[0], read.ravel()]
        )

    def hessian(self) -> Array:
        """JᵀJ."""
        shown, chunk = self.whiten @ self.model.C, max(_CHUNK // (len(self.whiten) * self.size), 1)
        sources = np.pad(self.sources, ((0, 0), (0, 1)))  # the last column stands for the first state
        # now[source, output, i]: how ŷ depends on the weight of a source in the equation of state i.
        now, hessian = np.zeros((sources.shape[1], *shown.shape)), np.zeros((self.size, self.size))
        now[-1], n = shown, len(self.model.F)
        for first in range(0, len(sources), chunk):
            rows = slice(first, first + chunk)
            through = sources[rows, :, None, None] * shown
            run_many(
                np.ascontiguousarray(self.model.F), now.reshape(-1, n), through.reshape(len(through), -1, n)
            )
            parts = (
                through.transpose(0, 2, 1, 3),
                self.whiten[None, :, :, None] * self.read[rows, None, None, :],
            )
            part = np.concatenate([each.reshape(len(each), len(shown), -1) for each in parts], 2)
            part = (part * self.weights[rows, None, None]).reshape(-1, self.size)
            hessian += part.T @ part
        return hessian

    def balancing(self) -> Callable[[Array], Array]:
        """M^-½, for the M that JᵀJ would be if the sources were white: their covariance ⊗ the Gramian."""
        shown = self.whiten @ self.model.C
        sources, read = (each * self.weights[:, None] for each in (self.sources, self.read))
        of_sources, of_read, of_outputs = (
            _inverse_root(each.T @ each) for each in (sources, read, self.whiten)
        )
        of_states = _inverse_root(lyapunov(self.model.F.T, shown.T @ shown))

        def balance(step: Array) -> Array:
            drive, read = self._parts(step)
            drive = np.vstack([of_sources @ drive[:-1], drive[-1]]) @ of_states
            return np.append(drive, of_outputs @ read @ of_read)

        return balance


def _inverse_root(gram: Array) -> Array:
    values, axes = np.linalg.eigh(gram)
    return axes / np.sqrt(np.maximum(values, 1e-13 * values[-1] + 1e-30)) @ axes.T


def directions(jacobian: Jacobian, gradient: Array) -> tuple[Array, Array]:
    """The rows V that a step is made of, and V JᵀJ Vᵀ.

    For a small model they are the parameters. For a large one they are Lanczos's, at two passes over the log
    each: the span in which preconditioned conjugate gradients would search.
    """
    if len(jacobian.weights) * len(jacobian.whiten) * jacobian.size**2 <= _CHEAP:
        hessian = jacobian.hessian()
        scale = np.sqrt(np.diag(hessian)) + 1e-12
        return np.diag(1 / scale), hessian / np.outer(scale, scale)
    balance, gains = jacobian.balancing(), [0.0]
    basis, curved = np.zeros((2, _DIRECTIONS, len(gradient)))
    slope = first = balance(gradient)
    for k in range(1, _DIRECTIONS + 1):
        for _ in range(2):  # the second pass mends the round-off of the first
            slope = slope - (basis @ slope) @ basis
        basis[k - 1] = slope / (np.linalg.norm(slope) + 1e-150)
        slope = curved[k - 1] = balance(jacobian.back(jacobian.times(balance(basis[k - 1]))))
        hessian, pull = basis[:k] @ curved[:k].T, basis[:k] @ first
        gains.append(float(pull @ np.linalg.lstsq(hessian, pull)[0]))
        if k * (gains[-1] - gains[-2]) <= _ENOUGH * gains[-1]:
            break
    return np.array(list(map(balance, basis[:k]))), hessian


def is_negligible(gain: float, model: Predictor) -> bool:
    """Whether a step that gained so much in the score ends a search."""
    return gain < 0.1 * max(model.parameters - _FEW, 1)


def refine(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], iterations: int, rival: float = np.inf
) -> tuple[Predictor, float]:
    """Steps, while they could beat a `rival` misfit. Returns the model and its own."""
    loss, damping = misfit(model, signals, valid), 1e-4
    for left in reversed(range(iterations)):
        states, residuals, weights = model.states(signals), model.residuals(signals), np.zeros(len(signals))
        whiten, weights[valid], _ = tamed(residuals[valid])
        jacobian = Jacobian.along(model, states, signals, whiten, weights)
        gradient = jacobian.back(residuals @ whiten.T * weights[:, None])
        (basis, hessian), before = directions(jacobian, gradient), loss
        while damping < 1e3:
            with suppress(np.linalg.LinAlgError):
                root = cho_factor(hessian + damping * np.eye(len(basis)), check_finite=False)
                trial = model.moved(cho_solve(root, basis @ gradient, check_finite=False) @ basis)
                if (trial_loss := misfit(trial, signals, valid)) < loss:
                    model, loss, damping = trial, trial_loss, max(damping / 30, 1e-11)
                    break
            damping *= 6
        gain = before - loss
        if is_negligible(gain * valid.sum(), model) or loss - gain * left / 4 > rival:
            break
    return model, loss
