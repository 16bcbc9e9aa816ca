"""What a forgery can do to the plant, and what recovery did about one."""

import math
from functools import partial
from typing import Any

from loopmark import progress
from loopmark.design.compiled import CompiledDesign
from loopmark.design.recovery.reach import reach
from loopmark.report.wording import figure, plural, samples_and_time
from loopmark.threads import one_thread
from loopmark.workers import design_each

_SHOWN = 4  # outputs or spans in one cell


def prospects(design: CompiledDesign) -> dict[str, Any]:
    """For each sensor that could be forged."""
    found: dict[str, Any] = {key: {} for key in ("held_without", "time_left", "reach", "quiet_reach")}
    with one_thread():
        fallback, states = design.fallback, len(design.plant.A)
        sensors = sorted(fallback.lags)
        reaches = design_each("Following each forger", partial(reach, design), sensors, states)
        for i, reached in zip(progress.through("Doing without each sensor", sensors), reaches, strict=True):
            name, part = design.outputs[i], fallback.part_of(i)
            rest = [other for other in part.outputs if other != i]
            found["held_without"][name] = fallback.holds(part, rest)
            found["time_left"][name] = fallback.time_left(part, rest)
            for key, distances in zip(("reach", "quiet_reach"), reached, strict=True):
                found[key][name] = dict(zip(design.outputs, distances.tolist(), strict=True))
    return found | {"recovery_memory": fallback.memory if design.model.recovery else None}


def prospect_rows(design: CompiledDesign, found: dict[str, Any]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        (
            "sensor",
            "plant held without it",
            "worst deviation before the timeout",
            "worst with no `anomaly` alarm",
        )
    ]
    for name, held in found["held_without"].items():
        left = found["time_left"][name]
        rows.append(
            (
                name,
                "yes" if held else f"for {samples_and_time(left, design.dt)}" if left < math.inf else "no",
                *(_moves(found[key][name]) for key in ("reach", "quiet_reach")),
            )
        )
    return rows


def _moves(distances: dict[str, float]) -> str:
    moved = {name: distance for name, distance in distances.items() if distance}
    if moved and min(moved.values()) == math.inf:
        return "any distance"
    return (
        _some(
            [f"{name} by {figure(x) if x < math.inf else 'any distance'}" for name, x in moved.items()],
            "output",
        )
        or "nothing"
    )


def _some(items: list[str], noun: str) -> str:
    more = [plural(len(items) - _SHOWN, f"more {noun}")] if len(items) > _SHOWN else []
    return ", ".join(items[:_SHOWN] + more)


def prospect_notes(design: CompiledDesign, found: dict[str, Any]) -> list[str]:
    recovery, fallback, notes = design.model.recovery, design.fallback, []
    if not recovery:
        return []
    for name, held in found["held_without"].items():
        age, left = design.life.usual_age(design.outputs.index(name)), found["time_left"][name]
        if not held and left < age:
            notes.append(
                f"Without {name}, a safe limit is within reach after {samples_and_time(left, design.dt)}, "
                "which is sooner than it can prove itself again. So even a false alarm on it endangers the "
                "plant. Add a trusted sensor beside it, or raise the watermark."
            )
    if short := [design.outputs[i] for i in sorted(fallback.provable) if fallback.lags[i] > fallback.memory]:
        notes.append(
            f"recovery.memory may not reach back to the last proof of {', '.join(short)}. A roll-back then "
            "begins from an estimate that may already be forged. Raise recovery.memory, or use a larger "
            "watermark."
        )
    return notes


def run_lines(
    excursion: dict[str, float], safe: bool | None, distrusted: dict[str, list[list[int]]]
) -> list[str]:
    furthest = ", ".join(f"{name} {figure(distance)}" for name, distance in excursion.items())
    verdict = {None: "", True: " The plant kept its safe limits.", False: " The plant LEFT its safe limits."}[
        safe
    ]
    return [f"The true outputs' largest deviations from the operating point: {furthest}.{verdict}"] + [
        f"Recovery did without {name} at samples {_some([f'{a:,} to {b:,}' for a, b in spans], 'spell')}."
        for name, spans in distrusted.items()
        if spans
    ]
