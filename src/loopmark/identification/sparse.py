"""Fitting a record in which an output is missing most of the time, as one on a slower clock is.

Too little is then known to fill the gaps, so the model maximises the exact likelihood of the values that are
there, which a Kalman filter gives.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.predictor import Predictor, slowest_pole, tamed
from loopmark.model.riccati import kalman
from loopmark.native.jit import kernel

_MOST_ROWS = 20_000
_OUTLIER = 4.0  # standard deviations past which a residual counts linearly


@dataclass(frozen=True, eq=False)
class SparsePredictor(Predictor):
    """The same model, with `root` of its innovations' covariance, run over outputs that are only `seen`."""

    root: Array
    seen: NDArray[np.bool_]

    def innovations(self, signals: Array) -> tuple[Array, Array, Array]:
        """The prediction errors; the same made independent and standard; and the spreads that did that."""
        m = len(self.C)
        L, known = self.G[:, -1 - m : -1], np.delete(np.arange(signals.shape[1]), slice(-1 - m, -1))
        noise = np.vstack([L, np.eye(m)]) @ self.root
        drive = signals[:, known] @ np.vstack([self.G + L @ self.H, self.H])[:, known].T
        y = np.where(self.seen[: len(signals)], signals[:, -1 - m : -1], np.nan)
        out, size = np.zeros((3, *y.shape)), len(noise)
        system = np.vstack([self.F + L @ self.C, self.C])
        _kalman(system, noise @ noise.T, drive, y, self.start.copy(), np.zeros((3, size, size)), out)
        return out[0], out[1], out[2]

    def residuals(self, signals: Array) -> Array:
        return self.innovations(signals)[0]


@kernel
def _kalman(system: Array, noise: Array, drive: Array, y: Array, x: Array, work: Array, out: Array) -> None:
    """[x⁺; y] = system · x + drive + noise. Its mean and covariance are conditioned on each y there is."""
    size, n = system.shape
    joint, half, column = work[0], work[1], work[2, 0]
    for t in range(len(y)):
        mean = drive[t]
        for i in range(size):
            for j in range(n):
                mean[i] += system[i, j] * x[j]
                half[i, j] = 0.0
                for k in range(n):
                    half[i, j] += system[i, k] * joint[j, k]
        for i in range(size):
            for j in range(i + 1):
                value = noise[i, j]
                for k in range(n):
                    value += half[i, k] * system[j, k]
                joint[i, j] = joint[j, i] = value
        for o in range(size - n):
            out[0, t, o] = 0.0 if math.isnan(y[t, o]) else y[t, o] - mean[n + o]
        for o in range(size - n):
            if not math.isnan(y[t, o]):
                spread = out[2, t, o] = math.sqrt(max(joint[n + o, n + o], 1e-20))
                surprise = out[1, t, o] = (y[t, o] - mean[n + o]) / spread
                for i in range(size):
                    column[i] = joint[n + o, i] / spread
                for i in range(size):
                    mean[i] += column[i] * surprise
                    for j in range(size):
                        joint[i, j] -= column[i] * column[j]
        for j in range(n):
            x[j] = mean[j]


def _with_plain_noise(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], seen: NDArray[np.bool_]
) -> SparsePredictor:
    """A fit to bridged gaps takes the bridges for noise, and the search would never get away from that."""
    m = len(model.C)
    L = model.G[:, -1 - m : -1]
    A, drive = model.F + L @ model.C, model.G + L @ model.H
    plain = kalman(A, model.C, np.eye(len(A)) / np.sum(model.C**2), np.eye(m), np.zeros(L.shape))
    if plain is not None:
        G = drive - plain.L @ model.H
        G[:, -1 - m : -1] = plain.L
        model = replace(model, F=A - plain.L @ model.C, G=G)
    root = np.linalg.inv(tamed(model.residuals(signals)[valid])[0])
    return SparsePredictor(**vars(model), root=root, seen=seen)


def refine_sparse(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], seen: NDArray[np.bool_], iterations: int
) -> tuple[SparsePredictor, float]:
    """Returns the model and its misfit, as `refine` does."""
    from scipy.optimize import least_squares

    signals, valid = signals[:_MOST_ROWS], valid[:_MOST_ROWS]
    if not isinstance(model, SparsePredictor):
        model = _with_plain_noise(model, signals, valid, seen)
    first, used = replace(model, seen=seen), seen[: len(signals)] & valid[:, None]
    lower, n = np.tril_indices(len(first.C)), len(first.F)
    count = n * (n + first.G.shape[1] + 1) + len(first.C) * (n + int(first.free.sum()))

    def moved(step: Array) -> SparsePredictor:
        change = np.eye(len(first.C))
        change[lower] += np.append(0.0, step[count:])  # the noise's scale is solved for at the end
        return replace(first, **{**vars(first.moved(step[:count])), "root": first.root @ change})

    def errors(step: Array) -> Array:
        """Their sum of squares is least where the likelihood is greatest."""
        trial = moved(step)
        _, white, spreads = (each[used] for each in trial.innovations(signals))
        if not (spectral_radius(trial.F) < slowest_pole(len(signals)) and np.abs(white).max() < 1e50):
            return np.full(len(white), 1e3)
        limit = _OUTLIER * np.sqrt(np.mean(white**2))
        tamer = np.sqrt(np.maximum(2 * limit * np.abs(white) - limit**2, 0.0))
        return np.where(np.abs(white) < limit, white, np.sign(white) * tamer) * np.exp(np.log(spreads).mean())

    start = np.zeros(count + len(lower[0]) - 1)
    with np.errstate(all="ignore"):
        found = least_squares(errors, start, ftol=0.02 / used.sum(), max_nfev=3 * iterations, x_scale=0.1)
    best = moved(found.x)
    scale = np.sqrt(np.mean(best.innovations(signals)[1][used] ** 2))
    return replace(best, root=best.root * scale), math.log(np.mean(found.fun**2)) * used.sum() / valid.sum()
