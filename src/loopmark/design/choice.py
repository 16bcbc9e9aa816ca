"""From what a model asks of its watermark to the watermark itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design import actuators
from loopmark.design.cost import ClosedLoop
from loopmark.design.optimise import best_covariance
from loopmark.design.spectrum import LENGTH, Search, filters_below, spectrum
from loopmark.errors import LoopmarkError
from loopmark.model.durations import describe
from loopmark.model.model import Model
from loopmark.watermark.shape import Watermark, mean_power

_RUNGS = 8  # sizes that `delay` chooses from, for each doubling of the variance
_STRIDE, _REACH = 4 * _RUNGS, 24 * _RUNGS  # the longest step of that search, and how far it goes


@dataclass(frozen=True, eq=False)
class Chooser:
    """`echoes` has each sensor that an actuator reaches, as [lag, actuator]."""

    loop: ClosedLoop
    echoes: dict[int, Array]

    @property
    def model(self) -> Model:
        return self.loop.model

    @property
    def boost(self) -> float:
        return self.model.shaping.boost

    @property
    def protected(self) -> list[int]:
        return list(self.model.shaping.protect or self.echoes)

    def of_covariance(self, covariance: Array) -> Watermark:
        """Inputs that the covariance ties together share their filter."""
        if not self.model.shaping.automatic:
            return _possible(Watermark(covariance, self.given_filter(), self.boost))
        white = covariance[self._among]
        tied = np.linalg.matrix_power(white != 0, len(white))
        groups = {tuple(np.flatnonzero(row).tolist()) for row in tied if row.any()}
        chosen = self._search.improved(np.zeros(len(white), int), range(len(white)), white, None)
        for group in sorted(groups) * 2 if len(groups) > 1 else ():
            chosen = self._search.improved(chosen, group, white, None)
        return Watermark(covariance, self._filter(chosen, np.diag(white) > 0), self.boost)

    def of_cost(self, increase: float) -> Watermark:
        base, price = self.loop.base_cost(), self._price(Watermark.white(self.model.R))
        if not base > 0 or np.linalg.eigvalsh(price[self._among])[0] <= 0:
            raise LoopmarkError(
                "watermark.cost_increase needs a loop with some cost: noise that the controller feels, and a "
                "positive controller.R. Give watermark.covariance instead."
            )
        return self._within(increase * base / mean_power(self.boost))

    def of_delay(self, wanted: float, predict: Callable[[Watermark], float]) -> Watermark:
        """The smallest on a fixed ladder of sizes whose predicted delay is at most that."""
        if wanted >= self.model.false_alarm_interval:
            raise LoopmarkError(
                f"watermark.delay is {wanted:,.0f} samples, and a false alarm may come as soon. Ask for far "
                "less, or raise detector.false_alarm_interval."
            )
        price = self._price(Watermark.white(self.model.R))[self._among]
        if np.linalg.eigvalsh(price)[0] <= 0:
            raise LoopmarkError("watermark.delay needs a positive controller.R, to weigh the inputs by.")
        sized = cache(lambda rung: self._within(2 ** (rung / _RUNGS)))
        excess = cache(lambda rung: math.log2(min(predict(sized(rung)), 1e15) / wanted))
        faintest = min(np.max(np.sum(self.echoes[i] ** 2, axis=0) / np.diag(price)) for i in self.protected)
        first = rung = round(_RUNGS * math.log2(20 / wanted / faintest))
        slow, quick = None, None
        while slow is None or quick is None or quick - slow > 1:
            slow, quick = (rung, quick) if excess(rung) > 0 else (slow, rung)
            if slow is not None and quick is not None:
                share = excess(slow) / (excess(slow) - excess(quick))
                rung = min(max(slow + round(share * (quick - slow)), slow + 1), quick - 1)
                continue
            last, stride = (
                rung,
                min(math.ceil(1.5 * _RUNGS * abs(excess(rung))) + abs(rung - first) // 2 + 1, _STRIDE),
            )
            rung += stride if quick is None else -stride
            if abs(rung - first) > _REACH or np.allclose(
                sized(rung).covariance, sized(last).covariance, atol=0
            ):
                if quick is None:
                    raise self._too_soon(wanted, predict(sized(last)))
                break
        return sized(quick)

    def _too_soon(self, wanted: float, soonest: float) -> LoopmarkError:
        plant, shaping = self.model.plant, self.model.shaping
        held = [
            *["plant.input_rate_limit"] * (plant.rate_limit is not None),
            *["watermark.bandwidth"] * (shaping.bandwidth is not None),
        ]
        return LoopmarkError(
            f"watermark.delay is {wanted:,.0f} samples, but no watermark"
            f"{' within ' + ' and '.join(held) if held else ''} catches a forgery of each protected sensor "
            f"that soon. The largest takes {soonest:,.0f} ({describe(soonest * plant.dt)}). Ask for more "
            f"than that{', or protect fewer sensors' if len(self.protected) > 1 else ''}."
        )

    def _within(self, budget: float) -> Watermark:
        """Filters and directions take turns, each chosen for the other. `budget` is the quiet cost."""
        inputs = range(len(self.model.plant.actuators))
        watermark = self._directed(self.given_filter(), budget)
        if self.model.shaping.automatic:
            chosen = np.zeros(len(inputs), int)
            together, apart = [list(inputs)], [[j] for j in inputs]
            for groups in (together, apart, apart)[: 3 if len(inputs) > 1 else 1]:
                gains = np.sqrt(np.diag(watermark.overlap))
                white = (watermark.drive * np.outer(gains, gains))[self._among]
                for group in groups:
                    chosen = self._search.improved(chosen, group, white, budget)
                if not np.array_equal(filter := self._filter(chosen), watermark.filter):
                    watermark = self._directed(filter, budget)
        strict = self.model.shaping.delay is None
        return actuators.fitted(self.model.plant, watermark, self._price(watermark), budget, strict)

    def _directed(self, filter: Array, budget: float) -> Watermark:
        unit, drive = Watermark(np.eye(len(filter)), filter), np.zeros((len(filter),) * 2)
        narrow = Watermark(unit.covariance[self._among], filter[self.model.plant.actuators])
        heard = [
            narrow.filtered(np.pad(self.boost * self.echoes[i], ((0, narrow.memory // 4), (0, 0))))
            for i in self.protected
        ]
        drive[self._among] = best_covariance(heard, self._price(unit)[self._among], budget)
        return Watermark(drive * unit.overlap, filter, self.boost)

    @property
    def _by_variance(self) -> bool:
        """The stand-in's cost means nothing to a user who has not asked for it by name."""
        return self.model.external and self.model.cost_increase is None

    def _price(self, watermark: Watermark) -> Array:
        return self.model.R * watermark.overlap if self._by_variance else self.loop.price(watermark)

    @property
    def _among(self) -> tuple[NDArray[np.int64], ...]:
        return np.ix_(self.model.plant.actuators, self.model.plant.actuators)

    def given_filter(self) -> Array:
        given = self.model.shaping.filter
        return np.zeros((len(self.model.R), 0)) if given is None else given

    def _filter(self, chosen: NDArray[np.int64], marked: NDArray[np.bool_] | bool = True) -> Array:
        filter = np.zeros((len(self.model.R), 2))
        filter[self.model.plant.actuators] = (self._search.filters.coefficients[chosen].T * marked).T + 0.0
        return filter[:, : 2 if filter[:, 1].any() else int(filter.any())]

    @cached_property
    def _search(self) -> Search:
        model, plant = self.model, self.model.plant
        free = self._by_variance or model.watermark_covariance is not None
        by_lag = model.R[None] if free else self.loop.price_by_lag(LENGTH)
        lagged = spectrum(by_lag[:, plant.actuators][:, :, plant.actuators])
        return Search(
            filters=filters_below(model.shaping.bandwidth, plant.dt),
            echoes=np.stack([spectrum(echo) for echo in self.echoes.values()], axis=1),
            protected=np.isin(list(self.echoes), self.protected),
            price=(lagged + lagged.conj().transpose(0, 2, 1)) / 2,
            tolerance=model.gain_tolerance,
            boost=self.boost,
            steepest=actuators.steepest(plant, self.boost)[plant.actuators],
            least=actuators.least(plant)[plant.actuators] / self.boost,
        )


def _possible(watermark: Watermark) -> Watermark:
    spread, lost = np.sqrt(np.diag(watermark.drive)), watermark.drive - watermark.root @ watermark.root.T
    if (np.abs(lost) > 1e-4 * np.outer(spread, spread)).any():
        raise LoopmarkError(
            "Inputs with such different rows of watermark.filter cannot be as closely correlated as "
            "watermark.covariance says. Give them one filter, or a diagonal covariance."
        )
    return watermark
