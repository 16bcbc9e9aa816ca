"""A matrix of transfer functions as a state-space system with no needless states."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.model.sampling import System

Part = tuple[Array, Array, Array]  # A, B and C
Polynomials = Sequence[Sequence[Array]]  # by output, then by input
_NEW = 1e-9  # how much of a direction must be new for it to count
_LEAST_MOTION = 1e-2  # in a sample. Without it, copies of one pole would be told apart by their round-off


def minimal_realisation(numerators: Polynomials, denominators: Polynomials) -> System:
    """Each entry gets states of its own. Those that entries share must then be merged: two copies of one
    integrator would leave their difference beyond the reach of any controller."""
    outputs, inputs = len(numerators), len(numerators[0])
    parts = [
        (i, j, companion(numerators[i][j], denominators[i][j])) for i in range(outputs) for j in range(inputs)
    ]
    A = block_diag(*(part[0] for *_, part in parts))
    B = np.vstack([np.outer(part[1], np.eye(inputs)[j]) for _, j, part in parts])
    C = np.hstack([np.outer(np.eye(outputs)[i], part[2]) for i, _, part in parts])
    reached = _reachable(A, B)
    A, B, C = reached.T @ A @ reached, reached.T @ B, C @ reached
    seen = _reachable(A.T, C.T)
    return (
        seen.T @ A @ seen,
        seen.T @ B,
        C @ seen,
        np.reshape([part[3] for *_, part in parts], (outputs, inputs)),
    )


def reduced(A: Array, B: Array, C: Array) -> Part:
    """A sampled system without the states that no input reaches or no output sees, if it has any.

    Where its poles are far apart, a faint state can pass for a needless one. So each cut is checked.
    """
    system = A, B, C
    for dual in (False, True):
        A, B, C = system
        kept = _reachable(A.T, C.T, _LEAST_MOTION) if dual else _reachable(A, B, _LEAST_MOTION)
        cut = kept.T @ A @ kept, kept.T @ B, C @ kept
        if kept.shape[1] < len(A) and _respond_alike(system, cut):
            system = cut
    return system


def _respond_alike(whole: Part, cut: Part) -> bool:
    """In every entry of C (z I - A)⁻¹ B, from a time scale of one sample to one of a million."""
    for z in 1 + (1 + 1j) * np.logspace(0, -6, 4):
        X, Y = (np.linalg.solve(z * np.eye(len(A)) - A, B) for A, B, _ in (whole, cut))
        left = np.linalg.solve(z * np.eye(len(X)) - whole[0].T, whole[2].T)
        round_off = 1e-11 * np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(X, axis=0))  # of A
        if (np.abs(whole[2] @ X - cut[2] @ Y) > 1e-7 * np.abs(whole[2] @ X) + round_off).any():
            return False
    return True


def companion(numerator: Array, denominator: Array) -> System:
    """The companion form, scaled so that its entries are of like size."""
    top, bottom = (np.trim_zeros(np.asarray(each, dtype=float), "f") for each in (numerator, denominator))
    if len(top) > len(bottom):
        raise LoopmarkError("The transfer function has more zeros than poles. Add a fast pole.")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    C = top[1:] - top[0] * bottom[1:]
    if not C.any():
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), top[0]
    A = np.eye(len(C), k=-1)
    A[0] = -bottom[1:]
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = np.eye(len(C))[0] / scale, C * scale
    even = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    return A, B * even, C / even, top[0]


def _reachable(A: Array, B: Array, least: float = 1e-300) -> Array:
    """An orthonormal basis of B, A B, A² B, ..."""
    A = A - np.trace(A) / max(len(A), 1) * np.eye(len(A))  # a quickly sampled plant is nearly the identity
    basis, fresh = np.zeros((len(A), 0)), B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    motion = max(np.linalg.norm(A, 2), least) if len(A) else least
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        new = directions[:, sizes > _NEW]
        basis, fresh = np.hstack([basis, new]), A @ new / motion
    return basis
