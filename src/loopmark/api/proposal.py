"""The watermark that `identify` proposes, and the other budgets that it shows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from loopmark import progress
from loopmark.api.design import Design, build, unwrap
from loopmark.design.budget import BudgetTooSmall
from loopmark.design.compile import compile_design, detects
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.identification.tables import table_of, with_tasks
from loopmark.model.model import Budget
from loopmark.model.schema import MOST_ALLOWANCE, MOST_BOOST
from loopmark.report.budgets import Option

TRAVEL, SPREAD, BOOST = 0.2, 0.25, 4.0
_MULTIPLES = (0.5, 1.0, 2.0, 5.0)  # of the proposed budget, for the table
_WANTED_DELAY = 300  # samples, where there is no budget and the log has no watermark to match
_LARGEST = 0.8**2  # of the inputs' own variance, then
_SIZES = 15  # that are tried, each with √2 times less variance than the last


@dataclass(frozen=True)
class Wish:
    """What the user asks of the proposal."""

    budget: Budget
    boost: float

    @classmethod
    def of(cls, travel: Any, spread: Any, boost: Any) -> "Wish":
        given = {"travel": travel, "spread": spread}
        for key, value in given.items():
            if value is None or (isinstance(value, Real) and value == math.inf):
                given[key] = None
            elif isinstance(value, Real) and 0 < float(value) <= MOST_ALLOWANCE:
                given[key] = float(value)
            else:
                raise LoopmarkError(
                    f"--{key} is the share that the watermark may add, such as 0.2 for 20%, and not "
                    f"{value!r}. It must be over 0 and at most {MOST_ALLOWANCE:,}, or inf for no limit."
                )
        if not (budget := Budget(**given)).given:
            raise LoopmarkError("A budget needs a limit. Give a number for --travel or for --spread.")
        if not (isinstance(boost, Real) and 1 <= float(boost) <= MOST_BOOST):
            raise LoopmarkError(f"--boost must be from 1, which is steady, to {MOST_BOOST}, not {boost!r}.")
        return cls(budget, float(boost))

    @property
    def table(self) -> dict[str, Any]:
        return {**self.budget.given, "shape": "auto", "boost": self.boost}


def propose(tables: Mapping[str, Any], logged: Design, fit: bool, wish: Wish) -> tuple[Design, str | None]:
    """The watermark that is wished for. Or else the nearest that can be had, and the reason."""

    def within(wish: Wish) -> Design:
        progress.tell("Sizing the watermark")
        return build(**{**tables, "watermark": wish.table})

    if unwrap(logged).effect is None:
        why = (
            "The log does not show the controller, and a budget of travel and spread needs it. To use one, "
            "add your gains to the model as [[controller.pid]], and give travel and spread in [watermark]."
        )
    else:
        try:
            return within(wish), None
        except BudgetTooSmall as error:
            if error.least:
                return within(replace(wish, budget=error.least)), f"{error} The proposal has that budget."
            why = str(error)
        except LoopmarkError as error:
            why = str(error)
    instead = "as quick as the log's" if fit else "smaller than the log's inputs"
    return _matched(tables, logged, fit), f"{why} The proposal is a steady watermark that is {instead}."


def _matched(tables: Mapping[str, Any], logged: Design, fit: bool) -> Design:
    """The smallest whose slowest forgery is caught as soon as the logged one's, and is no larger than it."""
    covariance = logged.watermark_covariance if fit else _LARGEST * np.diag(logged.watermark_covariance)
    covariance = covariance * unwrap(logged).watermark.boost ** 2

    def sized(rung: int) -> Design:
        return build(
            **{**tables, "watermark": {"covariance": covariance * 2 ** (-rung / 2), "shape": "auto"}}
        )

    reached = [i for i, delay in enumerate(logged.expected_delay.values()) if delay < np.inf]

    def delay(design: Design) -> float:
        return unwrap(design).slowest(reached) if reached else np.inf

    best = None if fit else sized(0)  # no other is kept, since one can take hundreds of megabytes
    wanted = delay(logged) if best is None else max(_WANTED_DELAY, 1.2 * delay(best))
    # The answer lies from `quick` to just before `slow`. A delay goes about as one over the variance.
    quick, slow, rung = 0, _SIZES + 1, 1
    while slow - quick > 1 and wanted < np.inf:
        progress.tell("Sizing the watermark", 1 - (slow - quick) / (_SIZES + 1))
        room = wanted / delay(tried := sized(rung))
        quick, slow, best = (rung, slow, tried) if room >= 1 else (quick, rung, best)
        del tried
        guess = rung + math.floor(2 * math.log2(max(room, 1e-9)))
        rung = min(max(guess, quick + 1, min(2 * quick, (quick + slow) // 2)), slow - 1)
    return best or sized(0)


def options(proposal: CompiledDesign) -> list[Option]:
    """The proposal's budget, and some multiples of it that work. There are none if it has no budget."""
    model, found = proposal.model, []
    if not (proposed := model.shaping.budget):
        return []
    sensors = [i for i, delay in enumerate(proposal.expected_delay.values()) if delay < np.inf]
    for multiple in progress.through("Trying other budgets", _MULTIPLES):
        budget = Budget(**{key: multiple * value for key, value in proposed.given.items()})
        other = replace(model, shaping=replace(model.shaping, budget=budget))
        design = proposal if multiple == 1 else compile_design(other, any_budget=True)
        if detects(design, sensors):
            delays = design.replay_delay, design.expected_delay
            slowest = (max(each[design.outputs[i]] for i in sensors) for each in delays)
            found.append(Option(budget, multiple == 1, *slowest))
    return found


def proposed_tables(tables: Mapping[str, Any], proposal: Design) -> dict[str, Any]:
    detector = {key: value for key, value in tables["detector"].items() if key != "inputs_are_watermark"}
    design = unwrap(proposal)
    budget = design.model.shaping.budget
    watermark = Wish(budget, design.watermark.boost).table if budget else table_of(design.watermark)
    changed = {**tables, "watermark": watermark, "detector": detector}
    return with_tasks(changed, design.model.rehearsed.to_do if design.model.rehearsed else ())
