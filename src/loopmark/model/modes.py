"""Which modes the sensors see and the inputs reach, judged so that units do not matter."""

from functools import lru_cache

import numpy as np
from scipy.linalg import null_space, schur

from loopmark.arrays import Array, spectral_radius

ON_CIRCLE = 1e-9  # a mode this near to the unit circle does not count as stable
_SLOW = 0.9973  # round-off scatters a repeated eigenvalue, so the cut for slow modes lies well inside it
_FAINT = 1e-13  # a direction that shows this much less than the plainest is lost in round-off


@lru_cache(maxsize=4)
def _radius(rows: bytes, states: int) -> float:
    return spectral_radius(np.frombuffer(rows).reshape(states, states))


def radius(A: Array) -> float:
    """The spectral radius, remembered, since each sensor asks it of the same plant."""
    return _radius(A.astype(float).tobytes(), len(A))


def visibility(A: Array, C: Array) -> Array:
    """How strongly each state shows in the outputs over about 1,000 samples; 0 if it never does."""
    return np.linalg.norm(_visibilities(A, C), axis=0)


def _visibilities(A: Array, C: Array) -> Array:
    """The same in each output alone."""
    rows, power = C, A / max(1.0, radius(A))
    for _ in range(5):
        rows, power = np.vstack([rows, rows @ power]), power @ power
    energy = np.zeros(rows.shape)
    for _ in range(32):
        energy, rows = energy + rows**2, rows @ power
    return np.sqrt(energy.reshape(32, *C.shape).sum(axis=0))


def observable_part(A: Array, C: Array) -> tuple[Array, Array, Array]:
    """Split off the modes that are not stable and that C does not see.

    Returns T, its right inverse, and the modes split off. The state T x is detectable and gives the
    same outputs; states with no path to the outputs are dropped as well.
    """
    linked = np.any(C != 0, axis=0)
    for _ in range(len(A)):
        grown = linked | np.any(A[linked] != 0, axis=0)
        if (grown == linked).all():
            break
        linked = grown
    hidden = np.linalg.eigvals(A[np.ix_(~linked, ~linked)])
    select = np.eye(len(A))[linked]
    A, C = select @ A @ select.T, C @ select.T
    if not len(A):
        return select, select.T, hidden[np.abs(hidden) > 1 - ON_CIRCLE]
    scale = _balanced_visibility(A, C)
    quick, A, C = radius(A) < _SLOW, A * scale[:, None] / scale, C / scale
    unit = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
    unseen = np.zeros((len(A), 0)) if quick else _unseen_subspace(A, unit)
    hidden = np.append(hidden, np.linalg.eigvals(unseen.T @ A @ unseen))
    kept = null_space(unseen.T) if unseen.size else np.eye(len(A))
    return (
        (kept.T * scale) @ select,
        select.T @ (kept / scale[:, None]),
        hidden[np.abs(hidden) > 1 - ON_CIRCLE],
    )


def hidden_modes(A: Array, C: Array) -> Array:
    """The modes that are not stable and that C does not see."""
    return np.zeros(0) if radius(A) < _SLOW else observable_part(A, C)[2]


def showing_directions(A: Array, C: Array) -> Array:
    """Orthonormal rows that span C, C A, C A², ... to round-off, for a stable A with well scaled states.

    One sensor seldom shows more than some scores of directions, however many states there are.
    """
    rows, power = C, A
    for _ in range(64):
        later = rows @ power
        _, sizes, directions = np.linalg.svd(np.vstack([rows, later]), full_matrices=False)
        kept = sizes > _FAINT * sizes[0]
        rows, directions = sizes[kept, None] * directions[kept], directions[kept]
        if np.linalg.norm(later) <= _FAINT * sizes[0]:
            break
        power = power @ power
    return directions


def _balanced_visibility(A: Array, C: Array) -> Array:
    """State scales after which every output sees the states about equally, whatever its unit."""
    seen = _visibilities(A, C)
    # Paths can cancel, which leaves a linked state invisible: its scale then comes from |A| and |C|.
    seen = np.maximum(seen, 1e-4 * _visibilities(np.abs(A), np.abs(C)))
    seen = seen[seen.any(axis=1)]
    weight, scale = np.ones(len(seen)), np.ones(len(A))
    for _ in range(30):
        scale = np.maximum(np.linalg.norm(seen * weight[:, None], axis=0), 1e-150)
        weight = 1 / np.linalg.norm(seen / scale, axis=1)
    return scale


def _unseen_subspace(A: Array, C: Array) -> Array:
    """An orthonormal basis of the slow and unstable motions that C never shows."""
    form, vectors, count = schur(A, output="real", sort=lambda re, im: np.hypot(re, im) > _SLOW)
    basis, block = vectors[:, :count], form[:count, :count]
    if not count:
        return basis
    motion = block - np.eye(count)
    motion /= max(np.linalg.norm(motion, 2), 1e-4)
    seen, fresh = np.zeros((0, count)), C @ basis
    while len(seen) < count:
        for _ in range(2):
            fresh = fresh - fresh @ seen.T @ seen
        _, sizes, directions = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[sizes > 1e-9]
        if not len(directions):
            break
        seen, fresh = np.vstack([seen, directions]), directions @ motion
    return basis @ null_space(seen) if len(seen) else basis


def describe_modes(modes: Array, dt: float) -> str:
    """Eigenvalues for a message, with their continuous-time equivalents."""
    words = []
    for mode in sorted((complex(z) for z in modes if z.imag >= 0), key=abs, reverse=True):
        words.append(f"z = {_number(mode)} (s = {_number(complex(np.log(mode)) / dt)})")
    return ", ".join(list(dict.fromkeys(words))[:4])


def _number(z: complex) -> str:
    real = round(z.real, 7) + 0.0
    return f"{real:.6g} ± {abs(z.imag):.6g}j" if abs(z.imag) > 1e-6 else f"{real:.6g}"


def first_lags(A: Array, B: Array, C: Array) -> list[int | None]:
    """For each output, the least k with its row of C Aᵏ B not zero; `None` if there is none.

    An entry is zero when it is round-off beside the same sum taken over absolute values. That
    comparison is the same in any units.
    """
    lags: list[int | None] = [None] * len(C)
    power, bound = B, np.abs(B)
    for k in range(len(A)):
        shows = (np.abs(C @ power) > 1e-11 * (np.abs(C) @ bound)).any(axis=1)
        lags = [k if lag is None and seen else lag for lag, seen in zip(lags, shows, strict=True)]
        if None not in lags:
            break
        power, bound = A @ power, np.abs(A) @ bound
        size = np.maximum(bound.max(axis=0), 1e-300)
        power, bound = power / size, bound / size
    return lags
