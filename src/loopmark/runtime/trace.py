"""A log of any length, thinned to what a plot can show without losing a peak."""

import numpy as np

from loopmark.arrays import Array

_POINTS = 1500


class Trace:
    """The least and the greatest of each signal in each of at most 2 · _POINTS stretches of samples."""

    def __init__(self, signals: int) -> None:
        self.width = 1
        self._buckets = np.zeros(0, dtype=np.int64)
        self.low, self.high = np.zeros((0, signals)), np.zeros((0, signals))

    @property
    def samples(self) -> Array:
        return self._buckets * float(self.width)

    def add(self, first: int, values: Array) -> None:
        values = np.where(np.abs(values) < 1e100, values, np.nan)
        self._merge(
            np.append(self._buckets, (first + np.arange(len(values))) // self.width),
            np.vstack([self.low, values]),
            np.vstack([self.high, values]),
        )
        while len(self._buckets) > 2 * _POINTS:
            self.width *= 2
            self._merge(self._buckets // 2, self.low, self.high)

    def _merge(self, buckets: np.ndarray, low: Array, high: Array) -> None:
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        self._buckets, self.low, self.high = (
            buckets[starts],
            np.fmin.reduceat(low, starts),
            np.fmax.reduceat(high, starts),
        )
