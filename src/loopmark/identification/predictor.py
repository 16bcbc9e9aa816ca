"""A state-space model as a one-step predictor, and how badly it predicts a log."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.regression import log_volume
from loopmark.native.jit import kernel

OUTLIER = 4.0  # standard deviations past which a residual counts linearly, not squared


@dataclass(frozen=True, eq=False)
class Predictor:
    """x⁺ = F x + G s and ŷ = C x + H s, where s = [u; y; 1]. `free` marks the columns of H to fit."""

    F: Array
    G: Array
    C: Array
    H: Array
    start: Array
    free: NDArray[np.bool_]

    @property
    def y_columns(self) -> slice:
        """Where the outputs are among the signals."""
        return slice(-1 - len(self.C), -1)

    def states(self, signals: Array) -> Array:
        return run(self.F, self.start, signals @ self.G.T)

    def residuals(self, signals: Array) -> Array:
        return signals[:, self.y_columns] - self.states(signals) @ self.C.T - signals @ self.H.T

    def response(self, z: complex) -> Any:
        """Of the residual to each input and output, at that value of z."""
        direct = -self.H[:, :-1]
        direct[:, -len(direct) :] += np.eye(len(direct))
        return direct - self.C @ np.linalg.solve(z * np.eye(len(self.F)) - self.F, self.G[:, :-1])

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
def run_many(F: Array, x: Array, rows: Array) -> None:
    """x⁺ = x F + row, for many x side by side. Each row is replaced by the state before it."""
    n = len(F)
    for t in range(len(rows)):
        for k in range(len(x)):
            for j in range(n):
                weight = x[k, j]
                for i in range(n):
                    rows[t, k, i] += weight * F[j, i]
            for i in range(n):
                rows[t, k, i], x[k, i] = x[k, i], rows[t, k, i]


def run(F: Array, start: Array, drive: Array) -> Array:
    """The states of x⁺ = F x + drive."""
    states = np.ascontiguousarray(drive)[:, None]
    run_many(np.ascontiguousarray(F.T), start[None].copy(), states.reshape(len(drive), 1, -1))
    return states[:, 0]


def tamed(residuals: Array) -> tuple[Array, Array, Array]:
    """The whitening matrix, Huber's weight for each row, and the weighted residuals."""
    weights = np.ones(len(residuals))
    for _ in range(3):
        kept = residuals * weights[:, None]
        whiten = np.linalg.inv(np.linalg.cholesky(kept.T @ kept / len(kept) + 1e-14 * np.eye(kept.shape[1])))
        length = np.linalg.norm(residuals @ whiten.T, axis=1)
        weights = np.sqrt(np.minimum(1.0, (OUTLIER + np.sqrt(len(whiten)) - 1) / np.maximum(length, 1e-12)))
    return whiten, weights, residuals * weights[:, None]


def slowest_pole(samples: int) -> float:
    return 1 - min(8 / samples, 0.02)


def misfit(model: Predictor, signals: Array, valid: NDArray[np.bool_]) -> float:
    # A predictor that never forgets its first state would use that state to fit the log's own drift.
    if not spectral_radius(model.F) < slowest_pole(len(signals)):
        return np.inf
    return log_volume(tamed(model.residuals(signals)[valid])[2])
