"""The balance test's estimates over a record of any length, as their extremes in some thousand stretches.

Rows that are further apart than the model's samples are joined by straight lines. That errs just after a
sudden change, and leaves the rows' noise unsmoothed, so a running median follows.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from loopmark.arrays import Array
from loopmark.detection.evidence.balance.estimator import USUAL
from loopmark.detection.evidence.balance.loads import Balance, smooth
from loopmark.detection.evidence.balance.test import BalanceTest
from loopmark.native.jit import kernel
from loopmark.runtime.trace import Trace

_STRETCHES = 8192
_FEWEST, _MOST = 9, 301  # rows in the median
_WATCHED = 20  # rows, at least, over which movement is averaged
_SETTLING = 8  # memories of the smoothing, after which an estimate has forgotten what came before


@kernel
def _follow(b: Balance, rows: Array, steps: int, paces: Array, taken: Array, found: Array) -> None:
    """`rows` is [y, u], from the row before the first. `found` gets each estimate and its allowance."""
    m, q = b.filter.outputs, b.filter.inputs
    for r in range(len(found)):
        unused = unknown = 0
        for k in range(m + q):
            if not abs(rows[r + 1, k]) < 1e30:
                unused, unknown = unused | (k < m) << k % 64, unknown | (k >= m)
        for step in range(0 if unknown else steps):  # before the first command
            for k in range(m + q):
                now, before = rows[r + 1, k], rows[r, k]
                value = now + (before - now) * (1 - (step + 1) / steps) if abs(before) < 1e30 else now
                if k < m:
                    b.y[k] = value
                else:
                    b.u[k - m] = value
            for g in range(b.count):
                b.pace[g] = max(paces[g], 1 / (taken[g] + 1))  # at first it is the plain mean
            smooth(b, unused, 0)
            for g in range(b.count):
                taken[g] += not b.idle >> g & 1
        for g in range(b.count):
            ready = taken[g] * paces[g] >= 2
            found[r, 0, g] = b.values[g * b.filter.copies] if ready else math.nan
            found[r, 1, g] = b.tolerance * b.effects[g]


class Survey:
    """`spacing` is the samples from one row to the next. `trace` has these columns, in this order.

    A value is cut to the `most` that each signal can be from its operating point, to be soon forgotten.
    `lower` and `upper` are each estimate plus and less its allowance, `values` the estimate itself, `signals`
    the rows, and `movement` the mean size of each signal's latest steps from row to row.
    """

    def __init__(self, test: BalanceTest, spacing: float, most: Any = np.inf) -> None:
        self._most = most
        self.plant, self.estimator, self._state = test.model.plant, test.estimator, test.start()
        count, signals, memory = len(test.estimator.low), sum(self.plant.D.shape), test.estimator.memory.max()
        settling = _SETTLING * memory + len(self.plant.A)
        self._steps = round(min(max(spacing, 1), 4 * settling))  # beyond that, each row is a steady state
        self._window = (
            _FEWEST if self._steps == 1 else int(np.clip(5 * memory / self._steps, _FEWEST, _MOST)) | 1
        )
        self._watched = max(math.ceil(settling / self._steps), _WATCHED)
        self.forgetting = self._watched + self._window  # rows, after which all that came before is forgotten
        self.lower, self.upper, self.values = (slice(k * count, (k + 1) * count) for k in range(3))
        self.flag = 3 * count + 2 * signals
        self.signals, self.movement = (
            slice(3 * count, self.flag - signals),
            slice(self.flag - signals, self.flag),
        )
        self._held = np.full((1, signals), np.nan)
        if self._steps > 1:  # there is time for the estimates to wait until they are sure
            self._state.unknown[...] = self.estimator.spread**2
        self._before = np.full((self._watched, signals), np.nan)
        self.trace, self.rows = Trace(self.flag + 1, _STRETCHES), 0
        self._last, self._tail = np.full((1, signals), np.nan), np.zeros((0, 2 * count))
        self._taken, self._scatter = np.zeros(count), np.zeros(count)

    def add(self, first: int, rows: Array, flags: Any) -> None:
        """Rows of [y, u] in the log's units, and a flag to keep with each."""
        plant, count, rows = self.plant, len(self._taken), self._bridged(rows)
        centred = rows - np.append(plant.output_offset, plant.input_offset)
        centred = np.vstack([self._last, centred.clip(-self._most, self._most)])
        found = np.zeros((len(rows), 2, count))
        _follow(self._state, centred, self._steps, 1 / self.estimator.memory, self._taken, found)
        recent = np.vstack([self._tail, found.reshape(len(rows), -1)])
        self._last, self._tail = centred[-1:], recent[1 - self._window :]
        medians = self._medians(recent)[-len(rows) :]
        values, allowances = medians[:, :count], medians[:, count:]
        if self._steps > 1 and len(known := recent[np.isfinite(recent).all(axis=1), :count]) > 1:
            # From the usual step between rows to the standard deviation of a median of them.
            steps = np.median(np.abs(np.diff(known, axis=0)), axis=0)
            self._scatter += len(rows) * steps / 0.954 * 1.253 / math.sqrt(self._window)
        self.trace.add(
            first,
            np.column_stack(
                [values + allowances, values - allowances, values, rows, self._movement(rows), flags]
            ),
        )
        self.rows += len(rows)

    def _bridged(self, rows: Array) -> Array:
        """With each value held over any gap, since a historian may keep only changes.

        At the model's own rate, the predictor does better with a missing reading.
        """
        recent = np.vstack([self._held, rows])
        latest = np.maximum.accumulate(np.where(np.isnan(recent), 0, np.arange(len(recent))[:, None]), axis=0)
        held = np.take_along_axis(recent, latest, axis=0)
        self._held = held[-1:].copy()
        if self._steps == 1:
            held[:, : len(self.plant.C)] = recent[:, : len(self.plant.C)]
        return held[1:]

    def _movement(self, rows: Array) -> Array:
        """NaN where too few steps are known."""
        recent = np.vstack([self._before, rows])
        self._before, steps = recent[-self._watched :], np.abs(np.diff(recent, axis=0)).clip(max=self._most)
        sums, counts = (
            np.pad(np.cumsum(each, axis=0), ((1, 0), (0, 0)))
            for each in (np.nan_to_num(steps), np.isfinite(steps))
        )
        total, count = (each[self._watched :] - each[: -self._watched] for each in (sums, counts))
        return np.where(count > self._watched // 2, total, np.nan) / np.maximum(count, 1)

    def _medians(self, recent: Array) -> Array:
        """Of each row and those before it, or NaN where there are too few."""
        known, before = np.isfinite(recent), self._window // 2
        medians = [median_filter(each, self._window, origin=before) for each in np.nan_to_num(recent).T]
        return np.where(np.cumsum(known, axis=0) >= self._window, np.transpose(medians), np.nan)

    def ranges(self, kept: NDArray[np.bool_] | slice = slice(None)) -> Array:
        """[load, end]: the least that explains those stretches, beside usual noise and gain errors.

        Both ends are NaN where there is no estimate.
        """
        noise = USUAL * np.maximum(self.estimator.spread, self._scatter / max(self.rows, 1))
        low = np.fmin.reduce(self.trace.low[kept, self.lower], initial=np.nan) + noise
        high = np.fmax.reduce(self.trace.high[kept, self.upper], initial=np.nan) - noise
        middle = (low + high) / 2
        return np.column_stack([np.minimum(low, middle), np.maximum(high, middle)])
