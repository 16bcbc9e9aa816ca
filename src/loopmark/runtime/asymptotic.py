"""The paper's two asymptotic tests and Satchidanandan and Kumar's, as running deviations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.errors import LoopmarkError
from loopmark.model.angles import unwrapped
from loopmark.native.jit import kernel
from loopmark.native.simd import copy, dot
from loopmark.native.struct import Floats, Struct
from loopmark.runtime.source import LogOptions, Source


@dataclass(frozen=True, eq=False)
class Deviations:
    """Spectral norms after each sample, which tend to 0 if and only if the test is passed.

        covariance       ‖mean r rᵀ - (C Σ_Δ Cᵀ + Σ_Z)‖        correlation      ‖mean r_n e_{n-lag}ᵀ‖
        sk_covariance    the same for L r                        sk_correlation   ‖mean L r_n e_{n-1}ᵀ‖

    The `sk_` pair are Satchidanandan and Kumar's tests. `residuals` are those of the design's L, from x̂ = 0.
    """

    covariance: Array
    correlation: Array
    sk_covariance: Array
    sk_correlation: Array
    residuals: Array


class _Observer(Struct):
    states: int
    inputs: int
    outputs: int
    update: Floats  # takes [x̂; u; y] to [x̂⁺; r]
    vector: Floats
    work: Floats
    data: Floats  # rows [u; y]; the residual replaces y


@kernel
def _run(observer: _Observer, count: int) -> None:
    n, q, m = observer.states, observer.inputs, observer.outputs
    for t in range(count):
        row = observer.data + t * (q + m)
        copy(observer.vector + n, row, q + m)
        for i in range(n + m):
            observer.work[i] = dot(observer.update + i * (n + q + m), observer.vector, n + q + m)
        copy(observer.vector, observer.work, n)
        copy(row + q, observer.work + n, m)


def running_deviations(design: CompiledDesign, log: Any, options: LogOptions) -> Deviations:
    plant, L = design.plant, design.L
    parts = [
        (part.u - plant.input_offset, part.y - plant.output_offset, part.e)
        for part in Source.open(design, log, options)
    ]
    if not parts or not all(np.isfinite(array).all() for part in parts for array in part):
        raise LoopmarkError(
            "The asymptotic tests need a log with no missing or infinite values. `detect` copes with those."
        )
    u, y, e = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    for i, low, high in plant.wraps:
        y[:, i] = unwrapped(y[:, i], high - low, 0.0)
    (n, q), m = plant.B.shape, len(plant.C)
    residual = np.hstack([-plant.C, -plant.D, np.eye(m)])
    update = np.vstack([np.hstack([plant.A, plant.B, np.zeros((n, m))]) + L @ residual, residual])
    observer = _Observer(
        states=n,
        inputs=q,
        outputs=m,
        update=update,
        vector=np.zeros(n + q + m),
        work=np.zeros(n + m),
        data=np.hstack([u, y]),
    )
    _run(observer, len(y))
    r, S = observer.data[:, q:], design.residual_covariance
    gain = np.linalg.qr(L).R  # ‖L M‖ = ‖R M‖, and R is smaller
    return Deviations(
        covariance=_running(r, r, S),
        correlation=_running(r, _delayed(e, design.lag), 0.0),
        sk_covariance=_running(r @ gain.T, r @ gain.T, gain @ S @ gain.T),
        sk_correlation=_running(r @ gain.T, _delayed(e, 1), 0.0),
        residuals=r,
    )


def _delayed(e: Array, lag: int) -> Array:
    return np.pad(e, ((lag, 0), (0, 0)))[: len(e)]


def _running(a: Array, b: Array, expected: Array | float) -> Array:
    means = np.cumsum(a[:, :, None] * b[:, None, :], axis=0) / np.arange(1, len(a) + 1)[:, None, None]
    return np.linalg.norm(means - expected, ord=2, axis=(1, 2))
