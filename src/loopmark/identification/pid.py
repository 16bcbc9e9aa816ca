"""A logged command as a PID of one reading, in the form that a model file gives it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.identification.glitches import Mask
from loopmark.identification.predictor import run
from loopmark.identification.regression import robust_fit, shifted

# Second differences take out a steady set-point, and make a step of it a few outliers. Long ones show a slow
# integral through the log's rounding, and short ones serve where the set-point steps or saturates often.
_SPANS = (32, 4)
_WORTH = 0.8  # a term is kept if it leaves under this share of the typical error
_SLIGHT = 0.997  # the same for the integral, which is faint beside the rounding, and nearly always there
_FILTERS = (0.0, *2.0 ** np.arange(-1, 7))  # samples: the derivative's lags that the search starts from


@dataclass(frozen=True)
class Pid:
    """With times in samples. Each error is the typical one, as a share of the command's typical move."""

    kp: float
    ki: float
    kd: float
    tf: float
    error: float  # from one sample to the next, beyond what the log's rounding gives
    slow_error: float  # over many, in which a controller that runs faster than its log hardly differs
    idle: bool  # it explains only that the command mostly stands still, as a relay's does

    def table(self, scale: float, dt: float, digits: int) -> dict[str, Any]:
        """`scale` takes it to the log's units."""
        keys = {"kp": self.kp * scale}
        keys |= {"ti": self.kp / self.ki * dt} if self.ki else {}
        keys |= {"td": self.kd / self.kp * dt} if self.kd else {}
        keys |= {"tf": self.tf * dt} if self.tf else {}
        if not self.kp:
            keys = {"ki": self.ki * scale / dt}
        return {key: float(f"{value:.{digits}g}") for key, value in keys.items()}


def fit_pid(command: Array, y: Array, others: Array, rows: Mask, steps: tuple[float, float]) -> Pid | None:
    """`others` may move the command too, as set-points do. `steps` are the last digits of the two signals."""
    found = [
        _best(_Problem(command, y, others, rows, span), steps)
        for span in _SPANS
        if _whole(rows, span).sum() > 20 * span
    ]
    least = min((each.error for each in found), default=0.0)
    return next((each for each in found if _WORTH * each.error <= least + 1e-3), None)


def _whole(rows: Mask, span: int) -> Mask:
    return np.convolve(rows, np.ones(2 * span + 1))[: len(rows)] > 2 * span


def _twice(signals: Array, span: int) -> Array:
    return signals - 2 * shifted(signals, span) + shifted(signals, 2 * span)


def _terms(signal: Array, tf: float) -> Array:
    """The signal, its integral and its filtered derivative, by backward differences."""
    pace, change = 1 / (tf + 1), np.diff(signal, prepend=signal[0])
    before = run(np.array([[1 - pace]]), np.zeros(1), pace * change[:, None])[:, 0]
    return np.column_stack([signal, np.cumsum(signal), (1 - pace) * before + pace * change])


@dataclass(frozen=True, eq=False)
class _Problem:
    command: Array
    y: Array
    others: Array
    rows: Mask
    span: int

    def _columns(self, terms: list[int], tf: float, span: int) -> tuple[Array, Array]:
        columns = np.hstack([_terms(each, tf)[:, terms] for each in (-self.y, *self.others.T)])
        rows = np.flatnonzero(_whole(self.rows, span))[:4000]
        return _twice(columns, span)[rows], _twice(self.command, span)[rows, None]

    def fit(self, terms: list[int], tf: float = 0.0) -> tuple[float, Array]:
        """The typical error, and the weights."""
        columns, moves = self._columns(terms, tf, self.span)
        weights, typical = robust_fit(columns, moves)
        errors = np.minimum(np.abs(moves - columns @ weights), 3 * typical)  # smoother than their median
        return float(np.mean(errors)) + 1e-7 * float(np.std(self.command)), weights

    def miss(self, terms: list[int], tf: float, weights: Array, span: int) -> tuple[float, float]:
        """The typical error and the typical move."""
        columns, moves = self._columns(terms, tf, span)
        return float(np.median(np.abs(moves - columns @ weights))), float(np.mean(np.abs(moves))) + 1e-12


def _best(problem: _Problem, steps: tuple[float, float]) -> Pid:
    terms, tf, (error, weights) = [0], 0.0, problem.fit([0])
    for more in ([0, 1], [1], [0, 2], [0, 1, 2]):
        lag = _filter(problem, more, error) if 2 in more else 0.0
        left, gains = problem.fit(more, lag)
        simpler = len(more) < len(terms) and left < error
        if simpler or (
            left < (_SLIGHT if more == [0, 1] else _WORTH) * error
            and (gains[: len(more)] * gains[0] > 0).all()
        ):
            terms, tf, error, weights = more, lag, left, gains
    kp, ki, kd = (float(weights[terms.index(k), 0]) if k in terms else 0.0 for k in range(3))
    missed, usual = problem.miss(terms, tf, weights, 1)
    # A second difference of rounding errors has a median size of 0.48 steps, and a derivative doubles that.
    rounding = 0.48 * np.hypot(steps[0], (abs(kp + ki) + 2 * abs(kd) / (tf + 1)) * steps[1])
    slow_error = error / problem.miss(terms, tf, weights, problem.span)[1]
    idle = bool(np.std(_terms(problem.y, tf) @ [kp, ki, kd]) < 0.01 * np.std(problem.command))
    return Pid(kp, ki, kd, tf, max(missed - 1.5 * float(rounding), 0.0) / usual, slow_error, idle)


def _filter(problem: _Problem, terms: list[int], rival: float) -> float:
    """The derivative's lag, by narrowing in on the best of a few. That is spared where it cannot win."""
    if rival < 1e-5 * np.std(problem.command):
        return 0.0
    lags = np.array(_FILTERS)
    for _ in range(7):
        errors = [problem.fit(terms, lag)[0] for lag in lags]
        best = int(np.argmin(errors))
        if errors[best] > (1 + _WORTH) / 2 * rival:
            break
        found, lags = lags[best], np.linspace(lags[max(best - 1, 0)], lags[min(best + 1, len(lags) - 1)], 7)
    else:
        return float(found) * (found > 0.01)
    return float(lags[best])
