"""Fitting the watermark to its actuators: within their rate limits, and past their dead bands.

Both are asked of the loud watermark, which is the steepest, and must get through in a challenge.
"""

import math
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.model.model import Model, Plant
from loopmark.watermark.shape import Watermark

# Standard deviations of a step that fit within a rate limit. A steady watermark passes it in 0.3% of its
# steps, and stored models must keep that size. A challenge passes it about twice in a billion.
_RARE, _NEVER = 3.0, 6.0
_CLOSE = 1 + 1e-6


def _margin(boost: float) -> float:
    return _NEVER if boost > 1 else _RARE


def steepest(plant: Plant, boost: float) -> Array:
    """The most that the standard deviation of each input's quiet step may be."""
    if plant.rate_limit is None:
        return np.full(len(plant.inputs), np.inf)
    return plant.rate_limit * plant.dt / _margin(boost) / boost


def within_rate_limit(plant: Plant, watermark: Watermark) -> Watermark:
    """With no more of its boost than the actuators can follow."""
    room = float(np.min(steepest(plant, watermark.boost) / np.maximum(watermark.steps, 1e-300)))
    if _CLOSE * room >= 1:
        return watermark
    return replace(watermark, boost=max(math.floor(10 * room * watermark.boost) / 10, 1.0))


def least(plant: Plant) -> Array:
    """The least that its own standard deviation must be. Its swings are then several bands wide."""
    return np.zeros(len(plant.inputs)) if plant.dead_band is None else plant.dead_band


def fitted(plant: Plant, watermark: Watermark, price: Array, budget: float, strict: bool) -> Watermark:
    """Each input scaled to suit its actuator, and the others to spend the rest of the budget.

    Dead bands that a `strict` budget cannot pay for are given up.
    """
    marked = watermark.spread > 0
    high = steepest(plant, watermark.boost) / np.where(marked, watermark.steps, 1e-300)
    low = np.minimum(least(plant) / watermark.boost / np.where(marked, watermark.spread, np.inf), high)
    if low.max() <= 1 <= high.min():
        return watermark

    def cost(scales: Array) -> float:
        return float(scales @ (price * watermark.drive) @ scales)

    while strict and cost(low) > budget:
        low[np.argmax(low**2 * np.diag(price * watermark.drive))] = 0.0
    under, over = 0.0, 1e3
    for _ in range(60):
        middle = (under + over) / 2
        under, over = (under, middle) if cost(np.clip(middle, low, high)) > budget else (middle, over)
    scales = np.clip(under, low, high)
    return replace(watermark, covariance=watermark.covariance * np.outer(scales, scales))


def actuator_notes(model: Model, watermark: Watermark) -> list[str]:
    """Why the watermark does not suit an actuator, where it does not."""
    plant, notes, boost, budget = model.plant, [], watermark.boost, model.shaping.budget
    loud = "In a challenge the watermark" if boost > 1 else "The watermark"
    smoother = (
        'Write shape = "auto" for a smoother one, or'
        if not model.shaping.automatic
        else "No filter is slow enough:"
    )
    if boost < model.shaping.boost:
        notes.append(
            f"The boost is {boost:g} and not {model.shaping.boost:g}, since a louder watermark would pass "
            f"plant.input_rate_limit. {smoother} lower its variance."
        )
    for j in np.flatnonzero(watermark.spread):
        name, spread, band = plant.inputs[j], boost * watermark.spread[j], least(plant)[j]
        step, most = boost * watermark.steps[j], boost * steepest(plant, boost)[j]
        if step > _CLOSE * most:
            notes.append(
                f"{loud} on {name} moves at up to {_margin(boost) * step / plant.dt:.3g} a second, and its "
                f"rate limit is {_margin(boost) * most / plant.dt:.3g}. {smoother} lower its variance to "
                f"{0.99 * (spread / boost * most / step) ** 2:.3g}."
            )
        if _CLOSE * spread < band:
            cure = (
                f"A larger one would pass the rate limit. {smoother} mend the actuator."
                if step * band / spread > most
                else f"{budget} is too small to pay for more: raise that or the boost, or give delay instead."
                if budget
                else f"Raise its variance to {(band / boost) ** 2:.3g}."
                if model.cost_increase is None
                else "cost_increase is too small to pay for more: raise it, or give delay instead."
            )
            notes.append(
                f"{loud} on {name} has an RMS of {spread:.3g}, less than its dead band or resolution "
                f"of {band:.3g}, so the plant may not feel it and honest sensors may be called forged. {cure}"
            )
    return notes
