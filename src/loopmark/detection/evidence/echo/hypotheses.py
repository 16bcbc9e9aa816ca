"""Designing the bets: for each way of forging, the best linear guess of the watermark.

With z the whitened watermark and G the echo, forged sensors give the residual w = a G * z + noise.
A hypothesis guesses z_t ~ N(μ_t, V) from the residuals around t and the watermark before t.
Any coefficients at all keep the bound on false alarms, so these only buy speed. The predicted delays size a
watermark whose model gives `delay`, and stored models must keep theirs. So these constants must not change.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import exp1

from loopmark.arrays import Array, symmetric, transform_size
from loopmark.detection.evidence.echo.shape import is_endless

_MAX_WINDOW = 1100  # residual values that one guess may use
_SPAN = 2000  # samples of a very long echo that count: an attack should be caught by then
_AT_ONCE = 2**22  # values of the correlations that are worked out together
_COSTLY_WINDOW = 300  # a window this long must halve the delay to be worth its arithmetic
_EXPONENT_LOST = 0.2  # with more, one sample of delay can raise `spoofed`

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Forgery:
    """What a hypothesis assumes of the attacker, beside a missing watermark."""

    name: str  # it is stored in a monitor's state
    strength: float  # the share of the echo that is left
    old_watermark: float  # the variance of another watermark in the data, as in a replay
    drift: float  # the spread of an offset and a slope under the window
    lost_gain: float  # an honest plant's passing loss, past the tolerance, that should not look like this
    margin: float  # how much livelier than this the data may be before the stakes shrink
    faintest: float  # a direction of the watermark with less than this share of the best echo is left out


# The figures trade the delay of one attack against another's (`figures.py attacks` and `evaporator`), and
# `faintest` trades delay against the time of a step (`run.py ratios`).
CLEAN = Forgery("clean", strength=1.0, old_watermark=0.0, drift=0.0, lost_gain=0.3, margin=3.0, faintest=0.02)
MESSY = Forgery("messy", strength=0.9, old_watermark=1.0, drift=0.1, lost_gain=0.3, margin=1.5, faintest=0.15)
# A controller that is fed a recording winds up, and the residual then rides on a large, slow swell.
# It also saturates, which lets only half of the watermark through.
ADRIFT = Forgery(
    "adrift", strength=0.6, old_watermark=1.0, drift=100.0, lost_gain=0.35, margin=1.5, faintest=0.15
)


@dataclass(frozen=True, eq=False)
class Direction:
    """One independent component ε = axis · z_t of the guess. Its mean μ is (h / precision)."""

    axis: Array
    precision: float  # 1 / variance of the guess
    on_residual: Array  # h's weights, [time, output], ending at t + horizon
    on_watermark: Array  # and on the watermark before t, oldest first
    quiet: float  # an energy of h that suits an honest plant with less gain better than this forgery
    penalty: float  # taken off a bet's log while h is that quiet, so that such a plant does not pay
    leakage: Array  # E[h ε], past the tolerance, on an honest plant that is one sample late, and one early

    @property
    def energy(self) -> float:
        """E[h²] if the hypothesis is true."""
        return self.precision * (self.precision - 1)

    @property
    def own_noise(self) -> float:
        """The share of h's noise that is the echo of other samples' watermarks."""
        return float(np.clip(1 - np.sum(self.on_residual**2) / max(self.precision - 1, 1e-300), 0.0, 0.99))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    channel: int
    forgery: Forgery
    horizon: int  # the bet on z_t is settled at sample t + horizon
    directions: tuple[Direction, ...]
    threshold: float

    @property
    def information(self) -> float:
        """The mean gain of the log statistic in one sample, if the hypothesis is true."""
        return sum(math.log(direction.precision) for direction in self.directions) / 2

    def information_at(self, loudness: float) -> float:
        """The same under a watermark of that share of the size that it was made for."""
        power = loudness**2
        heard = (
            power * (each.precision - 1) / (1 - each.own_noise * (1 - power)) for each in self.directions
        )
        return sum(map(math.log1p, heard)) / 2

    @property
    def fragile(self) -> bool:
        """Whether one sample of delay, either way, would cost its false-alarm bound much of its exponent."""
        leakage = np.sum([direction.leakage for direction in self.directions], axis=0)
        noise = sum(np.sum(each.on_residual**2) + np.sum(each.on_watermark**2) for each in self.directions)
        return bool(2 * leakage.max() > _EXPONENT_LOST * noise)

    @property
    def delay(self) -> float:
        """The mean samples to an alarm, if the hypothesis is true."""
        return self.delay_at(self.information)

    def delay_at(self, gain: float) -> float:
        """The same for any mean gain a sample, by Pollak and Siegmund's diffusion approximation."""
        rate = max(gain, 1e-200)
        x = math.exp(-self.threshold) / min(rate, 1.0)
        return self.horizon + 1 + (math.exp(x) * float(exp1(x)) if x < 100 else 1 / (1 + x)) / rate


