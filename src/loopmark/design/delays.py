"""The mean samples until a forgery of one sensor alone is caught, as a design predicts them.

A twin lacks only the watermark. A replay brings an old one, and it parts the plant from what the controller
believes. The commands then wander, which the tests see as more noise, and they bet less.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from loopmark.arrays import Array, impulse_response
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.echo.hypotheses import Hypothesis, correlations
from loopmark.detection.evidence.findings import SURE
from loopmark.detection.evidence.life.test import LifeTest
from loopmark.detection.evidence.response.absence import time_to_lose
from loopmark.model.riccati import Predictor
from loopmark.watermark.shape import loud_share
from loopmark.workers import design_each

_LONGEST = 8192  # samples of a replay that are looked at


def twin_delays(detector: Detector) -> list[float]:
    bank = detector.bank
    return [
        min(
            (
                _delay(detector, each, i, each.information)
                for each in detector.echo.hypotheses
                if bank.channels[each.channel].sensors == (i,)
            ),
            default=math.inf,
        )
        for i in range(len(bank.plant.C))
    ]


def replay_delays(detector: Detector, controller: Array, kalman: Predictor, passed: Array) -> Array:
    """[sensor, share], where the actuators pass each of those shares of today's watermark.

    `controller` is [A B; C D], from the outputs and the watermark to the commands.
    """
    life, watermark, twins = detector.life, detector.bank.watermark, twin_delays(detector)

    def predict(sensor: int) -> Array:
        assert life
        if not math.isfinite(twins[sensor]):
            return np.full(len(passed), math.inf)
        twin, channels = twins[sensor], sorted({0, detector.bank.channel_of(sensor)})
        hypotheses = [each for each in detector.echo.hypotheses if each.channel in channels]
        longest = max(each.horizon for each in hypotheses)
        span, parted = int(min(2 * twin + 4 * longest, _LONGEST)), {}
        least = 4 * longest + watermark.memory
        for c, pulses in zip(
            channels, _parting(detector, controller, kalman, sensor, channels, span, least), strict=True
        ):
            echo, noise = np.split(pulses, [len(watermark.root)], axis=2)
            parted[c] = watermark.boost * watermark.filtered(echo) @ watermark.root, noise
        limit = life.limit(sensor)
        soonest = np.full(len(passed), min(limit, max(limit - life.usual_age(sensor), twin)), float)
        if life.model.max_unverified == "auto" and sensor in life.guesses and not life.is_quick(sensor):
            losing = time_to_lose(life.guess_at(sensor, 1.0), life.model.false_alarm_interval, SURE)
            soonest = np.minimum(soonest, losing / passed**2)
        for hypothesis in hypotheses:
            for k, gain in enumerate(_gains(life, hypothesis, *parted[hypothesis.channel], passed)):
                if gain > 0:
                    soonest[k] = min(soonest[k], _delay(detector, hypothesis, sensor, gain))
        return soonest

    size = len(kalman.L) + sum(detector.bank.plant.D.shape)
    return np.array(design_each("Predicting replays", predict, range(len(twins)), size))


def _delay(detector: Detector, hypothesis: Hypothesis, sensor: int, gain: float) -> float:
    """`gain` is the bets' at the loudest. A sensor that starts no challenge has only those of the others."""
    life, watermark = detector.life, detector.bank.watermark
    assert life

    def confirmed(gain: float, level: float) -> float:
        guess = life.guess_at(sensor, level) if hypothesis.fragile and sensor in life.guesses else None
        return max(
            hypothesis.delay_at(gain), time_to_lose(guess, life.model.false_alarm_interval) if guess else 0.0
        )

    if not detector.challenge:
        return confirmed(gain, 1.0)
    quiet = hypothesis.information_at(1 / watermark.boost) / max(hypothesis.information, 1e-300)
    unasked = confirmed(gain * (quiet + loud_share(watermark.boost) * (1 - quiet)), 1.0)
    return min(unasked, (1 - quiet) * detector.challenge.wait(sensor) + confirmed(gain, watermark.boost))


def _parting(
    detector: Detector,
    controller: Array,
    kalman: Predictor,
    sensor: int,
    channels: list[int],
    span: int,
    least: int,
) -> list[Array]:
    """How each channel's residual parts from the recorded one, after a pulse of e or of the plant's noise.

    That is for `span` samples, or for `least` after it has died away.
    """
    plant, noise = detector.bank.plant, np.linalg.cholesky(kalman.residual_covariance)
    (m, q), watching = plant.D.shape, [detector.bank.channels[c] for c in channels]
    systems, honest = [each.response() for each in watching], np.diag(np.arange(m) != sensor)
    sizes = [len(plant.A), len(controller) - q, sum(len(each.A) for each in watching), q, m]
    x, own, estimates, e, surprise = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    feedback = controller[-q:, len(own) : len(own) + m] @ honest
    unfed = plant.C @ x + noise @ surprise
    u = np.linalg.pinv(np.eye(q) - feedback @ plant.D) @ (
        controller[-q:, : len(own)] @ own + feedback @ unfed + e
    )
    y = honest @ (unfed + plant.D @ u)
    seen = [np.vstack([u, y[list(each.sensors)]]) for each in watching]
    A, B, C, D = (block_diag(*each) for each in zip(*systems, strict=True))
    moved = np.vstack(
        [
            plant.A @ x + plant.B @ u + kalman.L @ noise @ surprise,
            controller[:-q] @ np.vstack([own, y, e]),
            A @ estimates + B @ np.vstack(seen),
        ]
    )
    shown, states = C @ estimates + D @ np.vstack(seen), len(moved)
    with np.errstate(all="ignore"):
        pulses = impulse_response(
            moved[:, :states], moved[:, states:], shown[:, :states], shown[:, states:], span, fades=True
        )
    span = span if np.abs(pulses[-1]).max() > 1e-20 else min(span, len(pulses) + least)
    pulses = np.pad(np.nan_to_num(pulses).clip(-1e9, 1e9), ((0, span - len(pulses)), (0, 0), (0, 0)))
    return np.split(pulses, [m], axis=1)[: len(channels)]


def _gains(life: LifeTest, hypothesis: Hypothesis, echo: Array, noise: Array, passed: Array) -> Array:
    """The mean log of a sample's bets. Today's watermark and noise count, and so do the recording's."""
    filters, horizon = [each.on_residual for each in hypothesis.directions], hypothesis.horizon
    offsets, at = np.arange(horizon + 1 - len(echo), horizon + 1), len(echo) - 1 - horizon
    found = (correlations(each, filters, horizon + 1 - len(filters[0]), offsets) for each in (echo, noise))
    model, old, gains = life.model, life.bank.watermark.recorded_power, np.zeros(len(passed))
    for direction, heard, wander in zip(hypothesis.directions, *found, strict=True):
        now, past = passed[:, None, None] * heard, direction.on_watermark
        now[:, max(at - len(past), 0) : at] += past[max(len(past) - at, 0) :]
        others = np.sum(direction.on_residual**2) + old * np.sum(heard**2) + 2 * np.sum(wander**2)
        energy, sharpness = np.sum(now**2, axis=(1, 2)) + others, direction.precision - 1
        stake = np.minimum(hypothesis.forgery.margin * direction.energy / energy, 1.0)
        cost = sharpness + stake * energy / (1 + stake * sharpness)
        won = (1 - model.gain_tolerance) * passed * float(heard[at] @ direction.axis)
        gains += stake * (won - cost / 2) + np.log1p(stake * sharpness) / 2
    return gains
