"""How wrong a reading can be for long without an alarm. docs/method.md has the derivation.

An offset a on the readings moves some of the tests' statistics by `gains` a, and each has only so much
`room`. With ranges those are the loads' estimates, and without them the means of the noise test's gauges.

The CUSUM for a shift c gains c (x - c / 2) in a sample, so a gauge x cannot keep a mean over c / 2. Under a
ramp that gives x the slope s, the sum reaches its threshold h at n = √(2 h / (c s)) samples after x has
passed c / 2. The room is then c / 2 + s n + 3 / √n, where the last term is for the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array, spectral_radius
from loopmark.design.hidden import INTEGRATOR, hidden_from
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.balance.estimator import RAMP, USUAL, Estimator, steady_gains
from loopmark.detection.evidence.noise.test import ALTERNATIVES, NoiseTest
from loopmark.model.model import Model

SHIFTS = np.array([mean for mean, _ in ALTERNATIVES if mean > 0])
_NEARLY = 1e-2  # from 1, for a pole that the log cannot tell from an integrator
_ROUND_OFF = 1e-7  # of a gauge's noise, for an offset as large as the sensor's


@dataclass(frozen=True, eq=False)
class Statistics:
    """An offset a that changes slowly moves them by `gains` a + `slopes` (the rise of a in a sample)."""

    gains: Array  # [statistic, sensor]
    slopes: Array
    noise: Array  # of each sensor
    room: Array  # [statistic, sensor]: how far it can go with no alarm, under a ramp on that sensor
    lasting_room: Array  # and for ever
    climb: Array  # [statistic, sensor]: the samples that it takes to notice
    sure: Array  # the share of each gain that can be relied on


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """For each sensor. Infinity means that nothing bounds it."""

    alone: Array  # while the other sensors are honest
    together: Array  # while only the trusted ones are
    rate: Array  # the most by which an error that has no bound can grow in a sample
    time: Array  # roughly, the samples for which a sudden error can be larger than `alone`
    usual_commands: Array | None  # with ranges, it holds while each command is this near its operating point
    growth: Array | None  # [sensor, input]: what each unit beyond that adds
    unsure: Any  # whether it lacks a bound because the model's steady gains are in doubt
    runaway: Any  # or because its forger can hide an unstable or undamped motion
    too_wide: Any


def statistics(
    model: Model, detector: Detector, ranges: Array | None = None, effects: Any = 0.0
) -> Statistics:
    if detector.balance:
        return _of_balance(model, detector.balance.estimator, ranges, effects)
    test = detector.tests[-1]
    assert isinstance(test, NoiseTest)
    return _of_residuals(model, test)


def error_bound(
    model: Model, detector: Detector, ranges: Array | None = None, effects: Any = 0.0
) -> ErrorBound:
    """A running loop gives its own `ranges`, and the `effects` that its commands have on the estimates."""
    found = statistics(model, detector, ranges, effects)
    gains, slopes = np.abs(found.gains) * found.sure, np.abs(found.slopes)
    behind = (-np.sign(found.gains) * found.slopes).clip(min=0)
    room = found.room + RAMP * found.noise * behind
    with np.errstate(divide="ignore"):
        each, rates = room / gains, found.lasting_room[:, None] / slopes
    best, sensors = each.argmin(axis=0), np.arange(len(found.noise))
    hidden, jointly = hidden_from(model)
    unsure = np.isinf(each).all(axis=0) & found.gains.any(axis=0)
    # A fit puts an integrator's pole on either side of 1. Only a true one leaves no steady gain at all.
    near = np.select([unsure, found.gains.any(axis=0)], [_NEARLY, 0.0], INTEGRATOR)
    runaway = np.array([(np.abs(poles - 1) > most).any() for poles, most in zip(hidden, near, strict=True)])
    each[:, runaway] = rates[:, runaway] = np.inf
    alone, lag = each[best, sensors], behind[best, sensors] / np.maximum(gains[best, sensors], 1e-300)
    usual = growth = None
    if detector.balance:
        estimator = detector.balance.estimator
        usual = _usual_commands(model, estimator, _ranges(estimator, ranges))
        growth = 2 * model.gain_tolerance * np.abs(estimator.commands[best])
        growth /= np.where(np.isfinite(alone), gains[best, sensors], np.inf)[:, None]
    together = _together(found, np.where(gains > 0, room, 0.0).max(axis=1), model.trusted)
    return ErrorBound(
        alone=alone,
        together=np.where(jointly, np.inf, np.maximum(together, alone)),
        rate=np.where(np.isfinite(alone), np.inf, rates.min(axis=0)),
        time=np.where(np.isfinite(alone), found.climb[best, sensors] + 3 * lag, np.inf),
        usual_commands=usual,
        growth=growth,
        unsure=unsure,
        runaway=runaway,
        too_wide=np.isfinite(alone) & (2 * alone > _span(model, detector, found)),
    )


def _span(model: Model, detector: Detector, found: Statistics) -> Array:
    """Of each output: its safe range or, if that is less, what the actuators can make of it."""
    plant, safe = model.plant, np.diff(model.plant.safe, axis=0)[0]
    if not detector.balance:
        return safe
    inverse, unseen = undoing(found.gains, found.lasting_room, range(len(safe)))
    gains = np.abs(inverse @ (detector.balance.estimator.commands / found.lasting_room[:, None]))
    spans = np.minimum(plant.input_max - plant.input_min, 1e100)
    moved = gains[:, plant.actuators] @ spans[plant.actuators]
    return np.where(unseen.any(axis=1) | (moved < found.noise), safe, np.minimum(safe, moved))


def _ranges(found: Estimator, given: Array | None) -> Array:
    return np.array([found.low, found.high]) if given is None else given


def _usual_commands(model: Model, found: Estimator, ranges: Array) -> Array:
    """What it takes to hold the readings still against estimates that are anywhere within their limits.

    Nothing is known of how far a measured input goes, so it is taken to stay at its operating point.
    """
    plant, usual = model.plant, np.zeros(len(model.plant.inputs))
    farthest = (np.abs(ranges).max(axis=0) + found.alarm_margin) / (1 - model.gain_tolerance)
    pushed = found.commands[:, plant.actuators] / farthest[:, None]
    sizes = np.maximum(np.linalg.norm(pushed, axis=0), 1e-300)
    usual[plant.actuators] = np.abs(np.linalg.pinv(pushed / sizes, rcond=1e-6)).sum(axis=1) / sizes
    return np.minimum(
        usual, np.maximum(plant.input_max - plant.input_offset, plant.input_offset - plant.input_min)
    )


def _of_balance(model: Model, found: Estimator, ranges: Array | None, effects: Any) -> Statistics:
    """The honest estimate may be at one end of its range, and the alarm is at the other.

    The commands count twice: the test allows for a gain error, and there may truly be one.
    """
    (low, high), tolerance, loads = _ranges(found, ranges), model.gain_tolerance, model.plant.loads
    pushed = np.abs(found.commands) @ _usual_commands(model, found, np.array([low, high]))
    # Loads that `accept` has let go further can also overshoot further.
    widened = np.max((high - low) / (found.high - found.low + found.spread), initial=1.0)
    room = high - low + found.usual_margin + found.alarm_margin + (widened - 1) * found.overshoot
    room += 2 * tolerance * np.maximum(pushed, effects)
    doubt = np.pad([load.gain_uncertainty for load in loads], ((0, len(low) - len(loads)), (0, 0)))
    counted = tolerance * (pushed > room / 2)  # the gain tolerance has paid for that much of the doubt
    return Statistics(
        gains=found.readings,
        slopes=found.slopes * (np.abs(found.slopes) * found.noise > _ROUND_OFF * found.spread[:, None]),
        noise=found.noise,
        room=np.outer(room, np.ones(len(found.noise))),
        lasting_room=room,
        climb=np.outer(found.memory, np.ones(len(found.noise))),
        sure=np.minimum((1 - doubt) / (1 - counted[:, None]), 1.0),
    )


def gauge_systems(test: NoiseTest) -> list[tuple[Array, Array, Array, Array]]:
    """From the readings to the noise test's gauges, in their order."""
    m, q = test.bank.plant.D.shape
    systems: list[tuple[Array, Array, Array, Array]] = []
    for c, mixing in [(0, test.mixing)] * (m > 1) + [(c, np.eye(1)) for c in test.own]:
        A, B, C, D = test.bank.channels[c].response()
        seen = np.eye(m)[list(test.bank.channels[c].sensors)]
        systems.append((A, B[:, q:] @ seen, mixing @ C, mixing @ D[:, q:] @ seen))
    return systems