def best_hypothesis(
    channel: int, echo: Array, forgery: Forgery, tolerance: float, threshold: float
) -> Hypothesis:
    """The hypothesis whose horizon gives the shortest delay: a longer one learns more but pays later."""
    endless = is_endless(echo)
    energy = np.cumsum(np.sum(echo**2, axis=(1, 2)))
    dead_time = int(np.argmax(energy > 1e-4 * min(energy[len(energy) // 4 if endless else -1], 1.0)))
    longest = max(_MAX_WINDOW // echo.shape[1] // 2, 4)
    longest = min(longest, int(np.argmax(energy >= 0.99 * energy[-1])) - dead_time + 4)
    if endless:  # the cut is not the plant's, so the window must stay well clear of it
        longest = min(longest, len(echo) // 4)
    best, least, reach = None, np.inf, 0
    while True:
        # Earlier residuals help only where they show something slow that can then be ignored.
        looks_back = (
            forgery.drift > 0 or energy[-1] - energy[min(dead_time + 3 * reach + 5, len(energy) - 1)] > 0.3
        )
        lags = np.arange(dead_time - (reach + 3) * looks_back, dead_time + reach + 1)
        guess = Hypothesis(
            channel,
            forgery,
            int(lags[-1]),
            _fit(echo[: _SPAN + 8 * int(lags[-1])], forgery, tolerance, lags, reach),
            threshold,
        )
        price = guess.delay * (1 + len(lags) / _COSTLY_WINDOW)
        if best is None or price < least:
            best, least = guess, price
        if reach >= longest or (guess.horizon + 1) * (1 + len(lags) / _COSTLY_WINDOW) > least / 2:
            return best
        reach = min(int(reach * 1.3) + 1 if reach < 32 else reach * 8 // 5, longest)


def _fit(echo: Array, forgery: Forgery, tolerance: float, lags: Ints, reach: int) -> tuple[Direction, ...]:
    """Regress z_t on the residuals at t + lags, given the watermark of the `known` samples before t."""
    outputs, horizon = echo.shape[1], int(lags[-1])
    # The place where an endless echo was cut must stay outside the window, or it would pass for noise.
    tail = max(len(echo) - 1 - (horizon if is_endless(echo) else int(lags[0])), 0)
    known = min(tail, len(lags) + 2 * reach + 4)
    # The least favourable gain within the tolerance hides that share of the echo, and blurs the rest.
    strength = forgery.strength * (1 - tolerance)
    blur = forgery.old_watermark + (0.05 + 1.5 * tolerance) ** 2
    offsets = np.arange(-tail, horizon + 1)
    given = (offsets < 0) & (offsets >= -known)
    covariance = _echo_covariance(echo, lags, offsets, blur + strength**2 * ~given)
    level = 1 + np.diag(covariance).reshape(len(lags), outputs).mean(axis=0)
    slope = np.linspace(-1, 1, len(lags))
    covariance[np.diag_indices(len(covariance))] += 1 + 1e-10 * np.diag(covariance).max()
    if forgery.drift:
        covariance += forgery.drift**2 * np.kron(1 + np.outer(slope, slope), np.diag(level))

    now = strength * _delayed(echo, lags).reshape(len(covariance), -1)
    weights = cho_solve(cho_factor(covariance, check_finite=False, overwrite_a=True), now).T
    explained, axes = np.linalg.eigh(symmetric(weights @ now))
    directions = []
    kept = np.flatnonzero(explained >= forgery.faintest * explained[-1])[::-1]
    axes, precisions = axes.T[kept], 1 / (1 - explained[kept])
    filters = list((axes @ weights * precisions[:, None]).reshape(len(kept), len(lags), outputs))
    found = correlations(echo, filters, int(lags[0]), offsets)
    for axis, precision, h, heard in zip(axes, precisions.tolist(), filters, found, strict=True):
        on_watermark = np.zeros_like(heard)
        on_watermark[given] = _worthwhile(-strength * heard[given], 0.04 * precision * (precision - 1))
        effect = np.append(heard @ axis, 0.0)[[tail, tail + 1, max(tail - 1, 0)]]  # on time, late, early
        leakage = effect[0] * (1 - tolerance) - effect[1:]
        # The mean gain from honest, quiet sensors on a plant that has lost gain.
        energy = np.sum((forgery.lost_gain * heard + on_watermark) ** 2) + np.sum(h**2)
        gain = forgery.lost_gain * effect[0] + (1 - precision - energy / precision + np.log(precision)) / 2
        quiet = math.sqrt(energy * precision * max(precision - 1, 0.0))
        directions.append(
            Direction(axis, precision, h, on_watermark[given], quiet, max(float(gain), 0.0), leakage)
        )
    return tuple(directions)


def _worthwhile(weights: Array, negligible: float) -> Array:
    """Without the oldest weights, as far as their energy is negligible."""
    return weights * (np.cumsum(np.sum(weights**2, axis=1)) > negligible)[:, None]


def _delayed(echo: Array, ages: Ints) -> Array:
    """echo[ages], with zeros before it starts and after it ends."""
    return echo[np.clip(ages, 0, len(echo) - 1)] * ((ages >= 0) & (ages < len(echo)))[..., None, None]


def correlations(echo: Array, filters: Sequence[Array], first_lag: int, offsets: Ints) -> Iterator[Array]:
    """For each filter h, all of one length: Σ_k h[k] · echo[first_lag + k - offset], for each offset."""
    length = len(filters[0]) if len(filters) else 0
    size = transform_size(len(echo) + length)
    spectrum, together = np.fft.rfft(echo, size, axis=0), max(_AT_ONCE // (size * echo.shape[2]), 1)
    for first in range(0, len(filters), together):
        own = np.fft.rfft(np.stack(filters[first : first + together], axis=1)[::-1], size, axis=0)
        yield from np.fft.irfft(own @ spectrum, size, axis=0)[first_lag + length - 1 - offsets].swapaxes(0, 1)


def _echo_covariance(echo: Array, lags: Ints, offsets: Ints, variance: Array) -> Array:
    """The covariance of Σ_j echo[lag - j] z_j over the lags, where z_j has variance[j].

    One step down a diagonal only moves the few places where the variance changes, so the first block
    row and a low-rank update give the rest.
    """
    count, outputs = len(lags), echo.shape[1]
    size = transform_size(len(echo) + count)
    ages = np.arange(len(echo))
    weighted = (
        echo
        * np.where(
            lags[0] - ages >= offsets[0], variance[np.clip(lags[0] - ages - offsets[0], 0, None)], 0.0
        )[:, None, None]
    )
    spectra = np.fft.rfft(weighted, size, axis=0).conj() @ np.fft.rfft(echo, size, axis=0).transpose(0, 2, 1)
    first = np.fft.irfft(spectra, size, axis=0)[:count].transpose(1, 0, 2).reshape(outputs, -1)
    change = np.diff(variance, prepend=0.0)
    edges = np.flatnonzero(change)
    moved = _delayed(echo, lags[:, None] - offsets[edges]).transpose(0, 2, 1, 3)
    covariance = (moved * change[edges][:, None]).reshape(count * outputs, -1) @ moved.reshape(
        count * outputs, -1
    ).T
    covariance[:outputs], covariance[:, :outputs] = first, first.T
    for top in range(outputs, len(covariance), outputs):
        covariance[top : top + outputs, outputs:] += covariance[top - outputs : top, :-outputs]
    return covariance
