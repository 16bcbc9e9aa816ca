"""Telling a load that moves from an anomaly.

While the noise test fires, the latest joint residuals W are fitted with what loads can leave in them: the
aftermath of earlier moves, smooth moves, and one step at any of these samples. Each has a Gaussian prior in
which the load's whole range is three standard deviations. The firing counts only if a jump of some reading
fits clearly better than that step, or if the rest is more than noise. A load changes a reading's slope, so
the two part after a sample or two.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import chdtri

from loopmark.arrays import Array, impulse_response
from loopmark.detection.residuals.block import STRIDE, Block, Scores
from loopmark.model.model import Plant
from loopmark.model.riccati import Predictor
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import dot
from loopmark.native.struct import Floats, Struct, shared

WINDOW = 32  # samples
# The share of a step's energy that may be left over, since no real load enters just as the model says.
STEP_MISFIT = 0.005
# Missing samples change the shapes. So this share of the whole energy may then be left over, and a residual
# of this many standard deviations stands in for a missing one after it. Without either, load steps raise
# `anomaly`.
GAP_MISFIT, HELD_RESIDUAL = 0.1, 3.0
# The rest is also watched over many windows for this many times the model's variance. Without that, added
# noise takes twice as long to see.
ADDED_VARIANCE = 2.0
_AGES = np.append(np.arange(1, 8), np.geomspace(8, 4096, 19).round().astype(int))  # of the earlier moves
_LEAST_AFTERMATH = (
    0.3  # standard deviations: a part of the aftermath that is smaller than this counts as noise
)


class Moves(Struct):
    """An *event* is a step of one load or, after those, a jump of one reading."""

    scratch = ("smooth", "shapes", "overlaps", "whiteners", "parts", "matches")

    outputs: int
    loads: int
    ring: Floats  # the window twice over, so that it can be read in one piece
    position: int = 0  # of its oldest sample
    broken: int = 0  # samples until it is free of missing and unsettled ones
    rank: int
    smooth: Floats  # without any event, the rest of W has the energy |W|² - |smooth W|²
    shapes: Floats  # of each event, from its first sample
    overlaps: Floats  # [sample, event]: `smooth` times the shape of one that begins there
    whiteners: Floats  # [sample]: from the shapes' matches with that rest to the energy that they take
    limit: float  # of the energy that is left
    decisive: float  # the energy by which a jump must fit better
    usual: float  # the energy above which the rest is likelier to be ADDED_VARIANCE noise
    threshold: float
    evidence: float = 0.0  # a CUSUM for that
    unexplained: int = 0  # the firing that is going on counts
    parts: Floats
    matches: Floats


def moves_tables(plant: Plant, predictor: Predictor, interval: float) -> dict[str, Any]:
    m, count = len(plant.C), len(plant.loads)
    steps, jumps = _shapes(plant, predictor)
    ramps, events = np.cumsum(steps, axis=0) / WINDOW, np.concatenate([steps[:WINDOW], jumps], axis=2)
    earlier = [_window(steps, age) for age in _AGES] + [
        _window(ramps, age) for age in (0, *_AGES[_AGES < 256])
    ]
    directions, sizes, _ = np.linalg.svd(np.hstack(earlier), full_matrices=False)
    taken = sizes[sizes > _LEAST_AFTERMATH] ** 2 / (1 + sizes[sizes > _LEAST_AFTERMATH] ** 2)
    smooth = np.sqrt(taken)[:, None] * directions[:, : len(taken)].T
    overlaps, whiteners = [], []
    for sample in range(WINDOW):
        shapes = _window(events, -sample)
        overlaps.append(shapes.T @ smooth.T)
        fresh = shapes.T @ shapes - overlaps[-1] @ overlaps[-1].T
        values, vectors = np.linalg.eigh(fresh[:count, :count])
        of_steps = (vectors / np.sqrt(1 + values.clip(min=0))).T
        whiteners.append(block_diag(of_steps, np.diag((1 + np.diag(fresh)[count:].clip(min=0)) ** -0.5)))
    freedom = WINDOW * m - float(taken.sum())
    return {
        "outputs": m,
        "loads": count,
        "ring": np.zeros((2 * WINDOW, m)),
        "rank": len(smooth),
        "smooth": shared(smooth),
        "shapes": shared(_window(events, 0).T),
        "overlaps": shared(overlaps),
        "whiteners": shared(whiteners),
        "limit": float(chdtri(freedom, 1 / interval)),
        "decisive": float(chdtri(1, 1 / (interval * m))),
        "usual": freedom * math.log(ADDED_VARIANCE) / (1 - 1 / ADDED_VARIANCE),
        "threshold": math.log(interval) * WINDOW * 2 / (1 - 1 / ADDED_VARIANCE),
        "parts": np.zeros(len(smooth)),
        "matches": np.zeros(count + m),
    }


def _window(shapes: Array, age: int) -> Array:
    """A column for each event, if it began so many samples before the window did."""
    rows = shapes[max(age, 0) : age + WINDOW]
    return np.pad(rows, ((WINDOW - len(rows), 0), (0, 0), (0, 0))).reshape(-1, shapes.shape[2])


def _shapes(plant: Plant, predictor: Predictor) -> tuple[Array, Array]:
    """[sample, residual, event], from where each shows: steps of a third of a range, and jumps of 100 σ."""
    length, n, closed = _AGES[-1] + WINDOW, len(plant.A), plant.A - predictor.L @ plant.C
    root = np.linalg.cholesky(predictor.residual_covariance)
    white, sizes = solve_triangular(root, plant.C, lower=True), np.diag(100 * np.linalg.norm(root, axis=1))
    jumps = impulse_response(closed, -predictor.L @ sizes, white, np.linalg.solve(root, sizes), WINDOW)
    steps = np.zeros((length, len(root), len(plant.loads)))
    for j, load in enumerate(plant.loads):
        step = np.eye(n)[:, [load.state]] * (load.high - load.low) / 3
        pulses = impulse_response(closed, step, white, 0 * white @ step, length + n)[:, :, 0]
        size = np.abs(pulses).max(axis=1)
        own = pulses[np.argmax(size > 1e-9 * size.max()) :][:length]
        kept = math.exp(-1 / load.time_constant) if load.time_constant else 0.0
        lag = np.fft.rfft((1 - kept) * kept ** np.arange(length), 2 * length)[:, None]
        steps[:, :, j] = np.fft.irfft(np.fft.rfft(own, 2 * length, axis=0) * lag, axis=0)[:length]
    return steps, np.cumsum(jumps, axis=0)


@inline
def excuse_moves(s: Moves, block: Block, scores: Scores, count: int, release: float) -> None:
    """Lower the noise test's scores where a load explains them."""
    m = s.outputs
    for t in range(count):
        newest, before = s.ring + s.position * m, s.ring + (s.position + WINDOW - 1) * m
        for i in range(m):
            no_unroll()
            value = block.rows[i * STRIDE + t]
            if block.vague[t] >> i & 1:
                value = before[i] if abs(before[i]) > HELD_RESIDUAL else 0.0
            newest[i] = newest[WINDOW * m + i] = value
        s.position = (s.position + 1) % WINDOW
        s.broken = WINDOW if block.vague[t] else max(s.broken - 1, 0)
        if scores.score[t] <= release:
            s.unexplained, s.evidence = 0, 0.0
        elif not s.unexplained:
            s.unexplained = scores.score[t] > 1.0 and _is_unexplained(s)
            scores.score[t] = scores.score[t] if s.unexplained else release


@helper
def _is_unexplained(s: Moves) -> bool:
    m, events, size = s.outputs, s.loads + s.outputs, WINDOW * s.outputs
    window, step, jump = s.ring + s.position * m, 0.0, 0.0
    for k in range(s.rank):
        s.parts[k] = dot(s.smooth + k * size, window, size)
    for sample in range(WINDOW):
        for j in range(events):
            match = dot(s.shapes + j * size, window + sample * m, size - sample * m)
            s.matches[j] = match - dot(s.overlaps + (sample * events + j) * s.rank, s.parts, s.rank)
        together = 0.0
        for j in range(events):
            energy = dot(s.whiteners + (sample * events + j) * events, s.matches, events) ** 2
            together += energy if j < s.loads else 0.0
            jump = jump if j < s.loads else max(jump, energy)
        step = max(step, together)
    whole = dot(window, window, size)
    explained = step + (GAP_MISFIT * whole if s.broken else STEP_MISFIT * step)
    rest = whole - dot(s.parts, s.parts, s.rank) - explained
    s.evidence = max(s.evidence + rest - s.usual, 0.0)
    return jump - explained > s.decisive or rest > s.limit or s.evidence > s.threshold
