"""The mean samples until a forgery of one sensor alone is caught, as a design predicts them.

A twin lacks only the watermark. A replay brings an old one, and it parts the plant from what the controller
believes. The commands then wander, which the tests see as more noise, and they bet less.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from loopmark.arrays import Array, impulse_response
from loopmark.detection.detector import Detector
from loopmark.detection.life.bets import time_to_lose
from loopmark.detection.spoofed.hypotheses import Direction, Hypothesis, correlate
from loopmark.detection.spoofed.test import SpoofedTest
from loopmark.model.model import Model
from loopmark.model.riccati import Predictor

_LONGEST = 8192  # samples of a replay that are looked at


def twin_delays(detector: Detector) -> list[float]:
    bank = detector.bank
    return [
        min(
            (
                _confirmed(detector, each, i, each.delay)
                for each in _hypotheses(detector)
                if bank.channels[each.channel].sensors == (i,)
            ),
            default=math.inf,
        )
        for i in range(len(bank.plant.C))
    ]


def replay_delays(detector: Detector, controller: Array, kalman: Predictor, passed: float) -> list[float]:
    """`controller` is [A B; C D], from the outputs and the watermark to the commands.

    The actuators pass that share of today's watermark.
    """
    life, watermark = detector.life, detector.bank.watermark
    assert life
    delays = twin_delays(detector)
    for sensor, twin in enumerate(delays):
        if twin == math.inf:
            continue
        channels = sorted({0, detector.bank.channel_of(sensor)})
        hypotheses = [each for each in _hypotheses(detector) if each.channel in channels]
        span = int(min(2 * twin + 4 * max(each.horizon for each in hypotheses), _LONGEST))
        parted = {}
        for c, pulses in zip(
            channels, _parting(detector, controller, kalman, sensor, channels, span), strict=True
        ):
            echo, noise = np.split(pulses, [len(watermark.root)], axis=2)
            parted[c] = watermark.filtered(echo) @ watermark.root, noise
        soonest = min(life.limit(sensor), max(life.limit(sensor) - life.usual_age(sensor), twin))
        if life.model.max_unverified == "auto" and (guess := life.guesses.get(sensor)):
            soonest = min(
                soonest, time_to_lose(guess, life.model.false_alarm_interval, sure=True) / passed**2
            )
        for hypothesis in hypotheses:
            echo, noise = parted[hypothesis.channel]
            gain = sum(
                _gain(life.model, hypothesis, each, echo, noise, passed) for each in hypothesis.directions
            )
            if gain > 0:
                soonest = min(soonest, _confirmed(detector, hypothesis, sensor, hypothesis.delay_at(gain)))
        delays[sensor] = soonest
    return delays


def _hypotheses(detector: Detector) -> tuple[Hypothesis, ...]:
    test = detector.tests[0]
    assert isinstance(test, SpoofedTest)
    return test.hypotheses


def _confirmed(detector: Detector, hypothesis: Hypothesis, sensor: int, delay: float) -> float:
    assert detector.life
    guess = detector.life.guesses.get(sensor) if hypothesis.fragile else None
    return max(delay, time_to_lose(guess, detector.life.model.false_alarm_interval) if guess else 0.0)


def _parting(
    detector: Detector, controller: Array, kalman: Predictor, sensor: int, channels: list[int], span: int
) -> list[Array]:
    """How each channel's residual parts from the recorded one, after a pulse of e or of the plant's noise."""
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
            moved[:, :states], moved[:, states:], shown[:, :states], shown[:, states:], span
        )
    pulses = np.pad(np.nan_to_num(pulses).clip(-1e9, 1e9), ((0, span - len(pulses)), (0, 0), (0, 0)))
    return np.split(pulses, [m], axis=1)[: len(channels)]


def _gain(
    model: Model, hypothesis: Hypothesis, direction: Direction, echo: Array, noise: Array, passed: float
) -> float:
    """The mean log of one bet. Today's watermark and noise count, and so do the recording's."""
    h, horizon = direction.on_residual, hypothesis.horizon
    first = horizon + 1 - len(h)
    offsets = np.arange(horizon + 1 - len(echo), horizon + 1)
    heard, wander = (correlate(each, h, first, offsets) for each in (echo, noise))
    now, at, past = passed * heard, len(echo) - 1 - horizon, direction.on_watermark
    now[max(at - len(past), 0) : at] += past[max(len(past) - at, 0) :]
    energy = float(np.sum(h**2) + np.sum(now**2) + np.sum(heard**2) + 2 * np.sum(wander**2))
    stake, sharpness = (
        min(hypothesis.forgery.margin * direction.energy / energy, 1.0),
        direction.precision - 1,
    )
    cost = sharpness + stake * energy / (1 + stake * sharpness)
    won = (1 - model.gain_tolerance) * passed * float(heard[at] @ direction.axis)
    return stake * (won - cost / 2) + math.log1p(stake * sharpness) / 2
