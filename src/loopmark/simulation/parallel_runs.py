"""Eight runs at once, one in each vector lane, for scenarios in which the whole loop is linear.

Healthy campaigns are the long ones. They draw the same numbers as `Run` and give the same samples to
round-off; tests/simulation/test_simulate.py holds the two equal.
"""

from functools import lru_cache

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.block import CAPACITY
from loopmark.native.hints import no_unroll
from loopmark.native.jit import ask_kernel, inline, kernel
from loopmark.native.simd import LANES, load, splat, store
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.checker import Checker
from loopmark.simulation.closed_loop import dynamics
from loopmark.simulation.normals import BATCH, Normals, refill, start_normals
from loopmark.simulation.run import run_seeds
from loopmark.simulation.scenario import Scenario

_TILE = 32


@lru_cache(maxsize=2)
def suits(scenario: Scenario) -> bool:
    model, true = scenario.design.plant, scenario.plant
    limited = np.isfinite([model.input_min, model.input_max]).any()
    centred = np.array_equal(model.output_offset, true.output_offset) and np.array_equal(
        model.input_offset, true.input_offset
    )
    plain = (
        scenario.attack is None and scenario.student_t is None and scenario.starts_at_rest and not true.loads
    )
    linear = plain and not limited and scenario.controller is None and not scenario.guarded
    return bool(linear and not scenario.reports_excursion and centred and scenario.radius() < 1)


class _Lanes(Struct):
    states: int
    draws: int
    rank: int
    rows: int
    ends: Ints  # a sparse matrix, row by row, each row's result is appended to `vector`
    places: Ints
    weights: Floats
    signals: int  # e, u and y
    offsets: Floats
    tile: Floats  # the signals of the last few samples
    vector: Floats
    noise: Normals
    watermark_noise: Normals
    runs: int
    checkers: list[Checker]


@lru_cache(maxsize=2)
def _matrix(scenario: Scenario) -> Array:
    """Rows e, u, y, r, x⁺, x̂⁺ and past⁺, in terms of [x; x̂; past e; noise; watermark normals; e; u; y; r].

    Under the model's own controller, x̂ is that controller's state, and r is 0.
    """
    design, true, model, own = scenario.design, scenario.plant, scenario.design.plant, scenario.own_controller
    (m, q), n, p = model.D.shape, len(true.A), _controller_states(scenario)
    plant, root = dynamics(true, scenario.gain), design.watermark.root
    shift, entry, foretold = design.watermark.system
    sizes = [n, p, len(shift), plant.shape[1] - n - q, root.shape[1], q, q, m, m]
    x, estimate, past, noise, normals, e, u, y, r = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    response = plant @ np.vstack([x, u, noise])
    if own:
        # A row may use only earlier ones. A controller has a direct term only where y does not depend on u.
        command = own.C @ estimate + own.D @ plant[n:] @ np.vstack([x, 0 * u, noise])
        residual, moved = 0 * r, own.A @ estimate + own.B @ y
    else:
        known = u - e if design.K is None else u
        command, residual = -design.feedback @ estimate, y - model.C @ estimate - model.D @ known
        moved = model.A @ estimate + model.B @ known + design.L @ r
    return np.vstack(
        [
            foretold @ past + root @ normals,
            e + command,
            response[n:],
            residual,
            response[:n],
            moved,
            shift @ past + entry @ root @ normals,
        ]
    )


def _controller_states(scenario: Scenario) -> int:
    return len((scenario.own_controller or scenario.design.plant).A)


class ParallelRuns:
    def __init__(self, scenario: Scenario, seed: int, indices: range, checkers: list[Checker]) -> None:
        model, matrix = scenario.design.plant, _matrix(scenario)
        watermark, signals = scenario.design.watermark, 2 * sum(model.D.shape)
        states = len(scenario.plant.A) + _controller_states(scenario) + watermark.filter.size
        rank = watermark.rank
        draws = matrix.shape[1] - states - signals - rank
        seeds = [run_seeds(seed, index) for index in indices]
        seeds += seeds[:1] * (LANES - len(seeds))  # spare lanes run, and are not looked at
        vector = np.zeros((matrix.shape[1] + states, LANES))
        vector[: len(scenario.plant.A)] = np.transpose(
            [scenario.first_state(np.random.default_rng(own[3])) for own in seeds]
        )
        offsets = np.concatenate([0 * model.input_offset, model.input_offset, model.output_offset])
        rows, places = np.nonzero(matrix)
        self._lanes = _Lanes(
            states=states,
            draws=draws,
            rank=rank,
            rows=len(matrix),
            ends=np.searchsorted(rows, np.arange(len(matrix) + 1)),
            places=places * LANES,
            weights=matrix[rows, places],
            signals=len(offsets),
            offsets=offsets,
            tile=np.zeros((_TILE, len(offsets), LANES)),
            vector=vector,
            noise=start_normals([own[0] for own in seeds], BATCH * draws),
            watermark_noise=start_normals([own[2] for own in seeds], BATCH * rank),
            runs=len(checkers),
            checkers=checkers,
        )
        self._left = scenario.samples

    def advance(self) -> int:
        """Simulate and check the next block of every run, and return its length."""
        count = min(CAPACITY, self._left)
        self._left -= count
        _run(self._lanes, count)
        return count


@kernel
def _run(s: _Lanes, count: int) -> None:
    for first in range(0, count, BATCH):
        refill(s.noise, BATCH * s.draws)
        refill(s.watermark_noise, BATCH * s.rank)
        for tile in range(0, min(BATCH, count - first), _TILE):
            length = min(_TILE, count - first - tile)
            for t in range(length):
                _step(s, tile + t, s.tile + t * s.signals * LANES)
            for lane in range(s.runs):
                _hand_over(s, lane, first + tile, length)
    for lane in range(s.runs):
        ask_kernel(s.checkers[lane].check, s.checkers[lane], count)


@inline
def _move(target: Floats, source: Floats, vectors: int) -> None:
    for j in range(0, vectors * LANES, LANES):
        no_unroll()
        store(target + j, load(source + j))


@inline
def _step(s: _Lanes, t: int, signals: Floats) -> None:
    vector, ends, places, weights, states = s.vector, s.ends, s.places, s.weights, s.states
    _move(vector + states * LANES, s.noise.values + t * s.draws * LANES, s.draws)
    _move(vector + (states + s.draws) * LANES, s.watermark_noise.values + t * s.rank * LANES, s.rank)
    results = vector + (states + s.draws + s.rank) * LANES
    for row in range(s.rows):
        result = splat(0.0)
        for k in range(ends[row], ends[row + 1]):
            no_unroll()
            result = result + splat(weights[k]) * load(vector + places[k])
        store(results + row * LANES, result)
    _move(vector, results + (s.rows - states) * LANES, states)
    _move(signals, results, s.signals)


@inline
def _hand_over(s: _Lanes, lane: int, first: int, length: int) -> None:
    """Copy one run's e, u and y out of the tile. A test that has no use for e does not get it."""
    block = s.checkers[lane].block
    q, m, pitch = block.inputs, block.outputs, s.signals * LANES
    for j in range(0 if block.rank else q, s.signals):
        width, column = (q, j % q) if j < 2 * q else (m, j - 2 * q)
        target = (block.e if j < q else block.u if j < 2 * q else block.y) + first * width + column
        source, offset = s.tile + j * LANES + lane, s.offsets[j]
        for t in range(length):
            target[t * width] = source[t * pitch] + offset
