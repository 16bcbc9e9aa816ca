"""A watermark's law: on input j, e(n) = Σ_k filter[j, k] e(n - 1 - k) + ν(n), with ν = root z and z white.

Every bet is on z, the part of e that its own past does not foretell. A filter without zeros gives z back
from a few logged samples of e, wherever a log begins.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import block_diag

from loopmark.arrays import Array, factor, impulse_response, transform_size
from loopmark.model.shaping import slowest_pole
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.struct import Floats, Struct

_FORGOTTEN = 45  # time constants after which the filter's start is under round-off
# The share of a healthy plant's watermark power that goes into challenges. It sizes the watermarks of
# stored models, so it must not change.
CHALLENGE_POWER = 0.3


def mean_power(boost: float) -> float:
    """The long-run mean of the level squared on a healthy plant. The rule for the level keeps it so."""
    return 1 / (1 - CHALLENGE_POWER * (1 - boost**-2))


def loud_share(boost: float) -> float:
    """The share of the time at `boost` that gives that mean."""
    return CHALLENGE_POWER * mean_power(boost) / boost**2 if boost > 1 else 0.0


@dataclass(frozen=True, eq=False)
class Watermark:
    """`covariance` is that of e while it is quiet. A white watermark's `filter` has no columns.

    What is applied is e times a *level*, which is 1 while it is quiet and rises to `boost` in a challenge.
    """

    covariance: Array
    filter: Array
    boost: float = 1.0

    @classmethod
    def white(cls, covariance: Array) -> "Watermark":
        return cls(covariance, np.zeros((len(covariance), 0)))

    @property
    def mean_power(self) -> float:
        return mean_power(self.boost)

    @property
    def recorded_power(self) -> float:
        """That of the watermark in a recording of a healthy plant, as a share of the loudest."""
        return self.mean_power / self.boost**2

    @property
    def loud_covariance(self) -> Array:
        return self.boost**2 * self.covariance

    def at_level(self, level: float) -> "Watermark":
        """The steady watermark of that size."""
        return Watermark(level**2 * self.covariance, self.filter)

    @property
    def order(self) -> int:
        return self.filter.shape[1]

    @cached_property
    def memory(self) -> int:
        """The samples of z that one sample of e depends on."""
        pole = max(slowest_pole(self.filter), 0.5)
        return self.order and self.order * 8 + math.ceil(_FORGOTTEN / -math.log(pole))

    @cached_property
    def system(self) -> tuple[Array, Array, Array]:
        """A, B and C of e = C past + ν, past⁺ = A past + B ν."""
        inputs, order = self.filter.shape
        B = np.kron(np.eye(inputs), np.eye(order, 1))
        C = block_diag(*self.filter[:, None])
        return np.kron(np.eye(inputs), np.eye(order, k=-1)) + B @ C, B, C

    @cached_property
    def pulses(self) -> Array:
        """Each input's response to a pulse of its ν, [lag, input]."""
        (A, B, C), ones = self.system, np.ones((len(self.filter), 1))
        return impulse_response(A, B @ ones, C, ones, self.memory + 1)[:, :, 0]

    @cached_property
    def overlap(self) -> Array:
        """The covariance of e is that of ν times this, entry by entry."""
        return self.pulses.T @ self.pulses

    @cached_property
    def drive(self) -> Array:
        """The covariance of ν."""
        return self.covariance / np.where(self.covariance, self.overlap, 1.0)

    @cached_property
    def root(self) -> Array:
        return factor(self.drive)

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def spread(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def fresh(self) -> Array:
        """For each input, the share of its variance that its past does not foretell."""
        return 1 / np.diag(self.overlap)

    @cached_property
    def steps(self) -> Array:
        """The standard deviation of each input's change from one sample to the next."""
        changes = np.diff(self.pulses, axis=0, prepend=0.0, append=0.0)
        return np.sqrt(np.diag(self.drive) * np.sum(changes**2, axis=0))

    @property
    def least_step(self) -> float:
        """That of the smoothest input, over its standard deviation. It sets the pace of the level's ramps."""
        marked = self.spread > 0
        return float(np.min(self.steps[marked] / self.spread[marked]))

    @cached_property
    def narrowness(self) -> float:
        """The whole band over the width of its widest input's: 1 for a white watermark."""
        power = np.abs(np.fft.fft(self.pulses[:, self.spread > 0], 2 * len(self.pulses), axis=0)) ** 2
        return float(np.min(np.mean(power**2, axis=0) / np.mean(power, axis=0) ** 2))

    def filtered(self, response: Array) -> Array:
        """A pulse response to e, [lag, ..., input], as one to ν, of the same length."""
        if not self.order:
            return response
        size = transform_size(2 * len(response))
        gains, shaped = np.fft.rfft(self.pulses[: len(response)], size, axis=0), np.empty(response.shape)
        for index in np.ndindex(response.shape[1:-1]):  # all at once, the spectra can take a gigabyte
            spectrum = np.fft.rfft(response[:, *index], size, axis=0) * gains
            shaped[:, *index] = np.fft.irfft(spectrum, size, axis=0)[: len(response)]
        return shaped

    def innovations(self, e: Array) -> Array:
        """ν for rows of e. It is 0 where the watermark is off, and until `order` rows of it are known."""
        if not self.order:
            return e
        found, count = np.zeros_like(e), max(len(e) - self.order, 0)
        on = reduce(np.logical_or, (column != 0 for column in e.T))  # by columns, since rows are short
        known = reduce(np.logical_and, (on[k : k + count] for k in range(self.order + 1)))
        with np.errstate(invalid="ignore", over="ignore"):
            for j, column in enumerate(e.T):
                fresh = column[self.order :]
                for k in range(self.order):
                    fresh = fresh - self.filter[j, k] * column[self.order - 1 - k :][:count]
                np.copyto(found[self.order :, j], fresh, where=known)
        return found


class Shaper(Struct):
    """The filter as it runs."""

    inputs: int
    order: int
    filter: Floats
    past: Floats  # of e, newest first
    known: int = 0  # samples of that


def start_shaper(watermark: Watermark) -> Shaper:
    inputs, order = watermark.filter.shape
    return Shaper(inputs=inputs, order=order, filter=watermark.filter, past=np.zeros((inputs, order)))


@inline
def _advance(s: Shaper, j: int) -> float:
    """What the past foretells of input j. It makes room for the new value."""
    weights, past, expected = s.filter + j * s.order, s.past + j * s.order, 0.0
    for k in range(s.order - 1, 0, -1):
        no_unroll()
        expected += weights[k] * past[k]
        past[k] = past[k - 1]
    return expected + weights[0] * past[0]


@inline
def colour(s: Shaper, e: Floats) -> None:
    """Turn one sample of ν into e."""
    for j in range(s.inputs if s.order else 0):
        no_unroll()
        e[j] += _advance(s, j)
        s.past[j * s.order] = e[j]


@inline
def whiten(s: Shaper, e: Floats, innovation: Floats) -> None:
    """The reverse, as `Watermark.innovations` does it."""
    on = False
    for j in range(s.inputs):
        no_unroll()
        on |= e[j] != 0.0
    for j in range(s.inputs):
        no_unroll()
        surprise = e[j] - _advance(s, j)
        innovation[j], s.past[j * s.order] = surprise if on and s.known == s.order else 0.0, e[j]
    s.known = min(s.known + 1, s.order) if on else 0
