"""The estimator of the loads, and how far its estimates can stray while the sensors are honest.

A quick Kalman predictor follows each load, and each estimate is then smoothed. Where the sensors outnumber
the loads, offsets of some sensors make up the number, each with a range of zero width. So every way in which
the readings can lastingly disagree with the commands, or with each other, moves some estimate.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, qr, solve_triangular
from scipy.special import ndtri

from loopmark.arrays import Array, impulse_response, lyapunov, spectral_radius
from loopmark.detection.residuals.channel import Channel, whole_channel
from loopmark.errors import LoopmarkError
from loopmark.model.loads import without_loads
from loopmark.model.model import Model, Plant
from loopmark.model.riccati import Predictor, kalman

USUAL = 3.0  # standard deviations of noise that count as usual for an estimate
RAMP = 0.15  # of a sensor's noise in each sample: the steepest error for which `max_error` is stated
_MEMORIES = 2.0 ** np.arange(2, 11)  # samples, that the smoothing may have
# The predictor expects a load to move by this share of its range in a sample, and follows an offset of any
# size at about twice this rate. It is quick, so that the step of one load hardly moves the others' estimates.
_AGILITY = 1 / 16
_HIDDEN = 1e-4  # an offset that leaves less than this share of itself in the residual cannot be followed
_PATIENCE = 2000  # samples of memory that are as bad as twice the error


@dataclass(frozen=True, eq=False)
class Estimator:
    """Each array has a row for each estimate: the model's loads, and then the sensors' offsets.

    In the long run, estimate = `readings` y + `slopes` (the rise of y in a sample) + `commands` u.
    """

    channel: Channel
    readout: Array  # from the channel's state
    memory: Array
    pace_after_gap: Array  # in place of 1 / memory: slow enough for values whose noises are independent
    low: Array
    high: Array
    overshoot: Array  # the most by which loads that move within their ranges take an estimate past its own
    spread: Array  # the standard deviation that noise gives it
    sigmas: float  # of those that raise the alarm
    readings: Array
    slopes: Array
    commands: Array
    moved: Array  # whether the load moves each reading
    noise: Array  # of each sensor

    @property
    def usual_margin(self) -> Array:
        return self.overshoot + USUAL * self.spread

    @property
    def alarm_margin(self) -> Array:
        return self.overshoot + self.sigmas * self.spread

    @property
    def heard(self) -> Array:
        """Whether each sensor counts in each estimate: it has a twentieth of the greatest weight."""
        weights = (np.abs(self.readings) + np.abs(self.slopes) / _PATIENCE) * self.noise
        return weights > weights.max(axis=1, keepdims=True) / 20


def steady_gains(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """G(1) and G′(1) of a stable system. Under a ramp u, its output tends to G(1) u + G′(1) (u's slope)."""
    settled = np.linalg.solve(np.eye(len(A)) - A, B)
    return C @ settled + D, -C @ np.linalg.solve(np.eye(len(A)) - A, settled)


def design_estimator(model: Model) -> Estimator:
    bare, E, F = without_loads(model.plant)
    E, F, least, noise = _with_offsets(bare, E, F)
    count, q, loads = F.shape[1], len(bare.inputs), model.plant.loads
    low, high = np.pad([(each.low, each.high) for each in loads], ((0, count - len(loads)), (0, 0))).T
    still = _followed(bare, E, F)
    quick = replace(still, process=block_diag(bare.process, np.diag(_agility(high - low, least))))
    predictor = _predictor(quick)
    channel, scale = whole_channel(quick, predictor)
    readout = np.eye(len(scale))[-count:] / scale
    closed, drive, _, _ = channel.response()
    level, slopes = steady_gains(closed, drive, readout @ closed, readout @ drive)
    readings = level[:, q:]

    quickest, spreads = np.split(_spreads(still, predictor, scale, closed, readout), [1])
    overshoots = _overshoots(closed, readout, scale, (high - low) / 2)
    readings[np.abs(readings) * noise < 1e-7 * spreads[0][:, None]] = 0.0  # round-off, as on an integrator
    # The alarm has a tenth of the false-alarm budget, over both ends of every range.
    sigmas = max(-float(ndtri(0.05 / (model.false_alarm_interval * count))), USUAL + 1)
    widths = high - low + 2 * overshoots + (sigmas + USUAL) * spreads
    best = _best_memories(widths, readings * noise, slopes[:, q:] * noise)
    rows, memory = np.arange(count), _MEMORIES[best]
    single = np.maximum(
        2 * quickest[0] ** 2, np.sum((readings * noise) ** 2, axis=1)
    )  # variance, after a gap
    effects = np.abs(impulse_response(bare.A, E, bare.C, F, len(bare.A) + 32)).max(axis=0).T / noise
    return Estimator(
        channel=channel,
        readout=readout,
        memory=memory,
        pace_after_gap=np.minimum(1 / memory, 2 * spreads[best, rows] ** 2 / single),
        low=low,
        high=high,
        overshoot=overshoots[best, rows],
        spread=spreads[best, rows],
        sigmas=sigmas,
        readings=readings,
        slopes=slopes[:, q:] - readings * (memory[:, None] - 1),
        commands=level[:, :q],
        moved=effects > effects.max(axis=1, keepdims=True) / 20,
        noise=noise,
    )


def _agility(widths: Array, least: Array) -> Array:
    return _AGILITY**2 * np.maximum(widths, 2 * least) ** 2


def _predictor(plant: Plant) -> Predictor:
    found = kalman(plant.A, plant.C, plant.process, plant.measurement, plant.cross)
    if found is None:
        raise LoopmarkError(
            "The loads cannot be told apart: no stable predictor follows them all. Check that each range is "
            "in its load's own units, and that no two loads move the sensors alike."
        )
    return found


def _with_offsets(bare: Plant, E: Array, F: Array) -> tuple[Array, Array, Array, Array]:
    """E and F with the sensors' offsets, the size of each load that shows as much as noise, and the noise."""
    predictor, loads = _predictor(bare), F.shape[1]
    noise, L = np.sqrt(np.diag(predictor.residual_covariance)), predictor.L
    E, F = np.pad(E, ((0, 0), (0, len(noise)))), np.hstack([F, np.diag(noise)])
    lasting = steady_gains(bare.A - L @ bare.C, E - L @ F, bare.C, F)[0]
    lasting = solve_triangular(np.linalg.cholesky(predictor.residual_covariance), lasting, lower=True)
    unexplained = np.linalg.qr(lasting[:, :loads], mode="complete")[0][:, loads:].T @ lasting[:, loads:]
    chosen = list(range(loads))
    if unexplained.size:
        # Of two sensors that are alike, the later one has the offset.
        upper, order = qr(unexplained * (1 + 1e-6 * np.arange(len(noise))), mode="r", pivoting=True)
        chosen += sorted(loads + order[: np.sum(np.abs(np.diag(upper)) > _HIDDEN)])
    units = np.append(np.ones(loads), noise)[chosen]
    sizes = np.linalg.norm(lasting[:, chosen], axis=0)
    least = np.linalg.norm(np.linalg.pinv(lasting[:, chosen] / sizes), axis=1) / sizes
    return E[:, chosen] / units, F[:, chosen] / units, least * units, noise


def _followed(bare: Plant, E: Array, F: Array) -> Plant:
    """With a constant state for each load."""
    count = F.shape[1]
    return replace(
        bare,
        A=np.block([[bare.A, E], [np.zeros(E.T.shape), np.eye(count)]]),
        B=np.pad(bare.B, ((0, count), (0, 0))),
        C=np.hstack([bare.C, F]),
        process=np.pad(bare.process, (0, count)),
        cross=np.pad(bare.cross, ((0, count), (0, 0))),
    )


def _spreads(still: Plant, predictor: Predictor, scale: Array, closed: Array, readout: Array) -> Array:
    """[memory, estimate], after a row for no smoothing.

    Smoothing by s ← b s + (1 - b) x has the variance (1 - b) / (1 + b) Σ b^|k| c_k.
    """
    entry = scale[:, None] * np.hstack([np.eye(len(scale)), -predictor.L])
    shown = lyapunov(closed, entry @ still.noise @ entry.T) @ readout.T
    spreads = []
    for kept in 1 - 1 / np.append(1.0, _MEMORIES):
        summed = 2 * np.linalg.solve(np.eye(len(closed)) - kept * closed, shown) - shown
        spreads.append(np.sqrt((1 - kept) / (1 + kept) * np.abs(np.sum(readout * summed.T, axis=1))))
    return np.array(spreads)


def _overshoots(closed: Array, readout: Array, scale: Array, halves: Array) -> Array:
    """[memory, estimate], from the sum of the sizes of each pulse response."""
    count, moving = len(readout), np.flatnonzero(halves)
    settling = 12 / (1 - spectral_radius(closed)) + len(closed)
    length = 1 << math.ceil(math.log2(min(settling, 2**16, max(2**22 / count**2, 1024)) + 12 * _MEMORIES[-1]))
    steps, whole = np.diag(scale)[:, -count:][:, moving], np.eye(count)[:, moving]
    overshoots = np.zeros((len(_MEMORIES), count))
    lag = np.exp(-2j * np.pi * np.fft.rfftfreq(length))[:, None]
    for k, j in enumerate(moving):
        # A step of the load is an error of the predictor, which dies away.
        errors = impulse_response(closed, steps[:, [k]], readout, whole[:, [k]], length, fades=True)[:, :, 0]
        spectrum = np.fft.rfft(-np.diff(errors, axis=0, append=0.0), length, axis=0)
        for row, memory in zip(overshoots, _MEMORIES, strict=True):
            pulses = np.fft.irfft(spectrum / (memory - (memory - 1) * lag), axis=0)
            row += halves[j] * (np.abs(pulses).sum(axis=0) - whole[:, k])
    return overshoots.clip(min=0)


def _best_memories(widths: Array, readings: Array, slopes: Array) -> NDArray[np.intp]:
    """A long memory narrows the margins, and a short one gives a ramp less time."""
    lead = np.abs(readings).argmax(axis=1)[:, None]
    gain, slope = (np.take_along_axis(each, lead, axis=1)[:, 0] for each in (readings, slopes))
    behind = (np.abs(gain) * (_MEMORIES[:, None] - 1) - np.sign(gain) * slope).clip(min=0)
    return np.argmin((widths + RAMP * behind) * (1 + _MEMORIES[:, None] / _PATIENCE), axis=0)
