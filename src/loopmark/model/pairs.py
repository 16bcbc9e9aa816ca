"""The responses of single outputs to single inputs, sampled and joined into one plant.

Each input gets one chain of its past values, as long as its longest dead time. All its dynamics hang on the
far end of that chain, and a pair with a shorter dead time makes up the difference from the chain itself.
So pairs can share a mode whatever their dead times. They must: two copies of one integrator would leave
their difference beyond the reach of any controller, or unseen by any sensor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, schur, solve_sylvester

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.model.model import MAX_STATES
from loopmark.model.realisation import Part, reduced
from loopmark.model.sampling import System, sampled

_LASTING = 1 - 1e-6  # the modulus above which a mode counts as one that does not die away
_MOST_UNMERGED = 4 * MAX_STATES


@dataclass(frozen=True, eq=False)
class Pair:
    """x⁺ = A x + Σ B[a] u(n - a), y = C x + D u(n - age), where `age` is the greatest a."""

    output: int
    input: int
    A: Array
    B: dict[int, Array]
    C: Array
    D: float

    @property
    def age(self) -> int:
        return max(self.B)


def sampled_pair(i: int, j: int, system: System, dt: float, continuous: bool, delay: float) -> Pair:
    """`delay` is in samples."""
    n, whole = len(system[0]), math.floor(delay)
    C, D = system[2][0], float(system[3][0, 0])
    if not n:
        return Pair(i, j, system[0], {math.ceil(delay): np.zeros(0)}, C, D)
    A, B, _, _ = sampled(system, dt, continuous, [delay - whole])
    older = {whole + 1: A[:n, n]} if delay > whole else {}
    return Pair(i, j, A[:n, :n], {whole: B[:n, 0]} | older, C, D)


def joined(pairs: Sequence[Pair], outputs: int, inputs: int) -> tuple[System, int]:
    """The plant, and how many of its states are the chains', which come last."""
    pairs = [pair for pair in pairs if pair.D or pair.C.any()]
    if not pairs:
        raise LoopmarkError("Every [[plant.response]] has a gain of 0, so no input moves any output.")
    lengths = [max((pair.age for pair in pairs if pair.input == j), default=0) for j in range(inputs)]
    late, poles = sum(lengths), sum(len(pair.A) for pair in pairs)
    if late > MAX_STATES or poles > _MOST_UNMERGED:
        raise _too_large(poles, late)
    # The columns of `taps` are each input's past from the newest on, and then the inputs.
    firsts = np.cumsum([0, *lengths])
    ages = [[late + j, *range(firsts[j], firsts[j + 1])] for j in range(inputs)]
    taps, parts = np.zeros((outputs, late + inputs)), []
    for pair in pairs:
        with np.errstate(all="ignore"):
            far, near = _from_far_end(pair, lengths[pair.input])
        if not np.abs(np.concatenate([far, near, pair.C])).max() < 1e100:
            raise LoopmarkError(
                "A [[plant.response]] overflows: its gain is too large, or it is unstable and runs away "
                "within its input's longest dead time. Check the units and the dead times."
            )
        taps[pair.output, ages[pair.input]] += near
        if far.any() and pair.C.any():
            B, C = np.outer(far, np.eye(inputs)[pair.input]), np.outer(np.eye(outputs)[pair.output], pair.C)
            parts.append((pair.A, B, C))
    A, B, C = _minimal(parts) if parts else _idle(0, outputs, inputs)
    if not len(A) + late:  # pure gains alone, and a plant has at least one state
        A, B, C = _idle(1, outputs, inputs)
    n = len(A)
    if n + late > MAX_STATES:
        raise _too_large(n, late)
    moves = np.zeros((n + late, n + late + inputs))
    moves[:n, :n] = A
    for j, chain in enumerate(n + np.array(each) for each in ages):
        moves[chain[1:], chain[:-1]] = 1.0
        moves[:n, chain[-1]] = B[:, j]
    return (moves[:, : n + late], moves[:, n + late :], np.hstack([C, taps[:, :late]]), taps[:, late:]), late


