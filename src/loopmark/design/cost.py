"""The closed loop's stationary covariances, and what the watermark adds to its LQG cost."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from loopmark.arrays import Array, lyapunov
from loopmark.model.model import Model


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """s⁺ = A s + B e + noise, for s = [x; δ] with δ = x̂ - x.

    A disturbance that never dies away has no stationary variance. Its estimate is treated as part of
    the operating point, so only the error in that estimate counts.
    """

    model: Model
    A: Array
    B: Array
    noise: Array
    to_input: Array

    def covariance(self, watermark: Array) -> Array:
        """The paper's Σ_X."""
        return lyapunov(self.A, self.noise + self.B @ watermark @ self.B.T)

    def _weight(self) -> Array:
        return (
            block_diag(self.model.Q, np.zeros_like(self.model.Q))
            + self.to_input.T @ self.model.R @ self.to_input
        )

    def base_cost(self) -> float:
        """E[xᵀ Q x + uᵀ R u] without a watermark."""
        return float(np.sum(self._weight() * lyapunov(self.A, self.noise)))

    def price(self) -> Array:
        """J such that a watermark of covariance Σ adds trace(J Σ) to the cost."""
        return self.B.T @ lyapunov(self.A.T, self._weight()) @ self.B + self.model.R

    def rms(self, watermark: Array) -> tuple[Array, Array]:
        """Of each input and each measured output, about the operating point."""
        plant, covariance = self.model.plant, self.covariance(watermark)
        to_output = np.hstack([plant.C, np.zeros_like(plant.C)]) + plant.D @ self.to_input
        inputs = self.to_input @ covariance @ self.to_input.T + watermark
        outputs = to_output @ covariance @ to_output.T + plant.D @ watermark @ plant.D.T + plant.measurement
        return np.sqrt(np.abs(np.diag(inputs))), np.sqrt(np.abs(np.diag(outputs)))


def closed_loop(model: Model, K: Array, L: Array) -> ClosedLoop:
    """An external controller's stand-in is not told the watermark, just as the real one is not."""
    plant, n = model.plant, len(model.plant.A)
    moving = np.diag([float(i not in plant.persistent) for i in range(n)])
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
    return ClosedLoop(model, T @ A @ back, T @ B, T @ noise @ plant.noise @ noise.T @ T.T, -np.hstack([K, K]))
