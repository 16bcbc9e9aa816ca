"""Choosing the order: a subspace estimate for each, refined, and compared by an information criterion."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from loopmark import progress
from loopmark.arrays import Array, spectral_radius
from loopmark.identification.predictor import Predictor, slowest_pole, stack_signals
from loopmark.identification.record import Record
from loopmark.identification.refinement import refine
from loopmark.identification.regression import lagged, regress
from loopmark.identification.sparse import refine_sparse
from loopmark.identification.structure import Structure, delayed_inputs
from loopmark.identification.wandering import MOST_WORK, Mode, refine_apart, slow_modes

MOST_STATES = 30
_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 24)
_MOST_SPARSE = 8  # states that are tried where an output is mostly missing, which is far more work
_PATIENCE = 3  # orders tried past the best one
_APART = 6  # steps that keep the inputs from a slow mode
_SEARCH_VALUES = 30_000  # output values that are enough to choose an order by


@dataclass(frozen=True, eq=False)
class Fit:
    model: Predictor
    dead_time: tuple[int, ...]
    score: float  # lower is better
    unreached: tuple[Mode, ...] = ()  # slow modes that are kept from the inputs

    def signals(self, record: Record) -> Array:
        return stack_signals(delayed_inputs(record.u, self.dead_time), record.y)

    def settled(self, record: Record) -> np.ndarray:
        """The valid rows whose delayed inputs were logged."""
        return record.valid & (np.arange(len(record.y)) >= max(self.dead_time))


class _Subspace:
    """Predictor-based subspace identification (Chiuso, 2007), which feedback does not bias.

    A long regression gives the predictor's pulse response. Applied to the past data, it gives what the
    past implies for the coming outputs, and the leading singular vectors of that are the states.
    """

    def __init__(self, record: Record, structure: Structure, dead_time: tuple[int, ...]) -> None:
        self._signals = stack_signals(delayed_inputs(record.u, dead_time), record.y)
        memory, (_, outputs), width = structure.memory, record.y.shape, self._signals.shape[1]
        self._free, self._known = np.zeros(width, dtype=bool), np.zeros((outputs, width))
        self._free[-1] = True
        if structure.known_feedthrough is None:
            self._free[list(structure.direct)] = True
        else:
            self._known[:, : record.u.shape[1]] = structure.known_feedthrough
        self._target = record.y - self._signals @ self._known.T
        self._rows = np.flatnonzero(
            record.valid[:-1] & (np.arange(len(record.y) - 1) >= memory + max(dead_time))
        )
        past = lagged(self._signals[:, :-1], range(1, memory + 1))
        regressors = np.hstack([past, self._signals[:, self._free]])[self._rows]
        weights = regress(regressors, self._target[self._rows])
        spread = np.std(self._target[self._rows] - regressors @ weights, axis=0) + 1e-7
        pulse = weights[: past.shape[1]] / spread
        ahead = np.hstack(
            [np.pad(pulse[k * (width - 1) :], ((0, k * (width - 1)), (0, 0))) for k in range(memory)]
        )
        self._states = np.linalg.svd(past @ ahead, full_matrices=False)[0] * math.sqrt(len(past))

    @property
    def largest(self) -> int:
        return min(self._states.shape[1], MOST_STATES)

    def estimate(self, order: int) -> Predictor:
        x, signals, rows = self._states[:, :order], self._signals, self._rows
        read = regress(np.hstack([x, signals[:, self._free]])[rows], self._target[rows]).T
        drive = regress(np.hstack([x, signals])[rows], x[rows + 1]).T
        H = self._known.copy()
        H[:, self._free] = read[:, order:]
        F = np.ascontiguousarray(drive[:, :order]) * min(
            1.0, 0.999 * slowest_pole(len(x)) / max(spectral_radius(drive[:, :order]), 1e-9)
        )
        return Predictor(F, drive[:, order:], read[:, :order], H, x[0].copy(), self._free)


def _scored(
    record: Record,
    model: Predictor,
    dead_time: tuple[int, ...],
    skip: int,
    iterations: int,
    rival: float = math.inf,
) -> Fit:
    """Refined while it could beat a `rival` score, and scored by the Bayesian information criterion."""
    valid = record.valid & (np.arange(len(record.y)) >= skip)
    signals = Fit(model, dead_time, 0.0).signals(record)
    count = int(valid.sum())
    if record.seen is None:
        bar = (rival - math.log(count) * model.parameters) / count
        model, loss = refine(model, signals, valid, iterations, bar)
    else:
        model, loss = refine_sparse(model, signals, valid, record.seen, iterations)
    return Fit(model, dead_time, count * loss + math.log(count) * model.parameters)


def best_fit(whole: Record, structure: Structure, order: int | None) -> Fit:
    record = whole.head(
        int(np.searchsorted(np.cumsum(whole.valid), max(_SEARCH_VALUES // len(whole.outputs), 5000)))
    )
    dead_time, skip = structure.dead_time, max(structure.dead_time)
    subspace = _Subspace(record.bridged(), structure, dead_time)
    largest = subspace.largest if record.seen is None or order else min(subspace.largest, _MOST_SPARSE)
    best, misses = None, 0
    orders = sorted({min(n, largest) for n in (_ORDERS if order is None else [order])})
    rough = {n: subspace.estimate(n) for n in orders}
    # The best estimate, before any refining, spares the orders that have no hope of catching up with it.
    scores = {n: _scored(record, rough[n], dead_time, skip, 0).score for n in orders if record.seen is None}
    favourite = min(scores, key=scores.__getitem__, default=0)
    for n in progress.through("Trying orders", orders):
        fit = _scored(record, rough[n], dead_time, skip, 15, scores.get(favourite, math.inf))
        if best is None or fit.score < best.score:
            best, misses = fit, 0
        elif (misses := misses + 1) >= _PATIENCE and n >= favourite:
            break
    assert best is not None
    rivals = [best]
    if structure.feedback and record.e is None and skip and record.seen is None:
        # Feedback lets extra states stand in for the lags that too long a dead time leaves out.
        rivals += [
            _scored(record, rough[n], dead_time, skip, 15) for n in orders[:2] if n < len(best.model.F)
        ]
    best = min((_shortened(record, each, skip) for each in rivals), key=lambda each: each.score)
    progress.tell("Refining the model")
    return refit(whole, best)


def _shortened(record: Record, best: Fit, skip: int) -> Fit:
    """A response that begins gently hides in the noise at first, and looks later than it is."""
    for j in range(len(best.dead_time)):
        while lateness := best.dead_time[j]:
            shorter = (*best.dead_time[:j], lateness - max(lateness // 8, 1), *best.dead_time[j + 1 :])
            fit = _scored(record, best.model, shorter, skip, 15)
            if fit.score > best.score + (1.0 if lateness < 4 else -1.0):
                break
            best = fit
    return best


def refit(record: Record, fit: Fit, iterations: int = 25) -> Fit:
    if fit.unreached and (apart := _apart(record, fit, fit.unreached, iterations)):
        return apart
    return _scored(record, fit.model, fit.dead_time, max(fit.dead_time), iterations)


def without_wandering(record: Record, fit: Fit) -> Fit:
    """With the inputs kept from each slow mode that the log does not show them to reach."""
    size = fit.model.F.size + fit.model.parameters
    if record.seen is not None or record.y.size * size**2 > MOST_WORK:
        return fit
    for mode in slow_modes(fit.model, len(record.y))[: len(fit.model.F) - 1]:
        apart = _apart(record, fit, (*fit.unreached, mode), _APART)
        fit = apart if apart and apart.score < fit.score else fit
    return fit


def _apart(record: Record, fit: Fit, modes: tuple[Mode, ...], iterations: int) -> Fit | None:
    valid = fit.settled(record)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        model, modes, loss = refine_apart(
            fit.model, modes, fit.signals(record), valid, min(iterations, _APART)
        )
        count, parameters = int(valid.sum()), model.parameters - len(modes) * len(record.inputs)
        if loss < np.inf:
            return Fit(model, fit.dead_time, count * loss + math.log(count) * parameters, modes)
    return None
