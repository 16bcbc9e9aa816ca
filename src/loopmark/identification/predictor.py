"""A state-space model as a one-step predictor, and its refinement by the prediction-error method.

Minimising the prediction error is consistent in closed loop, as long as the noise model is fitted too.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from loopmark.arrays import Array, impulse_response, spectral_radius
from loopmark.identification.regression import log_volume
from loopmark.native.jit import kernel

_OUTLIER = 4.0  # standard deviations past which a residual counts linearly, not squared
_CHUNK = 2**21  # entries of the Jacobian at a time
# A Hessian of up to _CHEAP multiplications is exact. A larger one has _ROWS_EACH rows for each parameter,
# beside the _OPENING samples that alone show the first state. Fewer take more steps (`run.py starting`).
_CHEAP, _ROWS_EACH, _OPENING = 3e8, 4, 32
_FEW = 20  # parameters. Each further one gains 1 in the score by chance, so a tenth of that ends a search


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
        return _run(self.F, self.start, signals @ self.G.T)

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
    """x⁺ = x F + row, for many x side by side. Each row is replaced by the state before it."""
    n = len(F)
    for t in range(len(rows)):
        for k in range(len(x)):
            row, state = rows[t, k], x[k]
            for j in range(n):
                weight = state[j]
                for i in range(n):
                    row[i] += weight * F[j, i]
            for i in range(n):
                row[i], state[i] = state[i], row[i]


def _run(F: Array, start: Array, drive: Array) -> Array:
    """The states of x⁺ = F x + drive."""
    states = np.ascontiguousarray(drive)[:, None]
    _filter(np.ascontiguousarray(F.T), start[None].copy(), states.reshape(len(drive), 1, -1))
    return states[:, 0]


def _gradient(model: Predictor, sources: Array, read: Array, pull: Array) -> Array:
    """`pull` is the loss's slope in each prediction. One pass backwards gives it in every state."""
    later = _run(model.F.T, 0 * model.start, pull[::-1] @ model.C)[::-1]
    first = later[0] @ model.F + pull[0] @ model.C
    return np.concatenate([(sources.T @ later).ravel(), first, (pull.T @ read).ravel()])


def _hessian(model: Predictor, sources: Array, read: Array, whiten: Array, weights: Array) -> Array:
    """Gauss and Newton's. It only steers the search, so a large model takes it from a share of the rows."""
    (outputs, n), count = model.C.shape, len(sources)
    sources = np.column_stack([sources, np.zeros(count)])  # the last column stands for the first state
    size = sources.shape[1] * n + outputs * read.shape[1]
    share = int(max(min(count * outputs / (_ROWS_EACH * size), count * outputs * size**2 / _CHEAP), 1))
    # now[source, output, i]: how ŷ depends on the weight of a source in the equation of state i.
    now, hessian = np.zeros((sources.shape[1], outputs, n)), np.zeros((size, size))
    now[-1] = whiten @ model.C
    for stride, start, stop in ((1, 0, min(_OPENING, count)), (share, _OPENING, count)):
        pulses = impulse_response(model.F, np.eye(n), whiten @ model.C, now[0], stride + 1)[:0:-1]
        leap, chunk = np.linalg.matrix_power(model.F, stride), stride * max(_CHUNK // (outputs * size), 1)
        for first in range(start, stop, chunk):
            rows = slice(first, min(first + chunk, stop), stride)
            driven = sources[rows.start : rows.stop]
            driven = np.pad(driven, ((0, -len(driven) % stride), (0, 0))).reshape(-1, stride, len(now))
            through = driven.transpose(0, 2, 1).reshape(-1, stride) @ pulses.reshape(stride, -1)
            _filter(leap, now.reshape(-1, n), through.reshape(len(driven), -1, n))
            through = through.reshape(-1, *now.shape).transpose(0, 2, 1, 3)
            direct = whiten[None, :, :, None] * read[rows, None, None, :]
            jacobian = np.concatenate([each.reshape(len(each), outputs, -1) for each in (through, direct)], 2)
            jacobian = (jacobian * weights[rows, None, None]).reshape(-1, size)
            hessian += stride * (jacobian.T @ jacobian)
    return hessian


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
    model: Predictor, signals: Array, valid: NDArray[np.bool_], iterations: int, rival: float = np.inf
) -> tuple[Predictor, float]:
    """Levenberg-Marquardt steps, while they could beat a `rival` misfit. Returns the model and its own."""
    loss, damping = misfit(model, signals, valid), 1e-4
    for left in reversed(range(iterations)):
        states, residuals, weights = model.states(signals), model.residuals(signals), np.zeros(len(signals))
        whiten, weights[valid], _ = tamed(residuals[valid])
        sources, read = np.hstack([states, signals]), np.hstack([states, signals[:, model.free]])
        gradient = _gradient(model, sources, read, residuals @ whiten.T @ whiten * weights[:, None] ** 2)
        hessian, before = _hessian(model, sources, read, whiten, weights), loss
        scale = np.sqrt(np.diag(hessian)) + 1e-12
        hessian /= np.outer(scale, scale)
        while damping < 1e3:
            with suppress(np.linalg.LinAlgError):
                root = cho_factor(
                    hessian + damping * np.eye(len(scale)), overwrite_a=True, check_finite=False
                )
                trial = model.moved(cho_solve(root, gradient / scale, check_finite=False) / scale)
                if (trial_loss := misfit(trial, signals, valid)) < loss:
                    model, loss, damping = trial, trial_loss, max(damping / 30, 1e-11)
                    break
            damping *= 6
        gain = before - loss
        if gain * valid.sum() < 0.1 * max(model.parameters - _FEW, 1) or loss - gain * left / 4 > rival:
            break
    return model, loss
