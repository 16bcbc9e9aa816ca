"""How far a forger of one sensor could drive each true output before the alarm is certain.

Any forger is held back only by the actuators' limits. One who also avoids `anomaly` must keep each of the
sensor's gauges z under the CUSUM for a shift a: over any I samples in a row, Σ z ≤ h / a + a I / 2. Cutting
an output's pulse response g into level sets gives

    Σ g z ≤ a ‖g‖₁ / 2 + (h / a) · (the sum of the rises of |g|, from 0 at each change of sign).
"""

from collections.abc import Iterator

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.compiled import CompiledDesign
from loopmark.design.cost import behind_filter
from loopmark.design.recovery.uncertainty import SIGMAS
from loopmark.detection.evidence.life.test import USEFUL
from loopmark.detection.evidence.noise.test import ALTERNATIVES, NoiseTest
from loopmark.detection.residuals.channel import Channel

_STRIDE = 256


def beyond_belief(design: CompiledDesign) -> Array:
    """For each output, the distance at which a number has no digits left for its noise."""
    return 1e15 * np.sqrt(np.diag(design.residual_covariance))


def reach(design: CompiledDesign, sensor: int) -> tuple[Array, Array]:
    """For any forger, and for a quiet one. Both count the noise that goes unchecked meanwhile."""
    plant, limit = design.plant, design.life.limit(sensor)
    if not limit <= USEFUL:
        return np.full(len(plant.C), np.inf), np.full(len(plant.C), np.inf)
    channels = [each for each in design.channels if sensor in each.sensors]
    with np.errstate(all="ignore"):
        most = _within_actuators(design, int(limit))
        quiet = np.fmin.reduce([_quiet(design, each, sensor, int(limit)) for each in channels])
    most = np.where(quiet == 0, 0.0, np.where(np.isnan(most), np.inf, most))
    quiet = most if plant.loads else np.fmin(quiet, most)  # a move that looks like a load is no anomaly
    if design.model.rehearsed:  # the plant truly runs away, and no figure is better than such a one
        most, quiet = (np.where(each > beyond_belief(design), np.inf, each) for each in (most, quiet))
    return most, quiet


def _within_actuators(design: CompiledDesign, samples: int) -> Array:
    plant = design.plant
    rises, falls = np.zeros(plant.D.shape), np.zeros(plant.D.shape)
    for pulses in _pulses(plant.A, plant.B, plant.C, plant.D, samples):
        rises, falls = rises + pulses.clip(min=0).sum(axis=0), falls - pulses.clip(max=0).sum(axis=0)
    up, down = plant.input_max - plant.input_offset, plant.input_offset - plant.input_min

    def pushed(first: Array, second: Array) -> Array:
        return (np.where(rises, rises * first, 0.0) + np.where(falls, falls * second, 0.0))[
            :, plant.actuators
        ]

    noise = _spread(plant.A, factor(plant.process), plant.C, samples, design.fallback.floor)
    return np.maximum(pushed(up, down).sum(axis=1), pushed(down, up).sum(axis=1)) + SIGMAS * noise


def _quiet(design: CompiledDesign, channel: Channel, sensor: int, samples: int) -> Array:
    """z is the channel's residual in the direction that a fault in this sensor takes."""
    plant, controller, root = design.plant, design.controller(stand_in=True), design.channels[0].root
    (m, q), forged = plant.D.shape, channel.sensors.index(sensor)
    sizes = [len(plant.A), len(controller) - q, len(channel.A), q, m, 1]
    x, own, told, e, surprise, z = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    unfed = plant.C @ x + root @ surprise
    residuals, white = unfed[list(channel.sensors)] - channel.C @ told, np.linalg.inv(channel.root)
    weights = white[:, forged] @ white
    change = (z[0] * np.sqrt(weights[forged]) - weights @ residuals) / weights[forged]
    unfed[sensor], residuals[forged] = unfed[sensor] + change, residuals[forged] + change
    feedback = controller[-q:, len(own) : len(own) + m]
    u = np.linalg.pinv(np.eye(q) - feedback @ plant.D) @ (
        controller[-q:, : len(own)] @ own + feedback @ unfed + e
    )
    moved = np.vstack(
        [
            plant.A @ x + plant.B @ u + design.kalman.L @ root @ surprise,
            controller[:-q] @ np.vstack([own, unfed + plant.D @ u, e]),
            channel.A @ told + channel.B @ u + channel.gain @ white @ residuals,
        ]
    )
    n, true = len(moved), plant.C @ x + plant.D @ u
    A, B, C = moved[:, :n], moved[:, n:], true[:, :n]
    g = np.concatenate(list(_pulses(A, B[:, -1:], C, true[:, -1:], samples)))[:, :, 0]
    rises = sum(np.diff(part.clip(min=0), axis=0, prepend=0.0).clip(min=0).sum(axis=0) for part in (g, -g))
    test = design.detector().tests[-1]
    assert isinstance(test, NoiseTest)
    driven = np.min(
        [a * np.abs(g).sum(axis=0) / 2 + test.threshold / a * rises for a, _ in ALTERNATIVES if a > 0], axis=0
    )
    wide, entry, _ = behind_filter(A, B[:, :q], design.watermark)
    extra = len(wide) - n
    sources = np.hstack(
        [design.watermark.boost * entry @ design.watermark.root, np.pad(B[:, q:-1], ((0, extra), (0, 0)))]
    )
    noise = _spread(wide, sources, np.pad(C, ((0, 0), (0, extra))), samples, design.fallback.floor)
    return np.where(driven < 1e-6 * np.linalg.norm(root, axis=1), 0.0, driven + SIGMAS * noise)


def _pulses(A: Array, B: Array, C: Array, D: Array, samples: int) -> Iterator[Array]:
    """The pulse response, a stretch at a time. It ends early once it has died away."""
    yield D[None]
    near, leap, first = B[None], A, np.abs(C).max()
    while len(near) < min(samples, _STRIDE):
        near = np.concatenate([near, np.tensordot(near, leap, (1, 1)).swapaxes(1, 2)])
        leap = _squared(leap)
    for done in range(1, samples, len(near)):
        yield C @ near[: samples - done]
        C = C @ leap
        if np.abs(C).max() < 1e-30 * first:
            return


def _spread(A: Array, B: Array, C: Array, samples: int, floor: Array) -> Array:
    """Of the outputs, after so many samples of unit white noise.

    The noise of 2ᵏ samples is B Bᵀ, and C looks on past the stretches that have been counted.
    """
    variance = floor
    while samples and C.any():
        if samples & 1:
            variance, C = variance + np.sum((C @ B) ** 2, axis=1), C @ A
        if samples := samples >> 1:
            B, A = np.hstack([B, A @ B]), _squared(A)
            B = np.transpose(np.linalg.qr(B.T, mode="r")) if B.shape[1] > len(B) else B
    return np.sqrt(variance)


def _squared(A: Array) -> Array:
    """Without the entries that would soon be subnormal, and slow."""
    A = A @ A
    return np.where(np.abs(A) < 1e-100, 0.0, A)
