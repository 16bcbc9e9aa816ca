"""Fitting a record in which an output is missing most of the time, as one on a slower clock is.

Too little is then known to fill the gaps, so the model maximises the exact likelihood of the values that are
there, which a Kalman filter gives.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array, spectral_radius
from loopmark.identification.likelihood import HoledFilter
from loopmark.identification.predictor import OUTLIER, Predictor, slowest_pole, stack_signals, tamed
from loopmark.identification.refinement import Jacobian, is_negligible
from loopmark.model.riccati import kalman

_MOST_ROWS = 20_000
_STEPS = 30  # after which the coordinates are balanced anew


@dataclass(frozen=True, eq=False)
class SparsePredictor(Predictor):
    """The same model, with `root` of its innovations' covariance, run over outputs that are only `seen`."""

    root: Array
    seen: NDArray[np.bool_]

    @property
    def entry(self) -> Array:
        """Of the innovation into [y; x⁺]."""
        return np.vstack([np.eye(len(self.C)), self.G[:, self.y_columns]])

    def filter(self, signals: Array) -> HoledFilter:
        L, noise = self.G[:, self.y_columns], self.entry @ self.root
        drive = np.vstack([self.H, self.G + L @ self.H])
        drive[:, self.y_columns] = 0.0
        y = np.where(self.seen[: len(signals)], signals[:, self.y_columns], np.nan)
        return HoledFilter(np.vstack([self.C, self.F + L @ self.C]), noise @ noise.T, signals @ drive.T, y)

    def residuals(self, signals: Array) -> Array:
        return self.filter(signals).track(self.start).errors

    def loss(self, signals: Array, used: NDArray[np.bool_]) -> tuple[float, Array, Array]:
        """Minus the log likelihood with Huber's tails, and its slopes in a step of `moved` and in `root`."""
        holed = self.filter(signals)
        track = holed.track(self.start)
        white = track.white * used
        pull = white.clip(-OUTLIER, OUTLIER)
        value = float(np.sum(pull * (white - pull / 2)) + np.log(track.spreads[used]).sum())
        found, of_start = holed.slopes(track, pull, used.astype(float))
        of_drive = found.drive.T @ signals
        of_drive[:, self.y_columns] = 0.0
        (of_C, of_A), (of_H, of_G) = (np.split(each, [len(self.C)]) for each in (found.system, of_drive))
        L, of_noise = self.G[:, self.y_columns], (found.noise + found.noise.T) @ self.entry @ self.root
        of_read = np.hstack([of_C + L.T @ of_A, (of_H + L.T @ of_G)[:, self.free]])
        of_G[:, self.y_columns] = of_A @ self.C.T + of_G @ self.H.T + of_noise[len(self.C) :] @ self.root.T
        of_step = np.concatenate([np.hstack([of_A, of_G]).T.ravel(), of_start, of_read.ravel()])
        return value, of_step, self.entry.T @ of_noise


def _with_noise(model: Predictor, noise: Array) -> tuple[Predictor, Array] | None:
    """The same plant's Kalman predictor and its innovations' covariance, for this noise in [y; x⁺]."""
    m = len(model.C)
    L = model.G[:, model.y_columns]
    A, drive = model.F + L @ model.C, model.G + L @ model.H
    if (found := kalman(A, model.C, noise[m:, m:], noise[:m, :m], noise[m:, :m])) is None:
        return None
    G = drive - found.L @ model.H
    G[:, model.y_columns] = found.L
    return replace(model, F=A - found.L @ model.C, G=G), found.residual_covariance


def _plain_noise(model: Predictor) -> Array:
    return np.diag(np.append(np.ones(len(model.C)), np.ones(len(model.F)) / np.sum(model.C**2)))


def _with_plain_noise(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], seen: NDArray[np.bool_]
) -> SparsePredictor:
    """A fit to bridged gaps takes the bridges for noise, and the search would never get away from that."""
    model = found[0] if (found := _with_noise(model, _plain_noise(model))) else model
    root = np.linalg.inv(tamed(model.residuals(signals)[valid])[0])
    return SparsePredictor(**vars(model), root=root, seen=seen)


