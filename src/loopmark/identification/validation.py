"""How good a fit is, judged on data that it has not seen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.evidence import Comparison
from loopmark.identification.fit import Fit
from loopmark.identification.predictor import Predictor, tamed
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, regress
from loopmark.identification.sparse import SparsePredictor
from loopmark.identification.structure import delayed_inputs

_LAGS = 20
# Beside large moves of a set-point, what the watermark explains of the commands is mostly chance. When chance
# is this share of the watermark's variance, the watermark stands for its own effect on them.
_SPURIOUS = 0.25


@dataclass(frozen=True, eq=False)
class Quality:
    prediction_fit: Array
    simulation_fit: Array | None
    whiteness: Array
    gain_tolerance: float
    comparison: Comparison


def judge(fit: Fit, record: Record, first: int) -> Quality:
    """On the samples from `first` on."""
    if isinstance(fit.model, SparsePredictor) and record.seen is not None:
        fit = replace(fit, model=replace(fit.model, seen=record.seen))
    signals, rows = fit.signals(record), record.valid & (np.arange(len(record.y)) >= first)
    residuals = fit.model.residuals(signals)[rows]
    spread = np.maximum(np.std(record.y[rows], axis=0), 1e-12)
    seen = np.ones(residuals.shape, dtype=bool) if record.seen is None else record.seen[rows]
    simulated = _without_feedback(fit.model, record.u.shape[1])
    strays = simulated.residuals(signals)[rows] if spectral_radius(simulated.F) < 0.999 else None
    own = [column[known] for column, known in zip(residuals.T, seen.T, strict=True)]

    shares, errors, doubts = _gain_errors(fit, record, rows, residuals)

    def in_units(errors: Array, known: NDArray[np.bool_] | bool = True) -> Array:
        values = np.full((len(record.y) - first, len(own)), np.nan)
        values[rows[first:]] = np.where(known, record.y[rows] - errors, np.nan)
        return record.output_mean + record.output_scale * values

    return Quality(
        prediction_fit=1 - np.sqrt(np.mean(residuals**2, axis=0, where=seen)) / spread,
        simulation_fit=None if strays is None else 1 - np.std(strays, axis=0, where=seen) / spread,
        whiteness=np.array(list(map(ljung_box, own))),
        gain_tolerance=float(np.sqrt(shares @ (errors + 2 * doubts) ** 2)),
        comparison=Comparison(
            samples=np.arange(first, len(record.y)),
            measured=in_units(0 * residuals, seen),
            predicted=in_units(residuals, seen),
            simulated=None if strays is None else in_units(strays - strays.mean(axis=0, where=seen), seen),
            correlations=list(map(_correlations, own)),
        ),
    )


def _without_feedback(model: Predictor, inputs: int) -> Predictor:
    """The predictor fed its own output instead of the measurements."""
    gain, G = model.G[:, inputs:-1], model.G.copy()
    G[:, inputs:-1] = 0.0
    return replace(model, F=model.F + gain @ model.C, G=G + gain @ model.H)


def ljung_box(residual: Array) -> float:
    """The chance that white noise would be as correlated as this."""
    correlations, count = _correlations(residual), len(residual)
    lags = np.arange(1, len(correlations) + 1)
    return float(chdtrc(len(lags), count * (count + 2) * np.sum(correlations**2 / (count - lags))))


def _correlations(residual: Array) -> Array:
    x = residual - residual.mean()
    return np.array([x[lag:] @ x[:-lag] for lag in range(1, min(_LAGS, len(x) // 4) + 1)]) / max(
        x @ x, 1e-300
    )


def gain_error(fit: Fit, record: Record) -> tuple[float, float]:
    """The error of gain that the whole record shows, and its standard error."""
    rows = fit.settled(record)
    shares, *each = _gain_errors(fit, record, rows, fit.model.residuals(fit.signals(record))[rows])
    return math.sqrt(shares @ each[0] ** 2), math.sqrt(shares @ each[1] ** 2)


def _gain_errors(fit: Fit, record: Record, rows: np.ndarray, residuals: Array) -> tuple[Array, Array, Array]:
    """Each input's share of the whole effect, the gain error that the residuals show, and its standard error.

    A gain error δ_j adds δ_j times input j's effect to the residual. The part of the input that the watermark
    explains, or else the set-points, is the instrument, since feedback ties the rest to the noise.
    """
    whiten, weights, _ = tamed(residuals)

    def effect(signal: Array, j: int) -> Array:
        alone = np.zeros((len(signal), fit.model.G.shape[1]))
        alone[:, j] = delayed_inputs(signal, fit.dead_time)[:, j]
        response = replace(fit.model, start=0 * fit.model.start).residuals(alone)[rows]
        return ((response - response.mean(axis=0)) @ whiten.T * weights[:, None]).ravel()

    source = applied = record.u
    marked = np.arange(record.u.shape[1])
    if record.e is not None:
        marked = np.flatnonzero(record.e.any(axis=0))
        source = _explained(record.u, record.e[:, marked])
        chance = (
            _lags(len(source), len(marked)) * len(marked) / len(source) * np.var(record.u - record.e, axis=0)
        )
        if (chance > _SPURIOUS * np.var(record.e, axis=0))[marked].any():
            source = applied = record.e
    elif record.setpoints is not None:
        marked, source = np.array(record.actuators), _explained(record.u, record.setpoints)
    effects, instruments = (
        np.column_stack([effect(signal, int(j)) for j in marked]) for signal in (applied, source)
    )
    white = (residuals @ whiten.T * weights[:, None]).ravel()
    solve = np.linalg.pinv(instruments.T @ effects)
    doubts = np.sqrt(np.abs(np.diag(solve @ instruments.T @ instruments @ solve.T)))
    shares = np.sum(instruments**2, axis=0)
    return shares / max(shares.sum(), 1e-300), np.abs(solve @ instruments.T @ white), doubts


def _lags(samples: int, signals: int) -> int:
    return min(samples // 20, 200) // signals + 1


def _explained(u: Array, known: Array) -> Array:
    past = lagged(known, range(_lags(len(u), known.shape[1])))
    return past @ regress(past, u)
