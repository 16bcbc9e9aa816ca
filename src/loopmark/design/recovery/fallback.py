"""Which sensors a plant can do without, and the estimator that does without them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations, islice

import numpy as np
from scipy.sparse.csgraph import connected_components

from loopmark.arrays import Array
from loopmark.design.recovery.uncertainty import Forecast, Part
from loopmark.detection.evidence.life.test import USEFUL, LifeTest
from loopmark.detection.residuals.channel import Channel
from loopmark.model.model import Model
from loopmark.model.modes import hidden_modes
from loopmark.model.recovery import MOST_MEMORY

_MOST_SETS = 256  # of a part's sensors that are tried. That is all of them for up to eight sensors
_KEPT = 16  # forecasts


@dataclass(frozen=True, eq=False)
class Fallback:
    """`channel` has the plant's states times `scale`, and `floor` each output's steady error variance.

    Its model has loads that keep to their ranges. That holds no sensor whose error has no bound, and which is
    therefore `needed`.
    """

    model: Model
    feedback: Array
    life: LifeTest
    channel: Channel
    scale: Array
    floor: Array
    needed: frozenset[int] = frozenset()
    _forecasts: dict[tuple[Part, tuple[int, ...]], Forecast] = field(default_factory=dict, init=False)

    @cached_property
    def parts(self) -> list[Part]:
        plant = self.model.plant
        n, m = plant.C.T.shape
        links = (np.pad(np.vstack([plant.A, plant.C]), ((0, 0), (0, m))) != 0) | (plant.noise != 0)
        labels = connected_components(links, directed=False)[1]
        return [
            Part(*(tuple(np.flatnonzero(each == label).tolist()) for each in (labels[:n], labels[n:])))
            for label in dict.fromkeys(labels[n:].tolist())
        ]

    def part_of(self, sensor: int) -> Part:
        return next(part for part in self.parts if sensor in part.outputs)

    @cached_property
    def usual_room(self) -> Array:
        """From the target, or else the operating point, or else the middle, to the nearer safe limit."""
        plant, recovery = self.model.plant, self.model.recovery
        (low, high), aim = plant.safe, plant.output_offset
        if recovery:
            aim = np.where(np.isnan(recovery.target), aim, recovery.target)
        room = np.minimum(aim - low, high - aim)
        return np.where(room > 0, room, (high - low) / 2)

    def time_left(
        self, part: Part, used: Sequence[int], P: Array | None = None, room: Array | None = None
    ) -> float:
        """`P` is the excess covariance of all the channel's states, and `room` is for all the outputs."""
        room = (self.usual_room if room is None else room)[list(part.outputs)]
        if not np.isfinite(room).any():
            return math.inf
        key = part, tuple(used)
        if key not in self._forecasts:
            if len(self._forecasts) == _KEPT:
                self._forecasts.clear()
            self._forecasts[key] = Forecast(self.channel, self.floor, part, used)
        own = np.zeros((len(part.states),) * 2) if P is None else P[np.ix_(part.states, part.states)]
        return self._forecasts[key].time_left(own, room)

    def holds(self, part: Part, used: Sequence[int]) -> bool:
        """Whether those sensors keep the part's uncertainty bounded, and inside its safe limits."""
        plant = self.model.plant
        A, C = plant.A[np.ix_(part.states, part.states)], plant.C[np.ix_(list(used), part.states)]
        whole = self.needed.intersection(part.outputs).issubset(used)
        return whole and not hidden_modes(A, C).size and self.time_left(part, used) == math.inf

    def is_limited(self, sensor: int) -> bool:
        """Whether its part of the plant has safe limits."""
        return bool(np.isfinite(self.usual_room[list(self.part_of(sensor).outputs)]).any())

    def is_spare(self, sensor: int) -> bool:
        """Whether suspicion may take it. A range bounds a load that no sensor sees, but may be of any width.

        So unless safe limits say what is too wide, the others must see every load.
        """
        plant, loads = self.model.plant, self.model.plant.load_states
        if not loads or self.is_limited(sensor):
            return True
        A = plant.A.copy()
        A[loads, loads] = 1.0
        return not hidden_modes(A, np.delete(plant.C, sensor, axis=0)).size

    @cached_property
    def holdings(self) -> list[tuple[tuple[int, ...], Part]]:
        """Sets of sensors that hold a part. So does any set that contains one."""
        found = []
        for part in self.parts:
            trusted = [i for i in part.outputs if i in self.model.trusted]
            enough: list[set[int]] = []
            for chosen in _small_sets_first([i for i in part.outputs if i not in trusted]):
                # A trusted sensor is listed only where it is needed, since it may fall silent.
                for used in map(set, dict.fromkeys([chosen, (*chosen, *trusted)])):
                    if not any(each <= used for each in enough) and (
                        len(used) == len(part.outputs) or self.holds(part, sorted(used))
                    ):
                        enough.append(used)
            found += [(tuple(sorted(used)), part) for used in enough]
        return found

    @cached_property
    def lags(self) -> dict[int, float]:
        """For each sensor that could be forged, the age that its proof stays under. The slowest is first."""
        lags = {i: self.life.usual_lag(i) for i in range(len(self.floor)) if i not in self.model.trusted}
        return dict(sorted(lags.items(), key=lambda item: -item[1]))

    @property
    def provable(self) -> list[int]:
        return [i for i, lag in self.lags.items() if lag <= USEFUL]

    @property
    def memory(self) -> int:
        """By default twice the age at which an alarm is due, for sensors that turn out slower."""
        if self.model.recovery and self.model.recovery.memory:
            return self.model.recovery.memory
        wanted = self.model.max_unverified
        due = max(
            [min(lag, USEFUL) for lag in self.lags.values()] + [wanted if isinstance(wanted, int) else 0]
        )
        return int(min(2 * due, MOST_MEMORY // sum(self.model.plant.D.shape)))


def _small_sets_first(sensors: list[int]) -> list[tuple[int, ...]]:
    """Where there are too many, those with the fewest and with the most sensors."""
    count = len(sensors)

    def of_size(size: int) -> Iterator[tuple[int, ...]]:
        return combinations(sensors, size)

    sizes = sorted(range(count + 1), key=lambda size: min(size, count - size))
    return sorted(islice(chain.from_iterable(map(of_size, sizes)), _MOST_SETS), key=len)
