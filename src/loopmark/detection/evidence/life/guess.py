"""The model's guess of the watermark from one sensor's readings, which learning then improves on.

The readings are differenced and whitened into x. The guess of ε_t = axis · z_t is linear in x up to a
horizon after t. Any weights at all keep the proof. As in `echo/hypotheses.py`, the constants must not change.

The watermark before t is left out. It would prove life about a fifth sooner, but under a replay it is
only noise, and it makes the loss of the response up to three times slower to see.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve, toeplitz

from loopmark.arrays import Array, to_single
from loopmark.detection.evidence.life import payoff
from loopmark.detection.evidence.life.honest_loop import LENGTH
from loopmark.native.simd import LANES, padded

_SIZE = 2 * LENGTH
_LONGEST = 512  # samples of the response that a guess may use
_COSTLY_WINDOW = 300  # a window this long must halve the time to a proof to be worth its arithmetic
_DELAY_ROOM = 6  # samples late that a response may come, or half its dead time. A later one is not live
_EARLIER_GAIN = 1.15  # earlier readings must raise the information this much to be worth their arithmetic
# Real loads wander more than a model says. So a guess gives up the slowest part of the response as long as
# it keeps this share of its information, and under a user's own controller it looks this many times as far.
# Together they make proofs ten times quicker under Tennessee Eastman's disturbance 11.
_INFORMATION_KEPT, _EXTERNAL_REACH = 0.93, 2
_CORNERS, _LOUDEST = 0.15 * 1.4 ** np.arange(8), 1e3
_FREQUENCIES = 2 * np.pi * np.maximum(np.arange(_SIZE // 2 + 1), 1) / _SIZE


@dataclass(frozen=True, eq=False)
class Guess:
    poles: Array  # x = d - mix · s, then s ← poles s + d, where d is scale times the change in the reading
    mix: Array
    scale: float
    axis: Array
    dead_time: int
    slack: int
    horizon: int
    weights: Array  # oldest first, ending at t + horizon
    share: float  # the guess is share · ε_t plus noise of this variance, under the worst controller
    noise: float
    own_noise: float  # the share of that which is the echo of other samples' watermarks

    def louder(self, factor: float) -> "Guess":
        """What the same weights make of a watermark that is so many times as large, scaled to equal noise."""
        return replace(self, share=self.share * factor / math.sqrt(1 - self.own_noise * (1 - factor**2)))

    @property
    def information(self) -> float:
        return self.share * abs(self.share) / self.noise

    @cached_property
    def growth(self) -> float:
        return payoff.growth(self.share, self.noise)


def best_guess(responses: Sequence[Array], rank: int, external: bool) -> Guess | None:
    """`responses` are the sensor's under each controller. `None` if the watermark does not reach it."""
    spectra = np.fft.rfft(responses, _SIZE, axis=1)
    power, unmarked = (np.sum(np.abs(part) ** 2, axis=2) for part in (spectra, spectra[:, :, rank:]))
    *_, whiten = _whitener(power.mean(axis=0), _LONGEST)
    heard = np.fft.irfft(spectra[:, :, :rank] * whiten[:, None], axis=1)[:, :LENGTH]
    if not np.sum(heard**2) > 1e-9:
        return None
    axis = np.linalg.svd(heard.reshape(-1, rank), full_matrices=False)[2][0]
    axis = np.where(np.abs(axis) > 1e-6, axis, 0.0) * np.sign(axis[np.abs(axis).argmax()])
    dead_time, reach = _extent(np.mean((heard @ axis) ** 2, axis=0))
    reach = min(_EXTERNAL_REACH * reach, _LONGEST) if external else reach
    slack = max(_DELAY_ROOM, dead_time // 2)
    early, echoes = min(slack, dead_time), spectra[:, :, :rank] @ axis
    taps = padded(early + reach + slack)
    horizon = dead_time - early + taps - 1

    def design(corner: float, taps: int) -> Guess:
        """Ready for a wandering load that is louder than the watermark below the `corner` frequency."""
        load = np.abs(echoes) ** 2 * np.minimum((corner / _FREQUENCIES) ** 4, _LOUDEST)
        # Slower poles would whiten a little better, but remember each change of set-point for longer.
        poles, mix, scale, whiten = _whitener((power + load).mean(axis=0), 4 * max(reach, LANES))
        modelled, loaded = (np.fft.irfft(each * np.abs(whiten) ** 2) for each in (power, power + load))
        fit = _regress(loaded.mean(axis=0), modelled, np.fft.irfft(echoes * whiten), horizon, taps)
        rest = np.fft.irfft(unmarked.mean(axis=0) * np.abs(whiten) ** 2)
        own_noise = float(np.clip(1 - fit[0] @ toeplitz(rest[:taps]) @ fit[0] / fit[2], 0.0, 0.99))
        return Guess(poles, mix, scale, axis, dead_time, slack, horizon, *fit, own_noise)

    short, long = design(0.0, taps), design(0.0, taps + padded(reach))
    best = plain = long if long.information > _EARLIER_GAIN * short.information else short
    for corner in _CORNERS / reach if plain.share > 0 else ():
        guess = design(corner, len(plain.weights))
        if guess.information < _INFORMATION_KEPT * plain.information:
            break
        best = guess
    return best if best.share > 0 else None


def _whitener(power: Array, slowest: float) -> tuple[Array, Array, float, Array]:
    """Least-squares prediction of d from eight first-order lags of it. Last comes the frequency response."""
    poles = to_single(np.append(0.0, np.exp(-1 / np.geomspace(0.7, slowest, LANES - 1))))
    delay = np.exp(-2j * np.pi * np.arange(len(power)) / _SIZE)
    lags = delay[:, None] / (1 - delay[:, None] * poles)
    weighted = lags.conj().T * power
    gram = (weighted @ lags).real
    mix = to_single(np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram)), weighted.sum(axis=1).real))
    whiten = 1 - lags @ mix
    scale = 1 / math.sqrt(np.mean(power * np.abs(whiten) ** 2))
    return poles, mix, scale, scale * whiten


def _extent(energies: Array) -> tuple[int, int]:
    """The dead time, and how many samples after it give the soonest proof."""
    energy = np.cumsum(energies)
    dead_time = int(np.argmax(energy > 1e-4 * energy[-1]))
    gathered = np.minimum(energy[dead_time : dead_time + _LONGEST], 1.0)
    lengths = np.arange(1, len(gathered) + 1)
    best = int(np.argmin((dead_time + lengths + 28 / gathered) * (1 + lengths / _COSTLY_WINDOW)))
    return dead_time, best + 1


def _regress(
    assumed: Array, autocovariances: Array, pulses: Array, horizon: int, taps: int
) -> tuple[Array, float, float]:
    """The best weights for that autocovariance, and their share and noise under the worst controller."""
    lags = np.arange(horizon - taps + 1, horizon + 1)
    wanted = np.where(lags >= 0, pulses[:, lags], 0.0)
    covariance = toeplitz(assumed[:taps]) + 1e-3 * np.eye(taps)
    weights = to_single(solve(covariance, wanted.mean(axis=0), assume_a="pos"))
    shares = wanted @ weights
    noises = [weights @ toeplitz(each[:taps]) @ weights for each in autocovariances] - shares**2
    noises = np.maximum(noises, 0.01 * shares**2)
    worst = np.argmin(shares * np.abs(shares) / noises)
    return weights, float(shares[worst]), float(noises[worst])