def _forgetting(model: SparsePredictor, samples: int) -> SparsePredictor | None:
    """The predictor of the same noise that forgets its first state, with as little added as that takes.

    The search itself is left free of that bound, since it would stall against it.
    """
    if spectral_radius(model.F) < slowest_pole(samples):
        return model
    noise, quietest = model.entry @ model.root, np.linalg.norm(model.root, -2) ** 2
    for added in quietest * 10.0 ** np.arange(-9, 3):
        found = _with_noise(model, noise @ noise.T + added * _plain_noise(model))
        if found and spectral_radius(found[0].F) < slowest_pole(samples):
            return replace(model, F=found[0].F, G=found[0].G, root=np.linalg.cholesky(found[1]))
    return None


def _scaled(model: SparsePredictor, signals: Array, used: NDArray[np.bool_]) -> tuple[SparsePredictor, float]:
    """With its noise as large as its errors; and its mean misfit for each reading."""
    track = model.filter(signals).track(model.start)
    scale = float(np.sqrt(np.mean(track.white[used] ** 2)))
    pull = track.white[used].clip(-OUTLIER * scale, OUTLIER * scale)
    misfit = math.log(np.mean(pull * (2 * track.white[used] - pull))) + 2 * np.log(track.spreads[used]).mean()
    return replace(model, root=model.root * scale), misfit


def _improved(model: SparsePredictor, signals: Array, used: NDArray[np.bool_]) -> SparsePredictor:
    """Some quasi-Newton steps, in coordinates that would balance the fit of a log without holes."""
    from scipy.optimize import minimize

    states, m = model.filter(signals).track(model.start).states[:-1], len(model.C)
    noise = np.random.default_rng(0).standard_normal((len(signals), m)) @ model.root.T
    whole = stack_signals(signals[:, : -1 - m], states @ model.C.T + signals @ model.H.T + noise)
    whiten = np.sqrt(used.mean(axis=0))[:, None] * np.linalg.inv(model.root)
    jacobian = Jacobian.along(model, states, whole, whiten, np.ones(len(signals)))
    balance, lower, count = jacobian.balancing(), np.tril_indices(m), jacobian.size
    unit = 1 / np.sqrt(used.sum(axis=0) + 1.0)[lower[0]]

    def moved(step: Array) -> SparsePredictor:
        change = np.eye(m)
        change[lower] += unit * step[count:]
        return replace(model, **{**vars(model.moved(balance(step[:count]))), "root": model.root @ change})

    def loss(step: Array) -> tuple[float, Array]:
        value, of_step, of_root = moved(step).loss(signals, used)
        slope = np.append(balance(of_step), unit * (model.root.T @ of_root)[lower])
        return (value, slope) if np.isfinite(value) and np.isfinite(slope).all() else (refused, 0 * step)

    refused, options = model.loss(signals, used)[0] + 1, {"maxiter": _STEPS, "maxcor": _STEPS, "gtol": 0.01}
    with np.errstate(all="ignore"):
        found = minimize(loss, np.zeros(count + len(unit)), jac=True, method="L-BFGS-B", options=options)
    return moved(found.x)


def refine_sparse(
    model: Predictor, signals: Array, valid: NDArray[np.bool_], seen: NDArray[np.bool_], iterations: int
) -> tuple[SparsePredictor, float]:
    """Returns the model and its misfit, as `refine` does."""
    signals, valid = signals[:_MOST_ROWS], valid[:_MOST_ROWS]
    if not isinstance(model, SparsePredictor):
        model = _with_plain_noise(model, signals, valid, seen)
    used = seen[: len(signals)] & valid[:, None]
    best, loss = _scaled(replace(model, seen=seen), signals, used)
    for _ in range(iterations):
        before = loss
        if trial := _forgetting(_improved(best, signals, used), len(signals)):
            best, loss = min((best, loss), _scaled(trial, signals, used), key=lambda each: each[1])
        if is_negligible((before - loss) * used.sum(), best):
            break
    return best, loss * used.sum() / valid.sum()
