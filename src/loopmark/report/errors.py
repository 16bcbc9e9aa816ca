"""How wrong a live reading could be, in words."""

import math
from typing import Any

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.design.hidden import rings
from loopmark.detection.evidence.balance.view import view
from loopmark.errors import listed
from loopmark.report.wording import amount, figure, samples_and_time

_SHOWN = 4  # signals in one sentence


def error_figures(design: CompiledDesign) -> dict[str, Any]:
    bound, plant = design.error_bound, design.plant
    return {
        "max_error": design.by_sensor(bound.alone),
        "max_error_together": design.by_sensor(bound.together),
        "max_error_rate": design.by_sensor(bound.rate / plant.dt),
        "max_error_after": design.by_sensor(bound.time),
        "max_error_commands": _command_ranges(design),
    }


def _command_ranges(design: CompiledDesign) -> dict[str, list[float]] | None:
    usual, plant = design.error_bound.usual_commands, design.plant
    if usual is None:
        return None
    ends = np.clip([plant.input_offset - usual, plant.input_offset + usual], plant.input_min, plant.input_max)
    return dict(zip(plant.inputs, ends.T.tolist(), strict=True))


def error_rows(design: CompiledDesign) -> list[list[str]]:
    bound, units, several = design.error_bound, dict(design.plant.units), len(design.outputs) > 1
    rows = [
        ["sensor", "largest lasting error", "a sudden error can exceed it for"]
        + ["largest error if all sensors are forged"] * several
    ]
    for i, name in enumerate(design.outputs):
        unit, time = units.get(name, ""), bound.time[i]
        together = "trusted" if i in design.model.trusted else amount(bound.together[i], unit)
        lasting = samples_and_time(math.ceil(time), design.dt) if time < math.inf else ""
        rows.append([name, amount(bound.alone[i], unit), lasting, *[together] * several])
    return rows


def error_sentences(design: CompiledDesign) -> list[str]:
    """What the figures rest on, and the cure where there is none or it is too wide."""
    bound, plant, lines = design.error_bound, design.plant, []
    if np.isfinite(bound.alone).any():
        others = "the other sensors are honest, " * (len(design.outputs) > 1)
        rests = (
            "the loads keep to their ranges"
            if plant.loads
            else "the plant has no lasting load that the model lacks"
        )
        lines.append(
            f"A larger error cannot last without an alarm, provided that {others}{'and ' * bool(others)}"
            f"{rests}."
        )
        lines += _commands(design)
        lines += ["The plant rings, so a forger can also hide an oscillation on top of that error."] * rings(
            plant
        )
    lines += [_unbounded(design, int(i)) for i in np.flatnonzero(np.isinf(bound.alone))[:_SHOWN]]
    if wide := [design.outputs[i] for i in np.flatnonzero(bound.too_wide)]:
        lines.append(
            f"The bound on {listed(wide)} is too wide to help: it is over half of what the actuators can "
            "do, or of the safe range. Check that the ranges are real loads. If so, measure the load and "
            "make it an input, or add a second sensor."
        )
    return lines


def _commands(design: CompiledDesign) -> list[str]:
    bound, ends = design.error_bound, _command_ranges(design)
    if ends is None or bound.growth is None or not design.model.gain_tolerance:
        return []
    spans = [
        f"{name} is {f'from {figure(low)} to' if low < high else 'near'} {figure(high)}"
        for name, (low, high) in ends.items()
    ]
    line = f"The bound holds while {listed(spans)}. Beyond that, a gain error can hide a larger offset"
    if len(design.inputs) > 1:
        return [f"{line}."]
    return [f"{line}, by up to {bound.growth.max():.2g} for each further unit of {design.inputs[0]}."]


def _unbounded(design: CompiledDesign, sensor: int) -> str:
    """Why, how fast, and the cure."""
    bound, plant, name = design.error_bound, design.plant, design.outputs[sensor]
    rate = amount(bound.rate[sensor] / plant.dt, dict(plant.units).get(name, ""))
    grows = f"can grow by {rate} a second" if bound.rate[sensor] < math.inf else "can grow at any rate"
    spare = "a second sensor of the same quantity, however coarse"
    unlimited = set(plant.persistent) - set(plant.load_states)
    if any(plant.A[k, k] == 1 for k in unlimited):
        why = (
            f"a disturbance with no range can explain any offset, and the error {grows}. Give each drift or "
            f"constant a range, as `identify` does, or add {spare}."
        )
    elif bound.runaway[sensor]:
        why = f"its forger can hide an unstable or undamped motion that no other sensor sees. Add {spare}."
    elif bound.unsure[sensor]:
        why = (
            f"the log does not give its steady gain. If it integrates, the error {grows}. Log a longer or "
            f"slower test, or add {spare}."
        )
    else:
        why = (
            f"it integrates, so the commands do not determine its value, and the error {grows}. Add {spare}."
        )
    return f"Nothing bounds the error of {name}: {why}"


def range_rows(design: CompiledDesign) -> list[list[str]]:
    """Each load's range and the alarm's limits, as a sensor shows them."""
    balance = design.detector().balance
    if not balance:
        return []
    found, rows = balance.estimator, [["balance", "range that loads explain", "`implausible` outside"]]
    for g, (low, high, margin) in enumerate(zip(found.low, found.high, found.alarm_margin, strict=True)):
        seen = view(design.plant, found, g)
        spans = (
            sorted(seen.factor * np.array(each) + 0.0)
            for each in ((low, high), (low - margin, high + margin))
        )
        rows.append([seen.title, *(f"{figure(a)} to {figure(b)}" for a, b in spans)])
    return rows


def error_lines(design: CompiledDesign) -> list[str]:
    """The same in brief."""
    units = dict(design.plant.units)
    bounds = zip(design.outputs, design.error_bound.alone, strict=True)
    return [
        "A forger who adds an offset to the true reading keeps the watermark, and can go undetected:",
        *(f"  {name} can be wrong by {amount(bound, units.get(name, ''))}" for name, bound in bounds),
        *error_sentences(design),
    ]
