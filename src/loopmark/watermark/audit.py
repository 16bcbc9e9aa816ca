"""Whether a watermark is what the false-alarm bound assumes, and whether the commands carry it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.watermark.shape import Watermark

_LAGS = 10
_SIGNIFICANT = 5.0  # standard errors: a sound watermark is doubted about once in 100,000 logs
_ENOUGH = 30
_LOST = "The bound on false `spoofed` alarms no longer holds"
PREDICTABLE = ("colour", "mean", "repeat")  # the doubts under which no sensor can be proved live
REPEATED = (
    "The watermark repeats itself: from sample {1:,} it is the one from sample {0:,}. A recording would pass "
    "there, so no sensor can be proved live. Use a fresh random value in every sample."
)
GUESSABLE = (
    "From sample {0:,} the logged watermark is for a time not centred, or not white. A forger could guess it "
    "there, so a sensor counts as proved live only if it has a proof after that stretch. Log the watermark "
    "as it was drawn, before any limit, or give --key and --nonce."
)


def is_on(e: Array) -> NDArray[np.bool_]:
    """The rows in which the watermark is known and not off."""
    return np.abs(e).sum(axis=1) > 0


def marked_rows(u: Array, e: Array, watermark: Watermark) -> tuple[Array, Array, Array]:
    """Of consecutive samples, u, e and its innovation where that can be bet on."""
    fresh = watermark.innovations(e)
    rows = is_on(fresh)
    return (u, e, fresh) if rows.all() else (u[rows], e[rows], fresh[rows])


def colour(signals: Array) -> tuple[float, int, int]:
    """The strongest autocorrelation among columns, with its lag and column; 0 if it could be chance."""
    centred = signals - signals.mean(axis=0)
    power = np.maximum(np.einsum("tj,tj->j", centred, centred), 1e-300)
    lags = range(1, min(_LAGS, len(signals) // 3) + 1)
    table = np.array([np.einsum("tj,tj->j", centred[lag:], centred[:-lag]) / power for lag in lags])
    lag, column = np.unravel_index(np.abs(table).argmax(), table.shape)
    strongest = float(table[lag, column])
    return (
        strongest * (abs(strongest) > max(_SIGNIFICANT / math.sqrt(len(signals)), 0.03)),
        int(lag) + 1,
        int(column),
    )


def lopsided(e: Array, fresh: Array) -> NDArray[np.bool_]:
    """For each column, whether the sign of its innovation follows its past, as a binary signal's does."""
    agreement = np.mean(np.sign(np.nan_to_num(fresh)) * np.sign(np.nan_to_num(e - fresh)), axis=0)
    return np.abs(agreement) > max(_SIGNIFICANT / math.sqrt(len(e)), 0.05)


def too_coarse(e: Array, watermark: Watermark) -> list[int]:
    """The inputs whose watermark was logged in steps that blur its innovation."""
    found = []
    for j in np.flatnonzero(watermark.filter.any(axis=1)):
        levels = np.unique(e[np.isfinite(e[:, j]), j])
        step = np.diff(levels).min() if 4 < len(levels) < len(e) / 2 else 0.0
        if step**2 / 12 * (1 + np.sum(watermark.filter[j] ** 2)) > 0.05 * watermark.drive[j, j]:
            found.append(int(j))
    return found


