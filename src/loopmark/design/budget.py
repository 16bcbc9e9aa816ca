"""The watermark that a budget of travel and spread allows, and the least budget that is of any use."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopmark.arrays import Array, impulse_response
from loopmark.design import actuators
from loopmark.design.allocation import Allocation
from loopmark.design.choice import Chooser
from loopmark.design.effect import Motion, known_motion, steep_share
from loopmark.design.spectrum import FREQUENCIES, LENGTH, WEIGHTS, filters_below, responses, spectrum
from loopmark.errors import LoopmarkError, listed
from loopmark.model.model import Budget
from loopmark.watermark.shape import Watermark, mean_power

_MARGIN = 1.05  # on the variance that passes a dead band, since the search's integrals are approximate
# A fitted model uses only these shares of the variance that it may add. A log of 5,000 samples gives an
# output's variances to about ±7%, and those of an actuator's steps to about ±3%.
_FITTED_SPREAD, _FITTED_TRAVEL = 0.85, 0.92
_ALLOWANCES = [float(f"{10 ** (k / 20):.2g}") for k in range(-200, 61)]  # that an error may advise


class BudgetTooSmall(LoopmarkError):
    least: Budget | None = None  # that works


@dataclass(frozen=True, eq=False)
class Budgeter:
    """A budget is a limit on the variance of each output, and on that of each actuator's steps."""

    chooser: Chooser

    def within(self, budget: Budget) -> Watermark:
        model = self.chooser.model
        self._check_motion(budget)
        plant, boost, m = model.plant, model.shaping.boost, len(model.plant.outputs)
        marked = [j for j in plant.actuators if budget.travel or self._powers[:m, j].any()]
        coefficients = self._candidates[marked]
        spectra = np.array([np.abs(responses(each)) ** 2 for each in coefficients])
        differenced = 4 * np.sin(FREQUENCIES / 2) ** 2
        steps = np.sqrt(spectra * differenced @ WEIGHTS)
        weights = np.where(np.arange(len(self._powers))[:, None] < m, 1.0, differenced) * WEIGHTS
        fastest = actuators.steepest(plant, boost)[marked]
        uses = [
            spectra
            @ (self._powers[:, marked].transpose(1, 0, 2) * weights).transpose(0, 2, 1)
            / self._caps(budget, steps),
            steps[:, :, None] ** 2 * np.diag(fastest**-2)[:, None],
        ]
        own = self._motion.own[0, :m]
        unlimited = np.flatnonzero(own * (budget.spread is None))
        columns = [plant.actuators.index(j) for j in marked]
        # The controller cancels a slow watermark, and only what it leaves can move a valve.
        left = np.einsum("jcf,jf->jc", spectra, self._powers[m + np.array(marked), marked] * WEIGHTS)
        chosen, variances = Allocation(
            spectra=spectra,
            steps=steps,
            uses=np.concatenate(uses, axis=2),
            swells=spectra
            @ (self._powers[unlimited][:, marked] * WEIGHTS).transpose(1, 2, 0)
            / own[unlimited],
            echoes=self._echoes[:, columns],
            protected=np.isin(list(self.chooser.echoes), self.chooser.protected),
            least=_MARGIN * (actuators.least(plant)[marked, None] / boost) ** 2 / np.minimum(left, 1.0),
            tolerance=model.gain_tolerance,
            boost=boost,
        ).best()
        filter, covariance = np.zeros(self._candidates[:, 0].shape), np.zeros(model.R.shape)
        filter[marked], covariance[marked, marked] = coefficients[range(len(marked)), chosen], variances
        order = 1 + max(np.flatnonzero(filter.any(axis=0)), default=-1)
        found = Watermark(covariance, filter[:, :order] + 0.0, boost)
        effect = self._motion.effect(found)
        added = np.append(effect.variances[1, :m], effect.changes[1, m:])
        caps = self._caps(budget, np.array(found.least_step))
        used = max(np.max(added / caps), np.max(found.steps[marked] / fastest) ** 2)
        return Watermark(covariance / used, found.filter, boost)

    def too_small(self, budget: Budget, works: Callable[[Watermark], bool]) -> BudgetTooSmall:
        """It gives the least budget that `works`, by raising the smaller allowance first."""
        model = self.chooser.model
        larger = [x for x in _ALLOWANCES if x > min(budget.given.values())]
        index = bisect_left(larger, True, key=lambda x: works(self.within(budget.at_least(x))))
        opening = f"A watermark within {budget} is too faint to catch a forgery in a useful time"
        shaped = "" if model.shaping.automatic else ' With shape = "auto", less may do.'
        if index < len(larger):
            least = budget.at_least(larger[index])
            error = BudgetTooSmall(f"{opening}. The least budget that works is {least}.{shaped}")
            error.least = least
            return error
        held = [
            *["plant.input_rate_limit"] * (model.plant.rate_limit is not None),
            *["watermark.bandwidth"] * (model.shaping.bandwidth is not None),
            "detector.false_alarm_interval",
        ]
        return BudgetTooSmall(
            f"{opening}, and so is one within any other budget. Check the noise and {listed(held)}, or give "
            "watermark.covariance instead."
        )

    def _caps(self, budget: Budget, step: Array) -> Array:
        """What the quiet watermark may add to each output's variance, and to that of each input's steps.

        They are [..., signal], for each `least_step` that is given.
        """
        model, (variances, changes) = self.chooser.model, self._motion.own
        m, boost = len(model.plant.outputs), model.shaping.boost
        caps = np.full((*step.shape, len(variances)), np.inf)
        if budget.spread:
            caps[..., :m] = variances[:m] * budget.spread * (2 + budget.spread) / mean_power(boost)
        if budget.travel:
            moved = m + np.array(model.plant.actuators)
            caps[..., moved] = changes[moved] * _step_variance(budget.travel, boost, step)[..., None]
        if model.rehearsed:
            caps *= np.where(np.arange(len(variances)) < m, _FITTED_SPREAD, _FITTED_TRAVEL)
        return caps

    def _check_motion(self, budget: Budget) -> None:
        plant, changes = self.chooser.model.plant, self._motion.own[1]
        m, names = len(plant.outputs), plant.outputs + plant.inputs
        limited = [*range(m if budget.spread else 0), *(m + j for j in plant.actuators if budget.travel)]
        if still := [k for k in limited if changes[k] <= 1e-24 * changes.max()]:
            key, cause, other = (
                ("spread", "No noise moves it", "travel")
                if still[0] < m
                else ("travel", "The controller never moves it", "spread")
            )
            cure = "Give it some noise" if still[0] < m else "List it in plant.measured_inputs"
            raise LoopmarkError(
                f"watermark.{key} is a share of the {key} that {names[still[0]]} has by itself, and it has "
                f"none. {cause} in this model. {cure}, or size the watermark by {other} alone or by "
                "covariance."
            )

    @cached_property
    def _motion(self) -> Motion:
        if motion := known_motion(self.chooser.loop):
            return motion
        cure = (
            "the model does not describe it. Add its gains as [[controller.pid]], or `identify` a "
            "closed-loop log"
            if self.chooser.model.own_controller is None
            else "the one that the model describes does not stabilise this plant. Check its signs"
        )
        raise LoopmarkError(
            f"watermark.travel and watermark.spread depend on your controller, and {cure}. Or give "
            "watermark.covariance or watermark.delay instead."
        )

    @cached_property
    def _powers(self) -> Array:
        """Of each signal's response to each input's watermark, [signal, input, frequency]."""
        return np.abs(spectrum(impulse_response(*self._motion.marked, LENGTH))).transpose(1, 2, 0) ** 2

    @cached_property
    def _echoes(self) -> Array:
        return np.array([np.abs(spectrum(echo)).T ** 2 for echo in self.chooser.echoes.values()])

    @cached_property
    def _candidates(self) -> Array:
        """[input, filter, lag]."""
        model = self.chooser.model
        if not model.shaping.automatic:
            return self.chooser.given_filter()[:, None]
        every = filters_below(model.shaping.bandwidth, model.plant.dt).coefficients
        return np.tile(every, (len(model.R), 1, 1))


def _step_variance(travel: float, boost: float, step: Array) -> Array:
    """Of the quiet watermark's steps, over an actuator's own, when they add this share to its travel."""
    share = steep_share(boost, step)
    under, over = np.zeros(step.shape), np.full(step.shape, travel * (2 + travel))
    for _ in range(60):
        middle = (under + over) / 2
        too_far = (1 - share) * np.sqrt(1 + middle) + share * np.sqrt(1 + boost**2 * middle) > 1 + travel
        under, over = np.where(too_far, under, middle), np.where(too_far, middle, over)
    return over
