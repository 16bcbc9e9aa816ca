"""The filter for each input that catches a forgery soonest.

The choice decides a keyed watermark, so it must stay the same from machine to machine and from release to
release. It is therefore made from a fixed list, by a formula that owes nothing to the detector's tuning.
With S the spectrum of a sensor's echo and τ the gain tolerance, a test gains in each sample

    I = ½ ∫ log(1 + (1 - τ)² S / (1 + (b + τ² + ω²) S))        b = 0 for a twin, 1 for a replay.

With a boost, S is at the mean power. A filter for the loudest would be so wide that one sample of delay
looks like a forgery, and alarms would wait to be confirmed.
The choice makes the geometric mean of the two delays least for the slowest protected sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.watermark.shape import mean_power

LENGTH = 8192  # of the pulse responses that are looked at
_SIZE = 8 * LENGTH
_BINS = np.unique(np.geomspace(1, _SIZE // 2, 480).round().astype(int))
FREQUENCIES = 2 * np.pi * _BINS / _SIZE
WEIGHTS = np.diff(np.concatenate([[0.0], (FREQUENCIES[1:] + FREQUENCIES[:-1]) / 2, [np.pi]])) / np.pi
_CORNERS = 2.0 ** (np.arange(-30, 7) / 4)  # radians a sample
_DAMPINGS = (1.0, 0.7, 0.45, 0.25, 0.12)
_SLOWEST_DECAY = 0.0025
IN_BAND = 0.95  # the share of the power that lies below `bandwidth`
_EVIDENCE = 10.0  # nats that an alarm takes, about
SHARPNESS = 8.0  # how nearly the slowest protected sensor decides alone
OTHERS = 0.02  # the weight of all sensors' delays, which settles the filters that the protected do not hear
SMOOTH = 0.05  # the best is a flat one, so half the travel is worth this power of 2 in delay

Complex = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Filters:
    coefficients: Array  # [filter, 2]
    responses: Complex  # [filter, frequency], each scaled to a variance of 1
    steps: Array  # the standard deviation of the change from sample to sample, at that variance


@cache
def _every_filter() -> Filters:
    """None, first-order lags, and second-order ones from well damped to resonant."""
    rows = [(0.0, 0.0), *((np.exp(-corner), 0.0) for corner in _CORNERS)]
    for damping in _DAMPINGS:
        poles = np.exp(_CORNERS * complex(-damping, np.sqrt(1 - damping**2)))
        rows += [(2 * p.real, -(abs(p) ** 2)) for p in poles if abs(p) < np.exp(-_SLOWEST_DECAY)]
    coefficients = np.round(rows, 7)
    return Filters(
        coefficients, responses(coefficients), np.sqrt(2 - 2 * coefficients[:, 0] / (1 - coefficients[:, 1]))
    )


def responses(coefficients: Array) -> Complex:
    lags = np.arange(1, coefficients.shape[1] + 1)
    gains = 1 / (1 - coefficients @ np.exp(-1j * np.outer(lags, FREQUENCIES)))
    return gains / np.sqrt(np.abs(gains) ** 2 @ WEIGHTS)[:, None]


def band_edges(coefficients: Array, dt: float) -> Array:
    """For each filter, the frequency in Hz below which IN_BAND of the power lies."""
    reached = np.cumsum(np.abs(responses(coefficients)) ** 2 * WEIGHTS, axis=1) >= IN_BAND
    return np.minimum(np.cumsum(WEIGHTS)[reached.argmax(axis=1)], 1.0) / (2 * dt)


def filters_below(bandwidth: float | None, dt: float) -> Filters:
    every = _every_filter()
    edges = band_edges(every.coefficients, dt)
    if not (kept := edges <= (bandwidth or np.inf)).any():
        raise LoopmarkError(
            f"watermark.bandwidth = {bandwidth:g} Hz is too low for dt = {dt:g} s, where the least is "
            f"{1.01 * edges.min():.3g} Hz. Raise it, or sample more slowly."
        )
    return Filters(every.coefficients[kept], every.responses[kept], every.steps[kept])


def spectrum(pulses: Array) -> Complex:
    """[lag, ...] to [frequency, ...]."""
    columns = pulses.reshape(len(pulses), -1).T
    return np.stack([np.fft.rfft(each, _SIZE)[_BINS] for each in columns], axis=1).reshape(
        -1, *pulses.shape[1:]
    )


def log_delay(power: Array, tolerance: float, boost: float) -> Array:
    """For a quiet echo of this spectrum, the mean of the logs of the delays for a twin and for a replay."""
    logs, power = [], mean_power(boost) * power
    for old_watermark in (0.0, 1.0):
        # A plant whose gain is off, or that is a sample late, turns part of the echo into noise.
        blur = old_watermark + tolerance**2 + FREQUENCIES**2
        heard = (1 - tolerance) ** 2 * power / (1 + blur * power) + 1e-30
        wait, share = 2 * _EVIDENCE / (np.log1p(heard) @ WEIGHTS), heard / (1 + heard)
        # The narrower the band, the longer a bet must stay open: about one over its width.
        lag = share**2 @ WEIGHTS / (share @ WEIGHTS) ** 2
        logs.append(np.log(wait + lag / 2 * (1 + np.log1p(2 * wait / lag))))
    return np.mean(logs, axis=0)


def first_best(scores: Array) -> int:
    """Rounding lets the earlier, simpler candidate win a tie on every machine."""
    return int(np.argmin(np.round(scores - scores.min(), 6)))


@dataclass(frozen=True, eq=False)
class Search:
    filters: Filters
    echoes: Complex  # [frequency, sensor, input]
    protected: NDArray[np.bool_]
    price: Complex  # [frequency, input, input], so that a spectrum S costs ∫ trace(price S)
    tolerance: float
    boost: float
    steepest: Array  # the most that each input's quiet step may be
    least: Array  # and the least that its size must be

    def improved(
        self, chosen: NDArray[np.int64], group: Sequence[int], white: Array, budget: float | None
    ) -> NDArray[np.int64]:
        """`chosen` with the best filter for a group of inputs. `white` is the covariance before filtering.

        With a `budget`, each candidate is scaled to cost that. Without one its size is fixed.
        """
        filters, inside = self.filters, np.isin(np.arange(len(chosen)), group)
        rest = filters.responses[chosen].T * ~inside

        loudness = np.abs(filters.responses) ** 2

        def power(alone: Complex, mixed: Complex, own: Complex) -> Array:
            """For each candidate c, Σ q_ij f_i* f_j white_ij, where the group's f is c.

            The parts are the terms in which neither, one or both of i and j are in the group.
            """
            return np.abs(alone.real + 2 * (mixed * filters.responses).real + own.real * loudness)

        def cost() -> Array:
            terms = self.price * white
            half = np.einsum("fi,fij->fj", rest.conj(), terms)
            own = terms[:, inside][:, :, inside].sum(axis=(1, 2))
            return power(np.sum(half * rest, axis=1), half[:, inside].sum(axis=1), own) @ WEIGHTS

        def echoed(echo: Complex) -> Array:
            """Here q_ij is echo_i* echo_j."""
            others, own = echo * rest, echo[:, inside]
            half, within = others.conj() @ white, own.conj() @ white[np.ix_(inside, inside)]
            pairs = (half, others), (half[:, inside], own), (within, own)
            return power(*(np.sum(left * right, axis=1) for left, right in pairs))

        steps, spread = (
            np.where(inside, filters.steps[:, None], filters.steps[chosen]),
            np.sqrt(np.diag(white)),
        )
        room = 1 / np.maximum(np.max(steps * spread / self.steepest, axis=1), 1e-100) ** 2
        scale = np.minimum(budget / cost(), room) if budget else np.ones(len(room))
        delays = np.array(
            [
                log_delay(scale[:, None] * echoed(echo), self.tolerance, self.boost)
                for echo in self.echoes.transpose(1, 0, 2)
            ]
        )
        heard = np.tensordot(WEIGHTS, np.abs(self.echoes) ** 2, 1) * spread**2
        shares = heard[:, inside].sum(axis=1) / np.maximum(heard.sum(axis=1), 1e-300)
        delays += SMOOTH * np.outer(shares, np.log(filters.steps))
        slowest = np.logaddexp.reduce(SHARPNESS * delays[self.protected], axis=0) / SHARPNESS
        size = self.least[inside] if budget else spread[inside]
        excess = np.log(np.maximum(filters.steps * np.max(size / self.steepest[inside]), 1.0))
        score = slowest + OTHERS * delays.mean(axis=0) + 1e3 * excess
        return np.where(inside, first_best(score), chosen)
