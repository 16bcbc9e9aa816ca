"""Fitting a loop whose commands move with a disturbance that the log lacks, as under feedforward.

A plain fit would blame the commands for that disturbance. Here the plant is the difference equation whose
whitened errors have least to do with the instruments. That is limited-information maximum likelihood, which
many weak instruments do not bias. A second, small model then describes those errors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eigh

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.evidence import each_left_out
from loopmark.identification.fit import Fit, best_fit
from loopmark.identification.glitches import Mask
from loopmark.identification.predictor import Predictor, slowest_pole
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, regress, shifted
from loopmark.identification.structure import Structure, delayed_inputs, find_dead_time

_ORDERS = (1, 2, 3, 4)  # of each output's equation
_FULLER = 4.0  # Fuller's constant, which tames the wild estimates that faint instruments can give
_LAGS, _WHITENING, _ROUNDS = 40, 12, 4  # of each instrument, of the errors' filter, and of refitting that


@dataclass(frozen=True, eq=False)
class _Equation:
    """Its error is weights · [y, y one sample ago, ..., u, u one sample ago, ...] - level."""

    order: int
    weights: Array
    level: float
    score: float  # lower is better


class _Problem:
    def __init__(self, record: Record, dead_time: tuple[int, ...], direct: tuple[int, ...]) -> None:
        self.record, self.dead_time, self._u = record, dead_time, delayed_inputs(record.u, dead_time)
        self._now = np.isin(range(len(dead_time)), direct)
        # An input that no instrument is known to move stands for itself.
        moved = np.abs(0 * record.u if record.e is None else record.e).max(axis=0) > 0
        moved[record.actuators] |= record.setpoints is not None
        known = [np.diff(self._u[:, ~moved], axis=0, prepend=self._u[:1, ~moved])]
        if record.e is not None:
            known.append(delayed_inputs(record.e, dead_time)[:, record.e.any(axis=0)])
        if record.setpoints is not None:
            steps = np.diff(record.setpoints, axis=0, prepend=record.setpoints[:1])
            known += [shifted(steps, late) for late in {dead_time[j] for j in record.actuators}]
        signals = np.hstack(known)
        self._instruments = lagged(
            signals, range(int(np.clip(len(signals) // (40 * signals.shape[1]), 6, _LAGS)))
        )

    def rows(self, valid: Mask) -> tuple[Mask, Array]:
        """Those to use, and an orthonormal basis of the instruments there."""
        rows = valid & (np.arange(len(valid)) > max(self.dead_time) + _LAGS)
        known = self._instruments[rows] - self._instruments[rows].mean(axis=0)
        sizes, axes = np.linalg.eigh(known.T @ known)
        kept = sizes > 1e-10 * sizes[-1]
        return rows, known @ (axes[:, kept] / np.sqrt(sizes[kept]))

    def fit(self, output: int, order: int, rows: Mask, basis: Array) -> _Equation:
        terms = np.hstack(
            [lagged(self.record.y[:, [output]], range(order + 1)), lagged(self._u, range(order + 1))]
        )
        free = np.pad(self._now, (order + 1, order * len(self._now)), constant_values=True)
        weights, white = np.zeros(len(free)), np.diff(terms, axis=0, prepend=terms[:1])
        for _ in range(_ROUNDS):
            own = white[rows][:, free] - white[rows][:, free].mean(axis=0)
            heard, gram = basis.T @ own, own.T @ own
            heard = heard.T @ heard
            share = eigh(heard, gram + 1e-12 * np.diag(np.diag(gram) + 1e-12), eigvals_only=True)[0]
            heard -= (share - _FULLER / len(own)) * gram
            weights[free] = np.append(1.0, -np.linalg.solve(heard[1:, 1:], heard[1:, 0]))
            errors = terms @ weights - np.mean(terms[rows] @ weights)
            past = regress(lagged(errors[:, None], range(1, _WHITENING + 1))[rows], errors[rows])
            white = terms - sum(each * shifted(terms, lag) for lag, each in enumerate(past, start=1))
        score = rows.sum() * share + math.log(rows.sum()) * free.sum()
        return _Equation(order, weights, float(np.mean(terms[rows] @ weights)), score)

    def best(self, order: int | None) -> list[_Equation]:
        used = self.rows(self.record.valid)
        return [
            min((self.fit(i, n, *used) for n in ([order] if order else _ORDERS)), key=lambda each: each.score)
            for i in range(len(self.record.outputs))
        ]

    def as_fit(self, equations: list[_Equation]) -> Fit:
        """A predictor whose residuals are the equations' errors."""
        (m, q), drives, reads = (len(equations), len(self.dead_time)), [], []
        for i, each in enumerate(equations):
            of_y, of_u = np.split(-each.weights, [each.order + 1])
            rows = np.column_stack([of_u.reshape(-1, q), np.outer(of_y, np.eye(m + 1)[i])])
            reads.append(np.append(rows[0, :q], each.level * np.eye(m + 1)[m]))
            drives.append(rows[1:])
        F, C = (
            block_diag(*(np.eye(rows or x.order, x.order, k) for x in equations))
            for rows, k in ((0, 1), (1, 0))
        )
        free = np.concatenate([self._now, np.arange(m + 1) == m])
        model = Predictor(F, np.vstack(drives), C, np.array(reads), np.zeros(len(F)), free)
        return Fit(model, self.dead_time, sum(each.score for each in equations))


