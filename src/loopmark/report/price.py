"""A watermark's price and delays, in the plant's own units."""

from typing import Any

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.design.effect import loop_effect, mean_travel
from loopmark.report.wording import figure

UNKNOWN_CONTROLLER = (
    "The model does not describe your controller, so what the watermark does to your loop is unknown. Add "
    "its gains as [[controller.pid]], or `identify` a closed-loop log that has e_ columns."
)


def price(design: CompiledDesign) -> dict[str, Any]:
    return _sizes(design) | {
        "expected_delay": design.expected_delay,
        "replay_delay": design.replay_delay,
        "saturated_replay_delay": design.saturated_replay_delay,
    }


def _sizes(design: CompiledDesign) -> dict[str, Any]:
    """Where the controller is unknown, the loop's figures are those of its stand-in."""
    effect, m = design.effect or loop_effect(design.closed_loop, design.watermark), len(design.outputs)
    names = design.outputs + design.inputs
    alone = mean_travel(design.watermark, 0.0, design.watermark.steps**2)
    travels = zip(effect.travel[m:], effect.travel_without[m:], alone, strict=True)
    return {
        "watermark_covariance": design.watermark_covariance.tolist(),
        "watermark_filter": design.watermark_filter.tolist(),
        "boost": design.watermark.boost,
        "controller": "stand-in" if not design.effect else "own" if design.K is None else "built-in",
        "rms": dict(zip(names, effect.rms.tolist(), strict=True)),
        "rms_without_watermark": dict(zip(names, effect.rms_without.tolist(), strict=True)),
        "rms_added": dict(zip(names, effect.rms_added.tolist(), strict=True)),
        "travel": {
            name: dict(zip(("with", "without", "watermark"), map(float, figures), strict=True))
            for name, figures in zip(design.inputs, travels, strict=True)
        },
    }


def rises(design: CompiledDesign) -> tuple[float, float]:
    """The largest share that the watermark adds to an actuator's travel, and to an output's spread."""
    effect, m = design.effect, len(design.outputs)
    assert effect
    travel = effect.travel[m:], effect.travel_without[m:]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.divide(*travel)[design.plant.actuators], (effect.rms / effect.rms_without)[:m]
    return float(np.fmax.reduce(ratios[0]) - 1), float(np.fmax.reduce(ratios[1]) - 1)


def in_brief(design: CompiledDesign) -> list[str]:
    """A line for each watermarked input, and for each sensor."""
    figures, lines, boost = _sizes(design), [], design.watermark.boost
    for name, spread in zip(design.inputs, design.watermark.spread, strict=True):
        travel = figures["travel"][name]
        moves = (
            f"it takes the travel per sample from {travel['without']:.3g} to {travel['with']:.3g}"
            if design.effect
            else f"its travel per sample is {travel['watermark']:.3g}"
        )
        loud = f" ({boost * spread:.3g} in a challenge)" * (boost > 1)
        lines += [f"  {name}: the watermark's RMS is {spread:.3g}{loud}, and {moves}"] * bool(spread)
    for name, twin in design.expected_delay.items():
        rms = (
            f"its RMS goes from {figures['rms_without_watermark'][name]:.3g} to {figures['rms'][name]:.3g}; "
        )
        caught = (
            f"a replay is caught in {figure(design.replay_delay[name])} samples, and a perfect forgery in "
            f"{figure(twin)}"
            if twin < float("inf")
            else "the watermark does not reach it"
        )
        lines.append(f"  {name}: {rms * bool(design.effect)}{caught}")
    return lines
