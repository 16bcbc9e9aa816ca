"""How loud the watermark was, over a run of any length."""

import numpy as np

from loopmark.arrays import Array

_POINTS = 750


class Loudness:
    """The mean level in each of at most 2 · `_POINTS` stretches of `width` samples, from `first` on."""

    def __init__(self, first: int = 0) -> None:
        self.first, self.width, self.loud = first, 1, 0
        self._sums = np.zeros((2, 2 * _POINTS))  # of the levels, and of the samples that have one

    def add(self, first: int, level: Array) -> None:
        """NaN is a level that is not known."""
        offset, known = first - self.first, np.flatnonzero(level == level)
        while offset + len(level) > self._sums.shape[1] * self.width:
            self.width *= 2
            self._sums = np.pad(self._sums[:, ::2] + self._sums[:, 1::2], ((0, 0), (0, _POINTS)))
        places = (offset + known) // self.width
        self._sums += [np.bincount(places, each, 2 * _POINTS) for each in (level[known], None)]
        self.loud += int(np.count_nonzero(level > 1))

    @property
    def share(self) -> float | None:
        """Of the samples whose level is known, those in a challenge."""
        known = float(self._sums[1].sum())
        return self.loud / known if known else None

    @property
    def edges(self) -> Array:
        return self.first + self.width * np.arange(2.0 * _POINTS + 1)

    @property
    def means(self) -> Array:
        return self._sums[0] / np.where(self._sums[1], self._sums[1], np.nan)
