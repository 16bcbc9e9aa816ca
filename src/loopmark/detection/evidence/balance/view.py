"""A load's estimate as an engineer would say it: in the units of the sensor that shows it best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopmark.detection.evidence.balance.estimator import Estimator
from loopmark.model.model import Plant

_INTEGRATING = 1000  # samples: a sensor that takes longer than this to settle shows a load by its slope
_NAMED = 4  # signals in one phrase


@dataclass(frozen=True)
class View:
    """The estimate times `factor` is what `sources` leave unexplained in the sensor, or in its slope."""

    sensor: str
    factor: float
    unit: str
    is_rate: bool
    sources: str  # such as "heater explains"

    @property
    def title(self) -> str:
        name = f"the rise of {self.sensor}" if self.is_rate else self.sensor
        return f"{name}{f' [{self.unit}]' * bool(self.unit)}, less what {self.sources}"

    def cause(self, value: float, low: float, high: float) -> str:
        value, (low, high) = value * self.factor, sorted((low * self.factor, high * self.factor))
        # Enough decimals to tell the value from the end that it has passed.
        scale = min(max(abs(value), high - low) / 10, max(value - high, low - value)) or 1.0
        digits = min(max(-math.floor(math.log10(abs(scale))), 0), 15)
        size = f"{abs(value):.{digits}f} {self.unit}".strip()
        known = (
            f"loads have given {low:z.{digits}f} to {high:z.{digits}f}" if low < high else "no load does that"
        )
        if self.is_rate:
            moves = "rises" if value > 0 else "falls"
            return f"{self.sensor} {moves} {size} faster than {self.sources}; {known}"
        return f"{self.sensor} is {size} {'above' if value > 0 else 'below'} what {self.sources}; {known}"


def view(plant: Plant, found: Estimator, index: int, blamed: Sequence[str] = ()) -> View:
    """It is from the sensor that is `blamed`, if only one is and it counts in that estimate."""
    level, slope = found.readings[index], found.slopes[index]
    weights = np.maximum(np.abs(level), np.abs(slope) / _INTEGRATING) * found.noise
    own = weights * found.moved[index] * found.heard[index]
    named = weights * found.heard[index] * [(name,) == tuple(blamed) for name in plant.outputs]
    i = int(next(each for each in (named, own, weights) if each.any()).argmax())
    is_rate = abs(level[i]) * _INTEGRATING < abs(slope[i])
    shares = np.abs(found.commands) / (found.high - found.low + 2 * found.alarm_margin)[:, None]
    names = [name for j, name in enumerate(plant.inputs) if shares[index, j] > shares[:, j].max() / 20]
    names += [name for k, name in enumerate(plant.outputs) if k != i and found.heard[index, k]]
    names = (
        names if len(names) <= _NAMED else [*names[: _NAMED - 1], f"{len(names) - _NAMED + 1} more signals"]
    )
    *others, last = names or ["the model"]
    unit = dict(plant.units).get(plant.outputs[i], "")
    return View(
        sensor=plant.outputs[i],
        factor=1 / (slope[i] * plant.dt) if is_rate else 1 / level[i],
        unit=f"{unit or 'units'} a second" if is_rate else unit,
        is_rate=bool(is_rate),
        sources=f"{', '.join(others)} and {last} explain" if others else f"{last} explains",
    )
