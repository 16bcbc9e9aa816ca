"""The controller that a model describes, in the form in which a simulation runs it.

While a command is limited, or recovery steers, the controller's state follows the applied command less the
watermark (Hanus's conditioning). A missing or absurd reading gives way to that sensor's last good one. If
an actuator has feedthrough, a controller with a direct term acts one sample late.
"""

from dataclasses import dataclass, replace

import numpy as np

from loopmark.arrays import Array, impulse_response, lyapunov, spectral_radius
from loopmark.design.compiled import CompiledDesign
from loopmark.design.cost import behind_filter
from loopmark.design.effect import own_loop
from loopmark.model.model import Plant
from loopmark.model.riccati import stabilising_gain

# A fitted controller may have an idle integrator, whose pole lies on the unit circle or just outside it.
_MARGINAL = 1.001
_REGULARISER = 1e-9  # of a command's variance, so that the gain exists without a direct term too


@dataclass(frozen=True, eq=False)
class LinearController:
    """command = C ξ + D z and ξ⁺ = A ξ + B z + M (limited command - command), with z = y - set-point.

    The command is about the operating point, and has no watermark. D is 0 if the plant has feedthrough.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    M: Array

    def one_sample_late(self) -> "LinearController":
        """The same on the last sample's z, which joins the state."""
        n, m = self.B.shape
        return LinearController(
            A=np.pad(np.hstack([self.A, self.B]), ((0, m), (0, 0))),
            B=np.eye(n + m, m, k=-n),
            C=np.hstack([self.C, self.D]),
            D=np.zeros_like(self.D),
            M=np.pad(self.M, ((0, m), (0, 0))),
        )

    def around(self, plant: Plant) -> "LinearController":
        """No sampled controller can answer a reading that depends on that very answer."""
        return self.one_sample_late() if self.D.any() and plant.D[:, plant.actuators].any() else self

    def loop_radius(self, plant: Plant, gain: Array | float = 1.0, scale: Array | float = 1.0) -> float:
        """The loop's spectral radius, with the actuators scaled by `gain` and the sensors by `scale`."""
        n = plant.physical_states
        x, state = np.split(np.eye(n + len(self.A)), [n])
        y = scale * plant.C[:, :n] @ x
        u = self.C @ state + self.D @ y
        y = y + scale * plant.D * gain @ u
        return spectral_radius(
            np.vstack([plant.A[:n, :n] @ x + (plant.B * gain)[:n] @ u, self.A @ state + self.B @ y])
        )


def linear_controller(design: CompiledDesign, true: Plant) -> LinearController | None:
    """`None` unless the model describes a controller that stabilises it."""
    matrix = design.model.own_controller
    if matrix is None or design.effect is None:
        return None
    n = len(matrix) - len(design.inputs)
    (A, B), (C, D) = (np.split(rows, [n], axis=1) for rows in np.split(matrix, [n]))
    noise = np.sqrt(np.diag(design.residual_covariance))  # so that the sensors' units do not matter
    controller = LinearController(A, B, C, D, anti_windup_gain(A, B * noise, C, D * noise))
    if controller.around(design.plant).loop_radius(design.plant) > _MARGINAL:
        return None
    return controller.around(
        replace(true, inputs=design.inputs, measured_inputs=design.plant.measured_inputs)
    )


def own_cost_increase(design: CompiledDesign) -> float:
    """The share that the watermark adds to E[xᵀ Q x + uᵀ R u] under the model's own controller."""
    model, plant, ((m, q), n) = design.model, design.plant, (design.plant.D.shape, len(design.plant.A))
    loop = own_loop(model)
    assert loop is not None
    A, B, C, D = loop
    C, D = C[m:], D[m:]

    def cost(A: Array, B: Array, C: Array, D: Array, sources: Array) -> float:
        X = lyapunov(A, B @ sources @ B.T)
        return float(np.sum(model.Q * X[:n, :n]) + np.sum(model.R * (C @ X @ C.T + D @ sources @ D.T)))

    wide, entry, foretold = behind_filter(A, B[:, :q], design.watermark)
    added = cost(
        wide,
        entry,
        np.hstack([C, D[:, :q] @ foretold]),
        D[:, :q],
        design.watermark.mean_power * design.watermark.drive,
    )
    base = cost(A, B[:, q:], C, D[:, q:], plant.noise)
    return added / base if base > 0 else float("inf")


def anti_windup_gain(A: Array, B: Array, C: Array, D: Array) -> Array:
    """M of the conditioning technique: the state moves as if the errors had asked for the limited command.

    That is Hanus's B D⁻¹ where D has an inverse and the controller's zeros are stable. In general it is the
    Kalman gain that estimates the state from the commands when the errors are white noise. So A - M C, which
    moves the state while the actuators are at their limits, is stable too.
    """
    variances = np.sum(impulse_response(A, B, C, D, len(A) + 1) ** 2, axis=(0, 2))
    M, used = np.zeros(C.T.shape), variances > 0
    C, D = C[used], D[used]
    V = D @ D.T + _REGULARISER * np.diag(variances[used])
    for radius in (1.0, _MARGINAL) if used.any() else ():
        if found := stabilising_gain(A / radius, C, B @ B.T / radius**2, V, B @ D.T / radius):
            M[:, used] = radius * found.L
            break
    return M
