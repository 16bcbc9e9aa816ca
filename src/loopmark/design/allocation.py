"""Each input's filter and variance, for the soonest detection within several limits at once.

The inputs' watermarks are independent, so what they use of each limit adds up. As in `spectrum.py`, the
choice decides a keyed watermark: it is made from fixed lists, in a fixed order, by that file's formula.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design.spectrum import OTHERS, SHARPNESS, SMOOTH, WEIGHTS, first_best, log_delay

_SHARES = 2.0 ** (np.array(sorted(range(-16, 9), key=abs)) / 4)  # so no input is left without a watermark
_SWEEPS = 3
_CALM = 0.1  # where spread has no limit, half of it is still worth this power of 2 in delay
_BLOCKED = 10.0  # an input that stays within its dead band counts as this much in the log of the delay


@dataclass(frozen=True, eq=False)
class Allocation:
    """For a quiet watermark of variance 1 on each input."""

    spectra: Array  # [input, filter, frequency]
    steps: Array  # [input, filter]
    uses: Array  # [input, filter, limit], as a share of that limit
    swells: Array  # [input, filter, output], as a share of its own variance, for those with no limit
    echoes: Array  # [sensor, input, frequency], the power of the response
    protected: NDArray[np.bool_]
    least: Array  # [input, filter], the variance with which the command passes that input's dead band
    tolerance: float
    boost: float

    def best(self) -> tuple[NDArray[np.int64], Array]:
        """The filters and the variances.

        An input's share is what it would use of its tightest limit, before all are scaled to fit together.
        """
        count, filters = self.steps.shape
        chosen, shares = np.zeros(count, int), np.ones(count)
        for _ in range(_SWEEPS if count > 1 else 1):
            before = chosen.copy(), shares.copy()
            for j in range(count):
                tried = np.arange(filters), np.full(filters, shares[j])
                chosen[j] = first_best(self._scores(chosen, shares, j, *tried))
            for j in range(count if count > 1 else 0):
                tried = np.full(len(_SHARES), chosen[j]), _SHARES
                shares[j] = _SHARES[first_best(self._scores(chosen, shares, j, *tried))]
            if np.array_equal(before, (chosen, shares)):
                break
        uses = self.uses[np.arange(count), chosen]
        variances = shares / uses.max(axis=1)
        variances /= (variances @ uses).max()
        for j in range(count):  # an input that has no part in the tightest limit takes up its own slack
            slack = np.maximum(1 + 1e-3 - variances @ uses, 0.0)
            variances[j] += np.min(slack / np.maximum(uses[j], 1e-12 * uses[j].max()))
        return chosen, variances / (variances @ uses).max()

    def _scores(
        self, chosen: NDArray[np.int64], shares: Array, j: int, filters: NDArray[np.int64], own_shares: Array
    ) -> Array:
        """About the log of the delay, for each of these filters and shares on input j."""
        every = np.arange(len(chosen))
        uses, spectra = self.uses[every, chosen], self.spectra[every, chosen]
        others = shares / uses.max(axis=1) * (every != j)
        own = own_shares / self.uses[j, filters].max(axis=1)
        scale = 1 / np.max(others @ uses + own[:, None] * self.uses[j, filters], axis=1)
        variances = scale[:, None] * (others + np.outer(own, every == j))
        delays = np.array(
            [
                log_delay(
                    np.outer(scale, others @ (echo * spectra))
                    + variances[:, [j]] * echo[j] * self.spectra[j, filters],
                    self.tolerance,
                    self.boost,
                )
                for echo in self.echoes
            ]
        )
        heard = (self.echoes * spectra) @ WEIGHTS * shares / uses.max(axis=1)
        part = heard[:, j] / np.maximum(heard.sum(axis=1), 1e-300)
        delays += SMOOTH * np.outer(part, np.log(self.steps[j, filters] / self.steps[j, chosen[j]]))
        slowest = np.logaddexp.reduce(SHARPNESS * delays[self.protected], axis=0) / SHARPNESS
        swell = (
            np.outer(scale, others @ self.swells[every, chosen]) + variances[:, [j]] * self.swells[j, filters]
        )
        penalty = _CALM * np.log1p(swell.max(axis=1, initial=0.0)) / 2
        least = np.where(every == j, self.least[j, filters, None], self.least[every, chosen])
        penalty += _BLOCKED * np.sum(variances < least, axis=1)
        return slowest + OTHERS * delays.mean(axis=0) + penalty
