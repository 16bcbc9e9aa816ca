"""The balance test: its fresh state, and its causes in words."""

from functools import cached_property

import numpy as np

from loopmark.arrays import Array, bit_mask
from loopmark.detection.evidence.balance.estimator import Estimator, design_estimator
from loopmark.detection.evidence.balance.loads import Balance
from loopmark.detection.evidence.balance.view import view
from loopmark.detection.residuals.predictor import start_filter
from loopmark.model.model import Model
from loopmark.threads import one_thread


class BalanceTest:
    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def estimator(self) -> Estimator:
        with one_thread():
            return design_estimator(self.model)

    def start(self) -> Balance:
        model, plant, found = self.model, self.model.plant, self.estimator
        (m, q), count = plant.D.shape, len(found.low)
        values = np.zeros((count, 1 + q))
        values[:, 0] = (found.low + found.high) / 2
        heard = [bit_mask(np.flatnonzero(row)) for row in found.heard]
        return Balance(
            filter=start_filter(found.channel, tuple(range(q)), 0, np.zeros((q, q)), known=False),
            count=count,
            readout=found.readout.sum(axis=1),
            pace=1 / found.memory,
            pace_after_gap=found.pace_after_gap,
            awaited=heard,
            values=values,
            effects=np.zeros(count),
            peaks=np.zeros(count),
            low=found.low,
            high=found.high,
            usual_margin=found.usual_margin,
            alarm_margin=found.alarm_margin,
            unknown=((found.high - found.low + 2 * found.alarm_margin) / 4) ** 2,
            tolerance=model.gain_tolerance,
            readings=found.readings,
            heard=heard,
            moved=[bit_mask(np.flatnonzero(row)) for row in found.moved],
            forgeable=bit_mask(set(range(m)) - set(model.trusted)),
            y=np.zeros(m),
            u=np.zeros(q),
        )

    def cause(self, cause: Array, blamed: tuple[str, ...]) -> str:
        index, *figures = cause.tolist()
        return view(self.model.plant, self.estimator, int(index), blamed).cause(*figures)
