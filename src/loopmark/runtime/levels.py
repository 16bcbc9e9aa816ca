"""The watermark's level as a log or telemetry gives it, which may be rounded, unknown or wrong."""

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.challenge.audit import LEVEL_ROUNDING
from loopmark.detection.challenge.level import ladder_of
from loopmark.watermark.shape import Watermark


class Ladder:
    def __init__(self, watermark: Watermark) -> None:
        self._rungs = ladder_of(watermark)
        self._between = (self._rungs[1:] + self._rungs[:-1]) / 2

    def exact(self, level: Array) -> Array:
        """Without a log's rounding, which would swamp the innovation of a smooth watermark."""
        nearest = self._rungs[np.searchsorted(self._between, level)]
        return np.where(np.abs(level - nearest) <= LEVEL_ROUNDING, nearest, level)

    def usable(self, level: Array) -> Array:
        """As a column to scale the watermark by. Under an impossible level, the watermark is not known."""
        return np.where((level >= 1) & (level <= self._rungs[-1]), level, np.nan)[:, None]

    def applied(self, quiet: Array, level: Array) -> Array:
        return np.where(quiet != 0, quiet * self.usable(level), 0.0)

    def quiet(self, applied: Array, level: Array) -> Array:
        return np.where(applied != 0, applied / self.usable(level), 0.0)
