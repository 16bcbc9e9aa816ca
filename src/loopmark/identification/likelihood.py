"""A Kalman filter over outputs that have holes, and its derivative in reverse.

Each sample has [y; x⁺] = system · x + drive + noise. Its mean and covariance are conditioned on one reading
after another, as in a Cholesky factorisation, so only upper triangles are kept.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopmark.arrays import Array
from loopmark.native.jit import inline, kernel


class _Moments(NamedTuple):
    """Of [y; x⁺], with `half` = system · the state's covariance. Slopes in them have the same shape."""

    mean: Array
    joint: Array
    half: Array


class Track(NamedTuple):
    """For each sample. The last three are 0 where a reading is missing."""

    states: Array
    covariances: Array
    errors: Array  # of the prediction
    white: Array  # the same, made independent and standard
    spreads: Array  # that did that


class Slopes(NamedTuple):
    system: Array
    noise: Array  # in its upper triangle
    drive: Array


@dataclass(frozen=True, eq=False)
class HoledFilter:
    system: Array
    noise: Array
    drive: Array
    y: Array  # NaN where it is missing

    def _moments(self) -> _Moments:
        return _Moments(np.zeros(len(self.noise)), np.zeros(self.noise.shape), np.zeros(self.system.shape))

    def track(self, start: Array) -> Track:
        count, n = len(self.y) + 1, len(start)
        found = Track(np.zeros((count, n)), np.zeros((count, n, n)), *np.zeros((3, *self.y.shape)))
        found.states[0] = start
        _forwards(self.system, self.noise, self.drive, self.y, found, self._moments())
        return found

    def slopes(self, track: Track, of_white: Array, of_log_spreads: Array) -> tuple[Slopes, Array]:
        """From a loss's slopes in the track to those in the filter, and in its first state."""
        found = Slopes(*(np.zeros(each.shape) for each in (self.system, self.noise, self.drive)))
        pulled, given = self._moments(), (self.system, self.noise, self.drive, self.y)
        _backwards(*given, track, of_white, of_log_spreads, self._moments(), pulled, found)
        return found, pulled.mean[self.y.shape[1] :]


@inline
def _predict(system: Array, noise: Array, drive: Array, x: Array, P: Array, now: _Moments) -> None:
    size, n = system.shape
    for i in range(size):
        mean = drive[i]
        for j in range(n):
            mean += system[i, j] * x[j]
            value = 0.0
            for k in range(n):
                value += system[i, k] * P[j, k]
            now.half[i, j] = value
        now.mean[i] = mean
        for j in range(i, size):
            value = noise[i, j]
            for k in range(n):
                value += now.half[i, k] * system[j, k]
            now.joint[i, j] = value


@inline
def _condition(y: Array, now: _Moments) -> None:
    """Row k is left as it was when reading k came."""
    mean, joint, size = now.mean, now.joint, len(now.mean)
    for k in range(len(y)):
        if not math.isnan(y[k]):
            joint[k, k] = max(joint[k, k], 1e-20)
            precision, surprise = 1 / joint[k, k], y[k] - mean[k]
            for i in range(k + 1, size):
                gain = joint[k, i] * precision
                mean[i] += gain * surprise
                for j in range(i, size):
                    joint[i, j] -= gain * joint[k, j]


@kernel
def _forwards(system: Array, noise: Array, drive: Array, y: Array, track: Track, now: _Moments) -> None:
    m, n = y.shape[1], system.shape[1]
    for t in range(len(y)):
        _predict(system, noise, drive[t], track.states[t], track.covariances[t], now)
        for k in range(m):
            track.errors[t, k] = 0.0 if math.isnan(y[t, k]) else y[t, k] - now.mean[k]
        _condition(y[t], now)
        for k in range(m):
            if not math.isnan(y[t, k]):
                spread = track.spreads[t, k] = math.sqrt(now.joint[k, k])
                track.white[t, k] = (y[t, k] - now.mean[k]) / spread
        for i in range(n):
            track.states[t + 1, i] = now.mean[m + i]
            for j in range(i, n):
                track.covariances[t + 1, i, j] = track.covariances[t + 1, j, i] = now.joint[m + i, m + j]


@inline
def _uncondition(y: Array, of_white: Array, of_log_spreads: Array, now: _Moments, pulled: _Moments) -> None:
    joint, size = now.joint, len(now.mean)
    for k in range(len(y) - 1, -1, -1):
        pulled.mean[k] = 0.0
        for j in range(k, size):
            pulled.joint[k, j] = 0.0
        if math.isnan(y[k]):
            continue
        precision, surprise = 1 / joint[k, k], y[k] - now.mean[k]
        of_surprise = of_white[k] * math.sqrt(precision)
        of_variance = (of_log_spreads[k] - of_surprise * surprise) * precision / 2
        for i in range(k + 1, size):
            gain, of_gain = joint[k, i] * precision, pulled.mean[i] * surprise
            for j in range(i, size):
                of_gain -= pulled.joint[i, j] * joint[k, j]
                pulled.joint[k, j] -= pulled.joint[i, j] * gain
            pulled.joint[k, i] += of_gain * precision
            of_variance -= of_gain * gain * precision
            of_surprise += pulled.mean[i] * gain
        pulled.mean[k], pulled.joint[k, k] = -of_surprise, of_variance


@inline
def _unpredict(system: Array, x: Array, now: _Moments, pulled: _Moments, found: Slopes) -> None:
    """It leaves the slopes in x and its covariance where the sample before has x⁺."""
    size, n = system.shape
    m = size - n
    for i in range(size):
        for k in range(n):
            pulled.half[i, k] = 0.0
            found.system[i, k] += pulled.mean[i] * x[k]
    for i in range(size):
        for j in range(i, size):
            slope = pulled.joint[i, j]
            found.noise[i, j] += slope
            for k in range(n):
                found.system[i, k] += slope * now.half[j, k]
                found.system[j, k] += slope * now.half[i, k]
                pulled.half[i, k] += slope * system[j, k]
    for a in range(n):
        now.mean[a] = 0.0
        for i in range(size):
            now.mean[a] += pulled.mean[i] * system[i, a]
        for b in range(a, n):
            value = 0.0
            for i in range(size):
                value += system[i, a] * pulled.half[i, b] + system[i, b] * pulled.half[i, a]
            pulled.joint[m + a, m + b] = value / 2 if a == b else value
    for a in range(n):
        pulled.mean[m + a] = now.mean[a]


@kernel
def _backwards(
    system: Array,
    noise: Array,
    drive: Array,
    y: Array,
    track: Track,
    of_white: Array,
    of_log_spreads: Array,
    now: _Moments,
    pulled: _Moments,
    found: Slopes,
) -> None:
    for t in range(len(y) - 1, -1, -1):
        _predict(system, noise, drive[t], track.states[t], track.covariances[t], now)
        _condition(y[t], now)
        _uncondition(y[t], of_white[t], of_log_spreads[t], now, pulled)
        for i in range(len(system)):
            found.drive[t, i] = pulled.mean[i]
        _unpredict(system, track.states[t], now, pulled, found)
