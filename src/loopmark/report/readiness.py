"""Whether a design or a fit is fit to deploy, and what to do if not."""

import math
from collections.abc import Sequence

import numpy as np

from loopmark.design.actuators import actuator_notes
from loopmark.design.compile import UNSTABLE_CONTROLLER
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.life.test import USEFUL
from loopmark.identification.tables import GOOD_TOLERANCE
from loopmark.identification.validation import Quality
from loopmark.report.wording import figure

# The watermark test bets on the part of the response that the tolerance leaves, so its delay grows as
# 1 / (1 - tolerance)². At this one that is over three times as long as at a good one.
_WIDEST_TOLERANCE = 0.5
# A residual this correlated, and not by chance, holds dynamics that the model lacks.
_CORRELATED, _CHANCE = 0.25, 1e-3


def limit_notes(design: CompiledDesign) -> list[str]:
    life, wanted, notes = design.life, design.model.max_unverified, []
    lags = {name: life.usual_lag(i) for i, name in enumerate(design.outputs) if i not in design.model.trusted}
    slow = {name: lag for name, lag in lags.items() if USEFUL < lag < math.inf}
    tight = [f"{name} ({lag:,.0f})" for name, lag in lags.items() if isinstance(wanted, int) and lag > wanted]
    if slow:
        notes.append(
            f"No useful limit for {', '.join(slow)}: the watermark shows too faintly there to bound a proof "
            "of "
            f"life at {USEFUL:,} samples. Make its variance {figure(math.ceil(max(slow.values()) / USEFUL))} "
            "times as large or more, or guard that sensor by other means."
        )
    if unreached := [name for name, lag in lags.items() if lag == math.inf]:
        notes.append(
            f"No useful limit for {', '.join(unreached)}, which the watermark does not reach. Watermark an "
            "input that it answers, or guard it by other means."
        )
    if tight:
        notes.append(
            f"max_unverified = {wanted:,} samples is less than an honest proof can take for "
            f'{", ".join(tight)}, so expect false `unverified` alarms. Raise it, or write "auto".'
        )
    return notes


def design_tasks(design: CompiledDesign) -> list[str]:
    unlimited = 'No time limit is set on a forgery. Add max_unverified = "auto" to [detector].'
    return [
        *(design.model.rehearsed.to_do if design.model.rehearsed else ()),
        *(note for note in design.notes if note == UNSTABLE_CONTROLLER),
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
    return "FIT TO DEPLOY, if the plant can live with this watermark, and you with these delays and errors."


def verdict_lines(tasks: Sequence[str]) -> list[str]:
    return [verdict(tasks), *(f"  - {task}" for task in tasks)]