def doubts(e: Array, fresh: Array, watermark: Watermark, names: Sequence[str]) -> dict[str, str]:
    """What is wrong with a logged watermark, by kind of fault. `fresh` is its innovation."""
    covariance = watermark.drive
    marked = np.flatnonzero(np.diag(covariance))
    spread = np.sqrt(np.diag(covariance))[marked]
    z = _sane(fresh[:, marked] / spread)
    if len(z) < _ENOUGH:
        return {}
    found, error = {}, _SIGNIFICANT / math.sqrt(len(z))
    correlation, lag, j = colour(z)
    if correlation:
        fault, cure = (
            (
                "does not follow the model's filter: what that leaves has an",
                "Give the model that made it, and log it with more digits or give its key.",
            )
            if watermark.order
            else (
                "is not white: it has an",
                "Use a fresh random value in every sample, or let `identify` find its filter.",
            )
        )
        found["colour"] = (
            f"The watermark on {names[marked[j]]} {fault} autocorrelation of {correlation:.2f} at lag {lag}. "
            f"{_LOST}, and no sensor can be proved live. {cure}"
        )
    elif watermark.order and (leaning := lopsided(e, fresh)).any():
        found["sides"] = (
            f"The watermark on {names[int(leaning.argmax())]} is coloured and not Gaussian, so its past "
            "hints at its next move. The false-alarm bound and forgery_risk are then approximate."
        )
    leaning = z.mean(axis=0) / np.maximum(z.std(axis=0), 1e-150)
    if abs(leaning[j := int(np.abs(leaning).argmax())]) > max(error, 0.03):
        found["mean"] = (
            f"The watermark on {names[marked[j]]} is not centred: its mean is {leaning[j]:.2g} standard "
            f"deviations. {_LOST}, and no sensor can be proved live. Check its column and plant.input_offset."
        )
    moments = z.T @ z / len(z)
    power = np.maximum(np.diag(moments), 1e-300)
    j = int(np.abs(np.log(power)).argmax())
    if abs(math.log(power[j])) > max(1.5 * error, 0.15):
        effect = _LOST if power[j] > 1 else f"{_LOST}, and attacks are caught later or not at all"
        found["size"] = (
            f"The watermark on {names[marked[j]]} is not the model's size: its variance is {power[j]:.3g} "
            f"times "
            f"watermark.covariance. {effect}. Put the covariance that was used in the model."
        )
    elif np.abs(moments - covariance[np.ix_(marked, marked)] / np.outer(spread, spread)).max() > max(
        1.5 * error, 0.2
    ):
        found["size"] = f"The watermark's inputs are not correlated as watermark.covariance says. {_LOST}."
    shape = np.mean((z * z) ** 2, axis=0) / np.maximum(power, 1e-100) ** 2
    j = int(np.abs(shape - 3).argmax())
    if "size" not in found and abs(shape[j] - 3) > max(10 * error, 0.5):
        found["shape"] = (
            f"The watermark on {names[marked[j]]} is not Gaussian (kurtosis {shape[j]:.2g}, not 3), so "
            f"the bound on "
            "false `spoofed` alarms is approximate."
        )
    return found


def _sane(rows: Array, wanted: NDArray[np.bool_] | bool = True) -> Array:
    """The rows that are numbers, stored by columns, along which NumPy is far quicker."""
    columns = np.ascontiguousarray(rows.T)
    kept = (np.abs(columns) < 1e100).all(axis=0) & wanted
    return (columns if kept.all() else np.ascontiguousarray(columns[:, kept])).T


def pinned(u: Array, e: Array) -> NDArray[np.bool_]:
    """Where one input sits at a limit: often at its least or greatest value, whatever its watermark."""
    found = np.zeros(len(u), dtype=bool)
    low, high = np.fmin.reduce(u, initial=np.inf), np.fmax.reduce(u, initial=-np.inf)
    for limit in (low, high) if low < high else ():
        there = u == limit
        if there.sum() >= 5 and len(np.unique(e[there])) > 3:
            found |= there
    return found


def absent_from_commands(u: Array, e: Array, watermark: Watermark) -> list[int]:
    """The inputs whose commands surely lack the watermark.

    Under a wrong key or nonce the tests would bet on numbers that the plant never saw, and stay quiet
    whatever the sensors did. So each command is regressed on its watermark and on the last values of both.
    """
    absent, order = [], watermark.order
    depth = order + 2
    for j in np.flatnonzero(watermark.spread) if len(u) > depth else ():
        past = [(e, lag) for lag in range(order + 1)] + [(u, lag) for lag in (*range(1, depth + 1), 0)]
        rows = np.array([signal[depth - lag : len(u) - lag, j] for signal, lag in past]).T
        rows = _sane(rows, ~pinned(u[:, j], e[:, j])[depth:])
        if len(rows) < _ENOUGH:
            continue
        rows = rows - rows.mean(axis=0)
        gram = rows.T @ rows
        scale, fresh = (
            np.sqrt(np.maximum(np.diag(gram)[:-1], 1e-300)),
            rows[:, : order + 1] @ [1, *-watermark.filter[j]],
        )
        weights = (
            np.linalg.pinv(gram[:-1, :-1] / np.outer(scale, scale), 1e-12) @ (gram[:-1, -1] / scale) / scale
        )
        variance, power = max(gram[-1, -1] - weights @ gram[:-1, -1], 0.0) / len(rows), fresh @ fresh
        if power > 0 and weights[0] < 0.25 and weights[0] + _SIGNIFICANT * math.sqrt(variance / power) < 0.5:
            absent.append(int(j))
    return absent
