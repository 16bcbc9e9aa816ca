"""The proposed watermark in words: its budget against others, and how much of it was rehearsed."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from loopmark.design.compiled import CompiledDesign
from loopmark.errors import listed
from loopmark.identification.forgeries import FORGED
from loopmark.identification.restaging import Restaged
from loopmark.model.model import Budget
from loopmark.report.price import rises
from loopmark.report.wording import figure, plural, samples_and_time

_STICKING = "A sticking valve may block this watermark."


@dataclass(frozen=True)
class Option:
    """A budget, with the predicted delays of its slowest sensor."""

    budget: Budget
    proposed: bool
    replay_delay: float
    expected_delay: float

    def as_dict(self) -> dict[str, Any]:
        return vars(self.budget) | {key: value for key, value in vars(self).items() if key != "budget"}


def budget_lines(design: CompiledDesign) -> list[str]:
    if not (budget := design.model.shaping.budget):
        return []
    travel, spread = rises(design)
    return [
        f"  Its budget is {budget}, with boost = {design.watermark.boost:g}. In the long run it adds "
        f"{travel:.0%} to the travel, and {spread:.0%} to the spread (the RMS of a reading)."
    ]


def option_lines(options: Sequence[Option], design: CompiledDesign) -> list[str]:
    if not options:
        return []
    rows = [["travel", "spread", "replay", "perfect forgery", ""]]
    for each in options:
        limits = ("any" if value is None else f"{value:g}" for value in vars(each.budget).values())
        delays = (samples_and_time(delay, design.dt) for delay in (each.replay_delay, each.expected_delay))
        rows.append([*limits, *delays, "proposed" * each.proposed])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    whose = " for the slowest sensor" * (len(design.outputs) > 1)
    return [
        f"Budgets and their predicted mean delays{whose}. Choose with --travel and --spread:",
        *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
    ]


def restaged_figures(found: Restaged | None) -> dict[str, Any] | None:
    if found is None:
        return None
    own = {
        key: {name: {"log": log, "model": model} for name, (log, model) in getattr(found, key).items()}
        for key in ("travel", "spread")
    }
    return vars(found) | own | {"alarms": [alarm.as_dict() for alarm in found.alarms]}


def restaged_lines(found: Restaged | None) -> list[str]:
    if found is None:
        return [f"  These figures are predicted, not rehearsed. {_STICKING}"]
    kinds = Counter(alarm.kind for alarm in found.alarms)
    raised = listed([f"{count:,} `{kind}`" for kind, count in kinds.items()]) if kinds else "none"
    if found.measured_replay is None:
        replay = "the log is too short to try a replay, so the delays are only predicted"
    else:
        caught = (
            f"was caught in {figure(round(found.measured_replay))} samples"
            if found.measured_replay < math.inf
            else "was not always caught before the log ended"
        )
        whose = " of all sensors" * (len(found.spread) > 1)
        replay = f"a replay{whose} {caught} (predicted: {figure(round(found.predicted_replay))})"
    return [
        f"Rehearsal of the proposal on {plural(found.samples, 'sample')} of the log, with the model's "
        "response to it in place of the response to the log's watermark:",
        f"  alarms on that healthy data: {raised}",
        f"  {replay}",
        *(
            f"  {name}: its {key} with no watermark is {log:.3g} (the budget assumes {model:.3g})"
            for key in ("travel", "spread")
            for name, (log, model) in getattr(found, key).items()
        ),
        "  The plant's response to this watermark is only predicted, and so is what it adds to the travel "
        f"and the spread. {_STICKING}",
    ]


def restaged_tasks(found: Restaged | None) -> list[str]:
    forged = [alarm for alarm in found.alarms if alarm.kind in FORGED] if found else []
    return [
        f"With the proposed watermark, the healthy log would raise `{alarm.kind}` on "
        f"{listed(list(alarm.sensors))}. Give a larger --travel and --spread, or keep the log's watermark."
        for alarm in forged[:1]
    ]
