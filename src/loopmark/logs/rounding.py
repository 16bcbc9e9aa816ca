"""What rounding alone does to a signal: it repeats values, and puts three of them on a line, by chance."""

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, true_runs

Mask = NDArray[np.bool_]

_SURPRISE = 20.0  # the negative logarithm of a chance that is too small to be believed
_MARGIN = 1.5  # on an estimated chance, since the smallest changes are somewhat likelier than the next


def rounding_error(values: Array) -> Array:
    """How far each value may be from the one that was computed, by the digits that they were saved with."""
    some, size = values[:: max(len(values) // 256, 1)], np.maximum(np.abs(values), 1e-300)
    error = (
        size * (6e-8 if np.array_equal(some.astype(np.float32), some) else 1e-15)
        if size.max() < 1e38
        else size * 1e-15
    )
    glance = values[:: max(len(values) // 2048, 1)]  # with few levels, many of these are alike
    levels = np.unique(values) if len(np.unique(glance)) < len(glance) else values
    if len(levels) < len(values) / 4 and (values[1:] != values[:-1]).sum() > 2 * len(levels):
        error = np.maximum(error, np.percentile(np.diff(levels), 25) / 2)  # the steps of a coarse sensor
    exponents = 10.0 ** np.floor(np.log10(np.maximum(np.abs(some), 1e-290)))
    for scaled, unit in ((some, 1.0), (some / exponents, None)):
        for digits in range(12):
            if np.allclose(scaled * 10.0**digits, np.rint(scaled * 10.0**digits), rtol=1e-14, atol=1e-6):
                own = 10.0 ** np.floor(np.log10(size)) if unit is None else unit
                error = np.maximum(error, 0.5 * 10.0**-digits * own)
                break
    return error


def on_a_grid(sizes: Array) -> bool:
    """Whether the smaller of these are all multiples of one step, as a converter's changes are."""
    step = np.median(sizes[sizes < 1.5 * sizes.min()])
    multiples = sizes[sizes < 6.5 * step] / step
    return len(multiples) > len(sizes) / 2 and bool(
        np.mean(np.abs(multiples - np.rint(multiples)) < 0.15) > 0.95
    )


def beyond_chance(stretches: Mask, hits: Mask, near_misses: Mask) -> Mask:
    """The stretches that have too many hits, by Chernoff's bound.

    The near misses fill a band that is twice as wide as that of the hits, so chance gives half as many hits.
    """
    kept, runs = stretches.copy(), true_runs(stretches)
    rows = runs[:, 1] - runs[:, 0]
    hit, near = (np.diff(np.append(0, np.cumsum(each))[runs])[:, 0] for each in (hits, near_misses))
    odds = (
        np.maximum(near / np.maximum(rows - hit, 1), near_misses.sum() / max((~hits).sum(), 1)) * _MARGIN / 2
    )
    chance, share = np.maximum(odds / (1 + odds), 1e-4), np.clip(hit / rows, 1e-9, 1 - 1e-9)
    surprise = rows * (share * np.log(share / chance) + (1 - share) * np.log((1 - share) / (1 - chance)))
    for start, stop in runs[(share < chance) | (surprise < _SURPRISE)].tolist():
        kept[start:stop] = False
    return kept
