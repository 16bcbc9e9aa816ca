"""The watermark that a log already has: its e_ columns, or its inputs if no forger could foresee them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, log_volume, matters, regress, unexplained
from loopmark.model.shaping import MOST_ORDER, SLOWEST_POLE, slowest_pole
from loopmark.watermark import audit
from loopmark.watermark.shape import Watermark

_WHITE = 0.1  # an autocorrelation under this needs no filter
_LEVEL = 1e-4  # the chance of refusing a sound signal
# The least share of its variance that must be unpredictable, in a signal that is not Gaussian. A binary one
# then switches in one sample of twelve.
_FRESH = 0.3
_STEERED = "the rest follows the measurements, as a controller's command does, so a forger could steer it"
_UNFIT = "That is unfit to be a watermark, so this log cannot itself be checked for forgery."


@dataclass(frozen=True, eq=False)
class Logged:
    """Unless it is `fit`, the watermark has only the signal's covariance."""

    watermark: Watermark
    fit: bool
    notes: list[str]


def logged_watermark(record: Record, feedback: bool) -> Logged:
    """`feedback` says that the inputs may be a controller's commands."""
    commanded = np.isin(range(len(record.inputs)), record.actuators)
    signal = (record.u if record.e is None else record.e) * record.input_scale * commanded
    used = record.valid & (record.automatic | (record.e is None))
    if record.level is not None:
        # On its way up or down the level is rounded, which could swamp a smooth watermark's innovation.
        used &= record.quiet | (record.level == record.boost)
        signal = signal / np.nan_to_num(record.level, nan=1.0)[:, None]
    valid = signal[used if used.any() else record.valid]
    white = Watermark.white(_covariance(valid))
    steered = feedback and record.e is None
    what = "The inputs are" if record.e is None else "The watermark is"
    correlation, lag, j = audit.colour(valid)
    if abs(correlation) < _WHITE and steered:
        return Logged(white, False, [f"The inputs are white, but they follow the measurements. {_UNFIT}"])
    if abs(correlation) < _WHITE:
        taken = [
            "The inputs are white, so in logs without e_ columns this model takes them as the watermark."
        ]
        doubts = audit.doubts(valid, valid, white, record.inputs)
        return Logged(white, True, taken if record.e is None else list(doubts.values()))
    rows = np.convolve(used & audit.is_on(signal), np.ones(MOST_ORDER + 1))[: len(signal)] > MOST_ORDER
    filter = _whitening_filter(signal, rows)
    filtered = Watermark(white.covariance, filter)
    fresh = filtered.innovations(signal)[rows]
    shares = np.where(valid.any(axis=0), np.mean(fresh**2, axis=0) / (white.spread**2 + 1e-300), 1.0)
    least = (
        f"{record.inputs[int(shares.argmin())]} has {100 * shares.min():.2g}% of its variance that its past "
        "does not foretell"
    )
    if flaw := _flaw(record, signal, rows, filter, fresh, shares) or (steered and _STEERED):
        note = (
            f"{what} not white ({record.inputs[j]} has autocorrelation {correlation:.2f} at lag {lag}), and "
            f"too little is unpredictable: {least}, and {flaw}. {_UNFIT}"
        )
        return Logged(white, False, [note])
    shaped = Watermark(_covariance(fresh) * filtered.overlap, filter)
    taken = ["In logs without e_ columns this model takes the inputs as the watermark."] * (record.e is None)
    found = f"{what} coloured but random: {least}. The model has the filter that finds that part."
    return Logged(
        shaped, True, [found, *taken, *audit.doubts(signal[rows], fresh, shaped, record.inputs).values()]
    )


def _whitening_filter(signal: Array, rows: NDArray[np.bool_]) -> Array:
    """For each input, the autoregression of the order that BIC picks."""
    filter, count = np.zeros((signal.shape[1], MOST_ORDER)), max(int(rows.sum()), 1)
    for j in np.flatnonzero(signal[rows].any(axis=0)):
        now = signal[:, [j]] / signal[:, j].std()
        past, now = lagged(now, range(1, MOST_ORDER + 1))[rows], now[rows]
        fits = [regress(past[:, :order], now) for order in range(MOST_ORDER + 1)]
        best = min(
            fits,
            key=lambda fit: (
                count * log_volume(now - past[:, : len(fit)] @ fit) + 2 * len(fit) * math.log(count)
            ),
        )
        filter[j, : len(best)] = best[:, 0]
    return np.round(filter[:, : 1 + max(np.flatnonzero(filter.any(axis=0)), default=0)], 9)


def _flaw(
    record: Record, signal: Array, rows: NDArray[np.bool_], filter: Array, fresh: Array, shares: Array
) -> str | None:
    """Why the rest is no secret either."""
    if slowest_pole(filter) > SLOWEST_POLE or rows.sum() < 10 * MOST_ORDER:
        return "it moves too slowly or too regularly for a filter to whiten"
    marked = fresh.any(axis=0)
    z, lags = fresh[:, marked] / np.sqrt(np.mean(fresh[:, marked] ** 2, axis=0)), range(1, MOST_ORDER + 1)
    inputs = lagged(signal[:, marked] / signal[:, marked].std(axis=0), lags)[rows]
    both = np.hstack([inputs, lagged(record.y, lags)[rows]])
    alone, fed_back = unexplained(inputs, z), unexplained(both, z)
    if matters(alone, fed_back, both.shape[1] - inputs.shape[1], inputs.shape[1], _LEVEL):
        return _STEERED if record.e is None else "the readings help to foretell the rest"
    if audit.colour(z)[0] or matters(z - z.mean(axis=0), alone, inputs.shape[1], 1, _LEVEL):
        return "the rest is still not white"
    spiky = np.mean(z**4, axis=0) > 6
    if (shares[marked] < _FRESH)[spiky | audit.lopsided(signal[rows], fresh)[marked]].any():
        return "it mostly holds its value, so a forger could guess its next move"
    return None


def _covariance(signal: Array) -> Array:
    """Without the correlations that could be chance."""
    moments = signal.T @ signal / len(signal)
    spread = np.sqrt(np.diag(moments))
    chance = np.abs(moments - np.diag(spread**2)) <= 4 * np.outer(spread, spread) / math.sqrt(len(signal))
    return np.diag(spread**2) if chance.all() else moments
