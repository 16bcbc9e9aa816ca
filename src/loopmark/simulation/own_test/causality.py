"""Checking that a score depends on nothing but its run so far.

The future is replaced and not cut off, so the function always sees a run of the length that it expects.
"""

import contextlib
from dataclasses import replace

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.runtime.recording import Recording
from loopmark.simulation.own_test.function import OwnTest

_CUTS = 12
# The sizes of the made-up futures. A small one moves a minimum, and a large one a score with a dead zone.
_SIZES = (4.0, 0.1, 100.0)
_ROUND_OFF = 1e-6  # of the scores' range: an FFT spreads its errors over the whole run


def checked_scores(test: OwnTest, run: Recording) -> Array:
    """The run's scores, unless they look ahead, cannot be repeated, or are all NaN."""
    scores, count = test.scores(run), len(run.y)
    if np.isnan(scores).all():
        raise LoopmarkError(
            f"The {test.name} test returned NaN for all {count:,} samples, so it can raise no alarm. Look "
            "for a window that is longer than the run, a division by zero, or missing values in y, u or e."
        )
    check_repeats(test, run, scores)
    random = np.random.default_rng(0)
    # Uneven, so that they do not all fall between two of the function's own windows.
    cuts = 1 + (count - 1) * (np.arange(_CUTS) + random.random(_CUTS)) / _CUTS
    for index, cut in enumerate(cuts.astype(int).tolist() if count > 1 else ()):
        other = scores
        with np.errstate(all="ignore"), contextlib.suppress(LoopmarkError):  # it may refuse made-up data
            other = test.scores(_with_other_future(run, cut, _SIZES[index % len(_SIZES)], random))
        if (changed := _first_change(scores, other, cut)) is not None:
            check_repeats(test, run, scores)
            raise LoopmarkError(
                f"The {test.name} test looks ahead: its score at sample {run.samples[changed]:,} changed "
                f"when only the data from sample {run.samples[cut]:,} onwards was changed. No live detector "
                "could do that, so its delays would be too short. Use a trailing window in place of a "
                "centred one, and a running mean or maximum in place of the whole run's."
            )
    check_repeats(test, run, scores)
    return scores


def check_repeats(test: OwnTest, run: Recording, scores: Array) -> None:
    if _first_change(scores, test.scores(run), len(scores)) is not None:
        raise LoopmarkError(
            f"The {test.name} test gave other scores when it saw the same run again, so it keeps state "
            "between runs or draws random numbers. Create its state, and seed any generator, inside the "
            "function. Or pass a class, of which each run gets a new instance."
        )


def _with_other_future(run: Recording, cut: int, size: float, random: np.random.Generator) -> Recording:
    def altered(values: Array) -> Array:
        known = np.ma.masked_invalid(values[:10_000])
        centre, spread = known.mean(axis=0).filled(0.0), known.std(axis=0).filled(1.0)
        draws = random.standard_normal(values[cut:].shape) + random.choice([-1.0, 1.0], values.shape[1])
        return np.vstack([values[:cut], centre + size * spread * draws])

    level = np.append(run.level[:cut], run.level[cut:][::-1])
    return replace(
        run,
        y=altered(run.y),
        u=altered(run.u),
        e=altered(run.e),
        residuals=altered(run.residuals),
        level=level,
    )


def _first_change(scores: Array, other: Array, count: int) -> int | None:
    """Among the first `count`, and beyond round-off."""
    before, after = scores[:count], other[:count]
    if np.array_equal(before, after, equal_nan=True):
        return None
    both = np.append(scores, other)
    finite = both[np.isfinite(both)]
    with np.errstate(all="ignore"):
        slack = _ROUND_OFF * np.ptp(finite) + 1e-12 * np.abs(finite).max() if len(finite) else 0.0
        same = (before == after) | (np.abs(before - after) <= slack) | (np.isnan(before) & np.isnan(after))
    return None if same.all() else int(same.argmin())
