"""A log of any length, thinned to what a plot can show without losing a peak."""

from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.logs.calendar import Times

_POINTS = 750


class Trace:
    """The least and the greatest of each signal in each of at most 2 · `points` stretches of samples."""

    def __init__(self, signals: int, points: int = _POINTS) -> None:
        """It keeps that many of the first columns."""
        self.width, self._points = 1, points
        self._buckets = np.zeros(0, dtype=np.int64)
        self.low, self.high = np.zeros((0, signals)), np.zeros((0, signals))
        self._dated: dict[int, float] = {}
        self._last_times: Times | None = None

    @property
    def samples(self) -> Array:
        return self._buckets * float(self.width)

    @property
    def times(self) -> Times | None:
        """Of the first sample of each block."""
        samples, seconds = np.array(list(self._dated)), np.array(list(self._dated.values()))
        return self._last_times and replace(self._last_times, samples=samples, seconds=seconds)

    def add(self, first: int, values: Array, times: Times | None = None) -> None:
        if times:
            self._dated[first], self._last_times = float(times.at(first)), times
        values = values[:, : self.low.shape[1]]
        values = np.where(np.abs(values) < 1e100, values, np.nan)
        self._merge(
            np.append(self._buckets, (first + np.arange(len(values))) // self.width),
            np.vstack([self.low, values]),
            np.vstack([self.high, values]),
        )
        while len(self._buckets) > 2 * self._points:
            self.width *= 2
            self._merge(self._buckets // 2, self.low, self.high)

    def _merge(self, buckets: np.ndarray, low: Array, high: Array) -> None:
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        self._buckets, self.low, self.high = (
            buckets[starts],
            np.fmin.reduceat(low, starts),
            np.fmax.reduceat(high, starts),
        )
