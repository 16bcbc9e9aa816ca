"""The array type used throughout, and the small pieces of linear algebra that several layers share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]


def spectral_radius(A: Array) -> float:
    """The largest eigenvalue modulus; 0 for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def symmetric(M: Array) -> Array:
    return (M + M.T) / 2


def true_runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """A row for each run of true values: its first index, and the one after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def joined(spans: Iterable[Sequence[int]]) -> list[tuple[int, int]]:
    """Spans, each a first and a last index, in order and with those that touch made one."""
    found: list[tuple[int, int]] = []
    for start, end in sorted(map(tuple, spans)):
        if found and start <= found[-1][1] + 1:
            found[-1] = found[-1][0], max(found[-1][1], end)
        else:
            found.append((start, end))
    return found


def bit_mask(indices: Iterable[int]) -> int:
    """A set of up to 64 signals, as the signed integer that a kernel holds."""
    mask = sum(1 << int(index) for index in set(indices))
    return mask - (mask >> 63 << 64)


def named(mask: int, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for i, name in enumerate(names) if mask >> i & 1)


def to_single(values: Array) -> Array:
    """Rounded to single precision. Tables of such numbers take half the room in C, and stay exact."""
    return values.astype(np.float32).astype(np.float64)


def factor(covariance: Array) -> Array:
    """F with F Fᵀ = covariance: the lower Cholesky factor, without the columns of zero pivots."""
    rest = covariance.astype(float)
    columns = []
    for j in range(len(rest)):
        if rest[j, j] > 1e-12 * covariance[j, j] > 0:
            column = rest[:, j] / np.sqrt(rest[j, j])
            column[:j] = 0.0
            rest -= np.outer(column, column)
            columns.append(column)
    return np.array(columns).reshape(len(columns), len(rest)).T


def lyapunov(A: Array, Q: Array) -> Array:
    """X = A X Aᵀ + Q for a stable A, by doubling, which keeps X semidefinite and ignores units."""
    X, power = Q.copy(), A.copy()
    for _ in range(64):
        step = power @ X @ power.T
        X = X + step
        if np.all(np.abs(np.diag(step)) <= 1e-17 * np.abs(np.diag(X))):
            break
        power = power @ power
    return symmetric(X)


def transform_size(least: int) -> int:
    """A length at which Fourier transforms are quick: 4, 5, 6 or 8 times a power of 2."""
    unit = 1 << max((least - 1).bit_length() - 3, 0)
    return next(k * unit for k in (4, 5, 6, 8) if k * unit >= least)


def impulse_response(A: Array, B: Array, C: Array, D: Array, length: int, fades: bool = False) -> Array:
    """D, C B, C A B, ... stacked along axis 0.

    It ends early if it grows towards overflow, or if it `fades` and nothing is left of it.
    """
    # Entry 1 + s i + j is (C Aˢⁱ)(Aʲ B). Each doubling of the length goes to the factor that is smaller.
    outputs, inputs, left, right, power, count = len(C), B.shape[1], C, B, A, 1
    while (
        count < length - 1
        and (1e-40 if fades and count > 32 else 0) <= (size := np.abs(power).max(initial=0.0)) < 1e50
    ):
        if len(left) == outputs and count * count * inputs < length * outputs:
            right = np.hstack([right, power @ right])
        else:
            left = np.vstack([left, left @ power])
        count *= 2
        if count < length - 1:
            power = power @ power if size > 1e-120 else 0.0 * power  # before slow, subnormal numbers come
    near = right.shape[1] // inputs if inputs else 1
    pulses = (left @ right).reshape(count // near, outputs, near, inputs).transpose(0, 2, 1, 3)
    return np.concatenate([D[None], pulses.reshape(count, outputs, inputs)])[:length]