def _too_large(poles: int, late: int) -> LoopmarkError:
    return LoopmarkError(
        f"The responses need {poles + late} states: {poles} for their poles, and {late} for the samples of "
        f"each input's longest dead time. The limit is {MAX_STATES}. Use a longer plant.dt, leave out weak "
        "pairs, or split the model."
    )


def _idle(states: int, outputs: int, inputs: int) -> Part:
    return np.zeros((states, states)), np.zeros((states, inputs)), np.zeros((outputs, states))


def _stacked(parts: Sequence[Part]) -> Part:
    A, B, C = zip(*parts, strict=True)
    return block_diag(*A), np.vstack(B), np.hstack(C)


def _from_far_end(pair: Pair, length: int) -> tuple[Array, Array]:
    """B for an input that is `length` samples old, and the weight in y of each age from 0 to that.

    The weights are the start of the impulse response, and B is the state in which that leaves the pair.
    """
    x, weights = np.zeros(len(pair.A)), np.zeros(length + 1)
    for age in range(min(pair.B), length + 1):
        weights[age] = pair.C @ x
        x = pair.A @ x + pair.B.get(age, 0.0)
    weights[pair.age] += pair.D
    spent = np.linalg.norm(x) < 1e-14 * np.linalg.norm(sum(pair.B.values()))
    return x * (not spent), weights


def _even(A: Array, B: Array, C: Array) -> Part:
    """With B and C of like size."""
    scale = math.sqrt(np.linalg.norm(C) / np.linalg.norm(B)) if B.any() and C.any() else 1.0
    return A, B * scale, C / scale


def _minimal(parts: Sequence[Part]) -> Part:
    """It works in units that bring every gain near 1, so that no pair is lost in another's round-off."""
    inputs = parts[0][1].shape[1]
    sizes = [math.log(np.abs(B).max()) + math.log(np.abs(C).max()) for _, B, C in parts]
    units = np.exp2(np.rint(np.linalg.lstsq(_signals(parts), np.array(sizes) / math.log(2))[0]))
    across, down = units[:inputs], units[inputs:, None]
    scaled = [reduced(*_even(A, B / across, C / down)) for A, B, C in parts]
    A, B, C = _stacked([_idle(0, len(down), inputs), *map(_merged, _sharing(scaled))])
    return A, B * across, C * down


def _signals(parts: Sequence[Part]) -> Array:
    """A row for each, with 1 for its input and its output."""
    return np.array([np.append(B.any(axis=0), C.any(axis=1)) for _, B, C in parts], dtype=float)


def _merged(group: Sequence[Part]) -> Part:
    """Where no state can go, the pairs keep the plain form that they came in."""
    plain = _stacked(group)
    if len(group) == 1:
        return plain
    pieces = [piece for part in group for piece in _split(*part)]
    merged = _stacked([reduced(*_stacked(each)) for each in _sharing(pieces)])
    return merged if len(merged[0]) < len(plain[0]) else plain


def _split(A: Array, B: Array, C: Array) -> list[Part]:
    """The modes that last, apart from the rest. Among many other modes, round-off could hide their copies."""
    T, Q, k = schur(A, sort=lambda re, im: math.hypot(re, im) > _LASTING)
    if k in (0, len(A)):
        return [(A, B, C)]
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    B, C = Q.T @ B, C @ Q
    return [_even(T[:k, :k], B[:k] - X @ B[k:], C[:, :k]), _even(T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:])]


def _sharing(parts: Sequence[Part]) -> list[list[Part]]:
    """Groups of parts that are linked by a common pole, together with a common input or output."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and most models have no pairs

    if not (parts := [part for part in parts if len(part[0])]):
        return []
    owners = np.repeat(np.arange(len(parts)), [len(A) for A, _, _ in parts])
    poles = np.concatenate([np.linalg.eigvals(A) for A, _, _ in parts])
    signals = _signals(parts)
    # Round-off scatters a repeated pole by its square root.
    first, second = np.nonzero(np.abs(poles[:, None] - poles) < 1e-6)
    linked = np.zeros((len(parts), len(parts)), dtype=bool)
    linked[owners[first], owners[second]] = True
    count, labels = connected_components(linked & (signals @ signals.T > 0))
    return [[parts[k] for k in np.flatnonzero(labels == group)] for group in range(count)]
