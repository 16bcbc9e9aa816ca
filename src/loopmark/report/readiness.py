"""Whether a design or a fit is fit to deploy, and what to do if not."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from loopmark.design.actuators import actuator_notes
from loopmark.design.compile import UNSTABLE_CONTROLLER
from loopmark.design.compiled import CompiledDesign
from loopmark.design.effect import loop_effect
from loopmark.design.recovery.reach import beyond_belief
from loopmark.detection.evidence.life.test import USEFUL
from loopmark.errors import listed
from loopmark.identification.tables import GOOD_TOLERANCE
from loopmark.identification.validation import Quality
from loopmark.model.modes import radius
from loopmark.report.wording import figure

# The echo test bets on the part of the response that the tolerance leaves, so its delay grows as
# 1 / (1 - tolerance)². At this one that is over three times as long as at a good one.
_WIDEST_TOLERANCE = 0.5
# A residual this correlated, and not by chance, holds dynamics that the model lacks.
_CORRELATED, _CHANCE = 0.25, 1e-3
_MOST_SWING = 1e5  # no working loop amplifies its noise or its watermark so many times
_NONSENSE = (
    "A model that gives such figures cannot be trusted. Check its unstable poles, dead times and units, and "
    "the controller's gains. If they are right, let `loopmark identify` fit and rehearse the plant."
)


def limit_notes(design: CompiledDesign) -> list[str]:
    life, wanted, notes = design.life, design.model.max_unverified, []
    lags = {name: life.usual_lag(i) for i, name in enumerate(design.outputs) if i not in design.model.trusted}
    slow = {name: lag for name, lag in lags.items() if USEFUL < lag < math.inf}
    tight = [f"{name} ({lag:,.0f})" for name, lag in lags.items() if isinstance(wanted, int) and lag > wanted]
    if slow:
        notes.append(
            f"No useful timeout for {', '.join(slow)}: the watermark is so faint there that a forgery could "
            f"last over {USEFUL:,} samples. Make the watermark's variance at least "
            f"{figure(math.ceil(max(slow.values()) / USEFUL))} times as large, or guard that sensor by other "
            "means."
        )
    if unreached := [name for name, lag in lags.items() if lag == math.inf]:
        notes.append(
            f"No useful timeout for {', '.join(unreached)}, which the watermark does not reach. Watermark an "
            "input that moves it, or guard it by other means."
        )
    if tight:
        notes.append(
            f"max_unverified = {wanted:,} samples is less than an honest proof can take for "
            f'{", ".join(tight)}, so expect false `unverified` alarms. Raise it, or write "auto".'
        )
    return notes


def _absurd(design: CompiledDesign) -> list[str]:
    """Such figures come from a loop that can hardly be held, or from a model that is nonsense."""
    effect, (m, q) = design.effect or loop_effect(design.closed_loop, design.watermark), design.plant.D.shape
    causes = np.append(np.sqrt(np.diag(design.residual_covariance)), [design.watermark.spread.max()] * q)
    swings = np.nan_to_num(np.append(effect.rms_without[:m], effect.rms_added[m:]) / causes, nan=np.inf)
    worst = int(swings.argmax())
    return [
        f"By this model, {(design.outputs + design.inputs)[worst]} swings {swings[worst]:.1g} times as far "
        f"as the {'noise' if worst < m else 'watermark'} that moves it. {_NONSENSE}"
    ] * bool(swings[worst] > _MOST_SWING)


def reach_tasks(design: CompiledDesign, prospects: dict[str, Any]) -> list[str]:
    """The same for how far a forger can move the plant, which only `design` works out."""
    furthest = dict(zip(design.outputs, beyond_belief(design), strict=True))
    wild = [
        f"By this model, a forger of {sensor} can move {name} by {distance:.1g}. {_NONSENSE}"
        for key in ("quiet_reach", "reach")
        for sensor, distances in prospects[key].items()
        for name, distance in distances.items()
        if furthest[name] < distance < math.inf
    ]
    return wild[:1]


def design_tasks(design: CompiledDesign) -> list[str]:
    unlimited = 'No time limit is set on a forgery. Add max_unverified = "auto" to [detector].'
    return [
        *(design.model.rehearsed.to_do if design.model.rehearsed else ()),
        *(note for note in design.notes if note == UNSTABLE_CONTROLLER),
        *_absurd(design),
        *actuator_notes(design.model, design.watermark),
        *limit_notes(design),
        *[unlimited] * (design.model.max_unverified is None),
    ]


def fit_tasks(quality: Quality, outputs: Sequence[str], samples: int) -> list[str]:
    tasks = []
    if quality.gain_tolerance > _WIDEST_TOLERANCE:
        short = quality.gain_tolerance / GOOD_TOLERANCE
        tasks.append(
            f"The plant's gain is known only to ±{quality.gain_tolerance:.0%}, so forgeries will be caught "
            f"slowly. For ±{GOOD_TOLERANCE:.0%}, log about {float(f'{samples * short**2:.2g}'):,.0f} "
            f"samples, or excite the plant {short:.1f} times as hard."
        )
    strongest = [np.abs(each).max(initial=0.0) for each in quality.comparison.correlations]
    rows = zip(outputs, strongest, quality.whiteness, strict=True)
    if patterned := [name for name, size, chance in rows if size > _CORRELATED and chance < _CHANCE]:
        tasks.append(
            f"The errors on {', '.join(patterned)} follow a pattern that the model lacks, so expect false "
            "`anomaly` alarms. Add any input that is missing, log a steadier stretch, or try a higher "
            "--order."
        )
    return tasks


def verdict(tasks: Sequence[str]) -> str:
    if tasks:
        return "NOT YET FIT TO DEPLOY. First:"
    return (
        "FIT TO DEPLOY, if the watermark's size, the detection delays and the error bounds suit your plant."
    )


def caveats(design: CompiledDesign) -> list[str]:
    """What a design that is fit to deploy still does not cover."""
    bound, found = design.error_bound, []
    loose = [name for i, name in enumerate(design.outputs) if np.isinf(bound.alone[i]) or bound.too_wide[i]]
    if loose:
        found.append(
            f"Not covered: a forger who keeps the watermark, since the error of {listed(loose)} has no "
            "useful bound."
        )
    growth, limits = radius(design.plant.A), [x for x in design.max_unverified.values() if x < math.inf]
    if growth > 1 and max(limits, default=0) * math.log(growth) > math.log(_MOST_SWING):
        found.append(
            "Not covered: a forger who runs this unstable plant away before the alarm is certain. It "
            f"doubles in {figure(1 / math.log2(growth))} samples."
        )
    if not design.model.rehearsed:
        found.append(
            "This model has not been tried on its plant. Check a healthy log with `loopmark detect`."
        )
    return found


def verdict_lines(tasks: Sequence[str], design: CompiledDesign) -> list[str]:
    return (
        [verdict(tasks), *(f"  - {task}" for task in tasks)] if tasks else [*caveats(design), verdict(tasks)]
    )
