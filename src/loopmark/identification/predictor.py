"""A state-space model as a one-step predictor, and its refinement by the prediction-error method.

Minimising the prediction error is consistent in closed loop, as long as the noise model is fitted too.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.regression import log_volume
from loopmark.native.jit import kernel

_OUTLIER = 4.0  # standard deviations past which a residual counts linearly, not squared
_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Predictor:
    """x⁺ = F x + G s and ŷ = C x + H s, where s = [u; y; 1]. `free` marks the columns of H to fit."""

    F: Array
    G: Array
    C: Array
    H: Array
    start: Array
    free: NDArray[np.bool_]

    def states(self, signals: Array) -> Array:
        states = signals @ self.G.T
        _filter(self.F, self.start.copy(), states)
        return states

    def residuals(self, signals: Array) -> Array:
        outputs = len(self.C)
        return signals[:, -1 - outputs : -1] - self.states(signals) @ self.C.T - signals @ self.H.T

    @property
    def parameters(self) -> int:
        """Those that a change of coordinates cannot remove."""
        return self.G.size + self.C.size + len(self.C) * int(self.free.sum())

    def moved(self, step: Array) -> "Predictor":
        n, outputs = self.C.T.shape
        drive, start, read = np.split(step, [(n + self.G.shape[1]) * n, (n + self.G.shape[1] + 1) * n])
        drive, read = drive.reshape(-1, n).T, read.reshape(outputs, -1)
        H = self.H.copy()
        H[:, self.free] += read[:, n:]
        return replace(
            self,
            F=self.F + drive[:, :n],
            G=self.G + drive[:, n:],
            C=self.C + read[:, :n],
            H=H,
            start=self.start + start,
        )


def stack_signals(u: Array, y: Array) -> Array:
    return np.column_stack([u, y, np.ones(len(y))])


@kernel
def _filter(F: Array, x: Array, rows: Array) -> None:
    """x⁺ = F x + row. Each row is replaced by the state before it."""
    n = len(x)
    for t in range(len(rows)):
        for i in range(n):
            for j in range(n):
                rows[t, i] += F[i, j] * x[j]
        for i in range(n):
            rows[t, i], x[i] = x[i], rows[t, i]


@kernel
def _sensitivities(F: Array, C: Array, sources: Array, now: Array, out: Array) -> None:
    """out[t, output, source, i]: how ŷ_t depends on the weight of a source in the equation of state i."""
    n = len(F)
    for t in range(len(sources)):
        for o in range(len(C)):
            for s in range(sources.shape[1]):
                for i in range(n):
                    out[t, o, s, i] = now[o, s, i]
                    now[o, s, i] = C[o, i] * sources[t, s]
                for k in range(n):
                    weight = out[t, o, s, k]
                    for i in range(n):
                        now[o, s, i] += weight * F[k, i]


def _normal_equations(
    model: Predictor, signals: Array, white: Array, whiten: Array, weights: Array
) -> tuple[Array, Array]:
    outputs, n = model.C.shape
    states = model.states(signals)
    # The last column stands for the first state.
    sources = np.column_stack([states, signals, np.zeros(len(signals))])
    now = np.zeros((outputs, sources.shape[1], n))
    now[:, -1] = whiten @ model.C
    read = np.hstack([states, signals[:, model.free]])
    size = now[0].size + outputs * read.shape[1]
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    for first in range(0, len(signals), _CHUNK):
        part = slice(first, first + _CHUNK)
        through = np.empty((len(sources[part]), *now.shape))
        _sensitivities(model.F, whiten @ model.C, sources[part], now, through)
        direct = whiten[None, :, :, None] * read[part, None, None, :]
        jacobian = np.concatenate(
            [array.reshape(len(array), outputs, -1) for array in (through, direct)], axis=2
        )
        jacobian = (jacobian * weights[part, None, None]).reshape(-1, size)
        hessian += jacobian.T @ jacobian
        gradient += jacobian.T @ (white[part] * weights[part, None]).ravel()
    return hessian, gradient


def tamed(residuals: Array) -> tuple[Array, Array, Array]:
    """The whitening matrix, Huber's weight for each row, and the weighted residuals."""
    weights = np.ones(len(residuals))
    for _ in range(3):
        kept = residuals * weights[:, None]
        whiten = np.linalg.inv(np.linalg.cholesky(kept.T @ kept / len(kept) + 1e-14 * np.eye(kept.shape[1])))
        length = np.linalg.norm(residuals @ whiten.T, axis=1)
        weights = np.sqrt(np.minimum(1.0, (_OUTLIER + np.sqrt(len(whiten)) - 1) / np.maximum(length, 1e-12)))
    return whiten, weights, residuals * weights[:, None]


def slowest_pole(samples: int) -> float:
    return 1 - min(8 / samples, 0.02)


def misfit(model: Predictor, signals: Array, valid: NDArray[np.bool_]) -> float:
    # A predictor that never forgets its first state would use that state to fit the log's own drift.
    if not spectral_radius(model.F) < slowest_pole(len(signals)):
        return np.inf
    return log_volume(tamed(model.residuals(signals)[valid])[2])


def refine(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], iterations: int
) -> tuple[Predictor, float]:
    """Levenberg-Marquardt steps. Returns the model and its misfit."""
    loss, damping = misfit(model, signals, valid), 1e-4
    for _ in range(iterations):
        residuals, weights = model.residuals(signals), np.zeros(len(signals))
        whiten, weights[valid], _ = tamed(residuals[valid])
        hessian, gradient = _normal_equations(model, signals, residuals @ whiten.T, whiten, weights)
        scale = np.sqrt(np.diag(hessian)) + 1e-12
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        before, pull = loss, vectors.T @ (gradient / scale)
        while damping < 1e3:
            trial = model.moved(vectors @ (pull / (np.abs(values) + damping)) / scale)
            if (trial_loss := misfit(trial, signals, valid)) < loss:
                model, loss, damping = trial, trial_loss, max(damping / 30, 1e-11)
                break
            damping *= 6
        if (before - loss) * valid.sum() < 0.1:
            break
    return model, loss
