"""The null law of the Wishart statistic (d + 1 - ℓ) log det S + trace S, for S ~ Wishart(ℓ, I_d).

By Bartlett's decomposition it is Σ_i (X_i - c log X_i) + Y, with c = ℓ - d - 1, independent
X_i ~ χ²(ℓ - i) and Y ~ χ²(d (d - 1) / 2). Its moment generating function is a product of gamma
functions, and inverting that through the saddle point gives tails to full relative accuracy.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import loggamma


def least_value(window: int, size: int) -> float:
    c = window - size - 1
    return size * (c - c * math.log(c))


def _cumulant(s: Any, window: int, size: int) -> Any:
    """log E exp(s (statistic - least value)), for Re s < ½."""
    c, half = window - size - 1, (window - np.arange(size)[:, None]) / 2
    shape = half - c * s
    terms = loggamma(shape) - loggamma(half) - shape * np.log(0.5 - s) - half * math.log(2)
    return terms.sum(axis=0) - size * (size - 1) / 4 * np.log(1 - 2 * s) - s * least_value(window, size)


def tail(statistic: float, window: int, size: int) -> float:
    """P(statistic is exceeded)."""
    excess = statistic - least_value(window, size)
    grid = np.linspace(0.002, 0.498, 249)
    saddle = grid[np.argmin(_cumulant(grid, window, size) - grid * excess - np.log(grid))]
    # The path leaves the saddle upwards and bends to the right, where exp(-s x) ends it quickly.
    width = min(saddle, 0.5 - saddle)
    step = 0.02
    v = np.arange(step / 2, 14, step)
    height = width * np.sinh(v)
    hyperbola = np.sqrt(height**2 + (2 * width) ** 2)
    s = saddle + 0.5 * (hyperbola - 2 * width) + 1j * height
    ds = (0.5 * height / hyperbola + 1j) * width * np.cosh(v)
    integrand = np.exp(_cumulant(s, window, size) - s * excess) / s * ds
    return float(integrand.imag.sum() * step / math.pi)


@lru_cache(maxsize=64)
def threshold(alpha: float, window: int, size: int) -> float:
    """The value that a healthy window exceeds with probability `alpha`."""
    low = least_value(window, size)
    high = low + 10.0 * size**2
    while tail(high, window, size) > alpha:
        high += high - low
    for _ in range(44):
        middle = (low + high) / 2
        low, high = (middle, high) if tail(middle, window, size) > alpha else (low, middle)
    return high
