"""What a bet on the watermark's sign pays, how fast such bets win, and how long a proof may take.

A bet pays 1 + f(x), where x is a stake times the guess times the watermark, and f is odd and under 1.
If the watermark's sign is a fair coin to whoever made the data, that has mean 1, whatever its size.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.native.jit import inline
from loopmark.native.simd import maximum, minimum, product, splat

# f(x) = x - CUBIC_TERM x³ for |x| ≤ LARGEST_BET is near tanh, the best f, and needs no division.
# Larger bets would win at most 4% faster with a loud watermark, and lose much more on each wrong guess.
CUBIC_TERM, LARGEST_BET = 4 / 27, 1.2
# The rise in noise variance that an automatic limit leaves room for. More room delays `unverified` about
# in proportion.
NOISE_MARGIN = 1.5


@inline
def winnings(x: Any) -> float:
    """What eight bets in a row multiply the wealth by."""
    x = minimum(maximum(x, splat(-LARGEST_BET)), splat(LARGEST_BET))
    return product(splat(1.0) + x * (splat(1.0) - splat(CUBIC_TERM) * x * x))


def _log_payoffs(share: float, noise: float, stake: float | None = None) -> tuple[Array, Array]:
    """Values and probabilities, for a guess that is share · z plus noise of that variance."""
    points = np.linspace(-6, 6, 121)
    weights = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    x = (stake or share / noise) * (share * points[:, None] + math.sqrt(noise) * points) * points[:, None]
    x = np.clip(x, -LARGEST_BET, LARGEST_BET)
    return np.log1p(x - CUBIC_TERM * x**3).ravel(), np.outer(weights, weights).ravel()


def growth(share: float, noise: float, stake: float | None = None) -> float:
    """The mean gain of the log of the wealth in one sample. The default stake is Kelly's."""
    values, chances = _log_payoffs(share, noise, stake)
    return float(values @ chances)


@lru_cache(maxsize=256)
def longest_proof(share: float, noise: float, risk: float, interval: float) -> float:
    """The samples that a proof needs at most once in `interval`, under livelier noise.

    Chernoff's bound gives the chance that one proof takes longer. That is kept under 1 in 1,000 too,
    for a sensor that has time for only a few proofs in the interval.
    """
    values, chances = _log_payoffs(share, NOISE_MARGIN * noise)
    proofs = max(interval * float(values @ chances) / -math.log(risk), 1e3)
    powers = np.linspace(0.05, 0.95, 19)
    falls = -np.log1p(np.expm1(-np.outer(powers, values)) @ chances)
    return float(np.min((math.log(proofs) - powers * math.log(risk)) / np.maximum(falls, 1e-300)))
