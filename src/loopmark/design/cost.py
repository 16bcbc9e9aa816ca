"""The closed loop's stationary covariances, and what the watermark adds to its LQG cost."""

from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array, impulse_response, lyapunov
from loopmark.model.model import Model
from loopmark.watermark.shape import Watermark


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """s⁺ = A s + B e + from_noise [w; z], for s = [x; δ] with δ = x̂ - x.

    A disturbance that never dies away has no stationary variance. Its estimate is treated as part of
    the operating point, so only the error in that estimate counts.
    """

    model: Model
    A: Array
    B: Array
    from_noise: Array
    to_input: Array

    @property
    def noise(self) -> Array:
        return self.from_noise @ self.model.plant.noise @ self.from_noise.T

    def covariance(self, watermark: Watermark) -> Array:
        """The paper's Σ_X."""
        A, B, _ = behind_filter(self.A, self.B, watermark)
        noise = np.pad(self.noise, (0, len(A) - len(self.A)))
        return lyapunov(A, noise + B @ watermark.drive @ B.T)[: len(self.A), : len(self.A)]

    def _weight(self, to_input: Array) -> Array:
        """On any state that begins with x, and gives the command by `to_input`."""
        Q = self.model.Q
        return np.pad(Q, (0, to_input.shape[1] - len(Q))) + to_input.T @ self.model.R @ to_input

    def base_cost(self) -> float:
        """E[xᵀ Q x + uᵀ R u] without a watermark."""
        return float(np.sum(self._weight(self.to_input) * lyapunov(self.A, self.noise)))

    def price(self, watermark: Watermark) -> Array:
        """J such that a watermark with this one's filter adds trace(J drive) to the cost."""
        A, B, foretold = behind_filter(self.A, self.B, watermark)
        weight = self._weight(np.hstack([self.to_input, foretold]))
        return B.T @ lyapunov(A.T, weight) @ B + self.model.R

    def price_by_lag(self, length: int) -> Array:
        """M such that any watermark adds the mean of e(n)ᵀ Σ_k M[k] e(n - k) to the cost."""
        future, R = self.B.T @ lyapunov(self.A.T, self._weight(self.to_input)), self.model.R
        return impulse_response(
            self.A, self.B, 2 * (future @ self.A + R @ self.to_input), future @ self.B + R, length
        )


def behind_filter(A: Array, B: Array, watermark: Watermark) -> tuple[Array, Array, Array]:
    """A and B from ν and not e, with the filter's states last; and what those foretell of e."""
    shift, entry, foretold = watermark.system
    wide = np.block([[A, B @ foretold], [np.zeros((len(shift), len(A))), shift]])
    return wide, np.vstack([B, entry]), foretold


def closed_loop(model: Model, K: Array, L: Array) -> ClosedLoop:
    """An external controller's stand-in is not told the watermark, just as the real one is not."""
    plant, n = model.plant, len(model.plant.A)
    moving = plant.moving
    identity, zero = np.eye(n), np.zeros((n, n))
    # In the coordinates [x̂; δ] the loop is triangular, and lasting estimates can be pinned.
    A = np.block([[moving @ (plant.A - plant.B @ K), -moving @ L @ plant.C], [zero, plant.A - L @ plant.C]])
    B = np.vstack([plant.B, np.zeros_like(plant.B)])
    if model.external:
        B = np.vstack([moving @ L @ plant.D, L @ plant.D - plant.B])
    noise = np.block([[zero, moving @ L], [-identity, L]])
    T, back = (
        np.block([[identity, -identity], [zero, identity]]),
        np.block([[identity, identity], [zero, identity]]),
    )
    return ClosedLoop(model, T @ A @ back, T @ B, T @ noise, -np.hstack([K, K]))