class Instrumented:
    """The dead times and the orders are chosen on `head`."""

    def __init__(self, head: Record, structure: Structure, order: int | None) -> None:
        self._direct, dead_time = structure.direct, list(structure.dead_time)
        if head.e is not None:  # a command can show a load coming before its own effect does
            marks = replace(head, u=np.where(head.e.any(axis=0), head.e, head.u))
            for j in np.flatnonzero(head.e.any(axis=0)).tolist():
                dead_time[j] = find_dead_time(marks, j, structure.memory, self._direct, structure.periods[j])[
                    0
                ]
        own = order and max(order // len(head.outputs), 1)
        self._dead_time = tuple(dead_time)
        self._equations = _Problem(head, self._dead_time, self._direct).best(own)
        for j in range(len(dead_time)):  # a response that begins gently looks later than it is
            while dead_time[j]:
                dead_time[j] -= 1
                tried = _Problem(head, tuple(dead_time), self._direct).best(own)
                if sum(each.score for each in tried) > sum(each.score for each in self._equations):
                    dead_time[j] += 1
                    break
                self._equations, self._dead_time = tried, tuple(dead_time)

    def _plant(self, problem: _Problem, valid: Mask) -> Fit:
        used = problem.rows(valid)
        return problem.as_fit([problem.fit(i, each.order, *used) for i, each in enumerate(self._equations)])

    def fit(self, record: Record) -> Fit:
        return _with_noise(self._plant(_Problem(record, self._dead_time, self._direct), record.valid), record)

    def leave_outs(self, record: Record) -> list[Fit]:
        """They have the plant alone."""
        problem = _Problem(record, self._dead_time, self._direct)
        return each_left_out(record, lambda valid: self._plant(problem, valid))


def _with_noise(fit: Fit, record: Record) -> Fit:
    rows = fit.settled(record) & (np.arange(len(record.y)) >= len(fit.model.F))
    residuals = fit.model.residuals(fit.signals(record))
    scale, residuals[: len(fit.model.F)] = residuals[rows].std(axis=0), 0.0
    errors = replace(record, u=np.zeros((len(rows), 1)), y=residuals / scale, valid=rows)
    memory = int(np.clip(rows.sum() // (24 * len(scale)), 3, 20))
    noise = best_fit(errors, Structure(memory, False, (), None, (0,)), None).model
    return replace(fit, model=_in_series(fit.model, noise, scale, slowest_pole(len(rows))))


def _in_series(model: Predictor, noise: Predictor, scale: Array, slowest: float) -> Predictor:
    """`noise` predicts the model's residuals, in units of `scale`."""
    L, C = noise.G[:, noise.y_columns] / scale, noise.C * scale[:, None]
    # No input reaches these modes, so they must die away by themselves.
    shrink = min(1.0, slowest / max(spectral_radius(noise.F + L @ C), 1e-9))
    L, residual, H = shrink * L, -model.H, model.H.copy()
    residual[:, model.y_columns] += np.eye(len(scale))
    drive = L @ residual
    drive[:, -1] += noise.G[:, -1]
    H[:, -1] += scale * noise.H[:, -1]
    return replace(
        model,
        F=np.block([[model.F, np.zeros((len(model.F), len(L)))], [-L @ model.C, shrink * noise.F]]),
        G=np.vstack([model.G, drive]),
        C=np.hstack([model.C, C]),
        H=H,
        start=np.zeros(len(model.F) + len(L)),
    )