def _of_residuals(model: Model, test: NoiseTest) -> Statistics:
    """The CUSUM for a shift a gains a (z - a / 2) in a sample. Under a ramp of z with the slope s, it gets to
    the threshold h in n = √(2 h / (a s)) samples after z has passed a / 2.
    """
    rows = [steady_gains(*system) for system in gauge_systems(test)]
    noise = np.linalg.norm(test.bank.channels[0].root, axis=1)
    gains, slopes = (each * (np.abs(each) * noise > _ROUND_OFF) for each in np.concatenate(rows, axis=1))
    shifts, slope = SHIFTS[:, None, None], np.maximum(RAMP * noise * np.abs(gains), 1e-300)
    climbs = np.sqrt(2 * test.threshold / (shifts * slope))
    levels = shifts / 2 + slope * climbs + USUAL / np.sqrt(climbs)
    best = levels.argmin(axis=0)[None]
    return Statistics(
        gains=gains,
        slopes=slopes,
        noise=noise,
        room=np.take_along_axis(levels, best, axis=0)[0],
        lasting_room=np.full(len(gains), SHIFTS.min() / 2 / (1 - model.gain_tolerance)),
        climb=np.take_along_axis(climbs, best, axis=0)[0],
        sure=np.ones(gains.shape),
    )


def undoing(gains: Array, room: Array, forged: Sequence[int]) -> tuple[Array, Array]:
    """The offsets on the forged sensors that use up each statistic's room, and those that none sees."""
    scaled = gains[:, forged] / room[:, None]
    sizes = np.linalg.norm(scaled, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    inverse = np.linalg.pinv(scaled / sizes, rcond=1e-7)
    unseen = np.eye(len(forged)) - inverse @ (scaled / sizes)
    return inverse / sizes[:, None], unseen * (np.abs(unseen) > 1e-6) / sizes[:, None]


def _together(found: Statistics, room: Array, trusted: Sequence[int]) -> Array:
    """With P a left inverse of the gains G, a = P (G a). An error ΔG of the gains adds P ΔG a to that."""
    bound, room = np.zeros(len(found.noise)), np.where(room > 0, room, math.inf)
    forged = [i for i in range(len(bound)) if i not in trusted]
    inverse, unseen = undoing(found.gains, room, forged)
    spill = np.abs(inverse) @ (np.abs(found.gains) * (1 - found.sure) / room[:, None])[:, forged]
    bound[forged] = math.inf
    if spectral_radius(spill) < 1 - 1e-9:
        most = np.linalg.solve(np.eye(len(forged)) - spill, np.abs(inverse).sum(axis=1))
        bound[forged] = np.where(unseen.any(axis=1), math.inf, most)
    return bound
