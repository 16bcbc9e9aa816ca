"""Slips in logging the watermark's level, which would make honest sensors look forged."""

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.runtime.samples import Samples
from loopmark.watermark.shape import Watermark

_CHANCE = 30.0  # a sum of n squared normal numbers passes 2n and this less than once in a million
_SHIFTS = {1: "late", -1: "early"}


class LevelSlips:
    """`column` names it, and its log."""

    def __init__(self, watermark: Watermark, column: str) -> None:
        self._watermark, self._column = watermark, column
        self._rows = self._filled = self._usable = 0

    def add(self, samples: Samples) -> None:
        if samples.level is None:
            return
        applied = np.isfinite(samples.u[:, 0]) & (True if samples.manual is None else ~samples.manual)
        level = samples.level[applied]
        self._rows, self._filled = self._rows + len(level), self._filled + int(np.isfinite(level).sum())
        self._usable += int(np.sum((level >= 1) & (level <= self._watermark.boost)))
        if not samples.keyed and (off := self._row_off(samples.e, samples.level)):
            raise LoopmarkError(
                f"{self._column} is one row {off}, so nothing was checked. Move that column, and in future "
                "read `loop.level` just after `step`."
            )

    def finish(self) -> None:
        if self._rows > 1 and not self._usable:
            raise LoopmarkError(
                f"{self._column} is never from 1 to the model's boost of {self._watermark.boost:g}, so "
                "nothing was checked. Look at that column with `loopmark inspect`."
            )
        if self._rows > 1 and 2 * self._filled < self._rows:
            raise LoopmarkError(
                f"{self._column} is empty in most rows, so nothing was checked. If it was stored on change, "
                "fill each empty cell with the level before it."
            )

    @np.errstate(all="ignore")
    def _row_off(self, e: Array, level: Array) -> str:
        """Where the level moves, the wrong one leaves the watermark's innovation far too large."""
        watermark, moving = self._watermark, np.roll(level, 1) != np.roll(level, -1)
        j = int(np.argmax(watermark.spread))

        def squares(shift: int) -> Array:
            fresh = watermark.innovations(e / np.roll(level, -shift)[:, None])
            return fresh[moving, j] ** 2 / watermark.drive[j, j]

        if np.nansum(own := squares(0)) <= (most := 2 * np.isfinite(own).sum() + _CHANCE):
            return ""
        return next((word for shift, word in _SHIFTS.items() if np.nansum(squares(shift)) <= most), "")
