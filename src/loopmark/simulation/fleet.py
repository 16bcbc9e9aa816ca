"""Eight runs at once, one in each vector lane, for scenarios in which the whole loop is linear.

Healthy campaigns are the long ones. They draw the same numbers as `Run` and give the same samples to
round-off; tests/test_simulation.py holds the two equal.
"""

from functools import lru_cache

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.block import CAPACITY
from loopmark.native.jit import kernel
from loopmark.native.simd import LANES, brisk, load, splat, store
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.monitor import Checker, check_block
from loopmark.simulation.normals import BATCH, Normals, refill, start_normals
from loopmark.simulation.scenario import Scenario, run_seeds
from loopmark.simulation.world import dynamics


@lru_cache(maxsize=2)
def suits(scenario: Scenario) -> bool:
    model, true = scenario.design._plant, scenario.plant
    limited = np.isfinite([model.input_min, model.input_max]).any()
    centred = np.array_equal(model.output_offset, true.output_offset) and np.array_equal(
        model.input_offset, true.input_offset
    )
    plain = scenario.attack is None and scenario.student_t is None and scenario.starts_known
    return bool(plain and centred and not limited and scenario.radius() < 1)


class _Lanes(Struct):
    states: int
    draws: int
    rank: int
    rows: int
    ends: Ints  # a sparse matrix, row by row, from [state; normals; e; u; r] to [e; u; y; r; state⁺]
    places: Ints
    weights: Floats
    targets: Ints  # where each row's result goes in `vector`
    offsets: Floats  # of u and y
    vector: Floats
    noise: Normals
    watermark_noise: Normals
    runs: int
    checkers: list[Checker]


@lru_cache(maxsize=2)
def _matrix(scenario: Scenario) -> Array:
    """Rows e, u, y, r, x⁺ and x̂⁺, each in terms of [x; x̂; noise; watermark normals; e; u; y; r]."""
    design, true, model = scenario.design, scenario.plant, scenario.design._plant
    (m, q), n, p = model.D.shape, len(true.A), len(model.A)
    plant, root = dynamics(true, scenario.gain), design._watermark_root
    sizes = [n, p, plant.shape[1] - n - q, root.shape[1], q, q, m, m]
    x, estimate, noise, normals, e, u, y, r = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    response = plant @ np.vstack([x, u, noise])
    known = u - e if design.K is None else u
    return np.vstack(
        [
            root @ normals,
            e - design._feedback @ estimate,
            response[n:],
            y - model.C @ estimate - model.D @ known,
            response[:n],
            model.A @ estimate + model.B @ known + design.L @ r,
        ]
    )


class Fleet:
    def __init__(self, scenario: Scenario, seed: int, indices: range, checkers: list[Checker]) -> None:
        model, matrix = scenario.design._plant, _matrix(scenario)
        states, signals = len(scenario.plant.A) + len(model.A), 2 * sum(model.D.shape)
        rank = scenario.design._watermark_root.shape[1]
        draws = matrix.shape[1] - states - signals - rank
        seeds = [run_seeds(seed, index) for index in indices]
        seeds += seeds[:1] * (LANES - len(seeds))  # spare lanes run, and are not looked at
        vector = np.zeros((matrix.shape[1] + states, LANES))
        vector[: len(scenario.plant.A)] = np.transpose(
            [scenario.first_state(np.random.default_rng(own[3])) for own in seeds]
        )
        rows, places = np.nonzero(matrix)
        self._lanes = _Lanes(
            states=states,
            draws=draws,
            rank=rank,
            rows=len(matrix),
            ends=np.searchsorted(rows, np.arange(len(matrix) + 1)),
            places=places * LANES,
            weights=matrix[rows, places],
            targets=(matrix.shape[1] - signals + np.arange(len(matrix))) * LANES,
            offsets=np.append(model.input_offset, model.output_offset),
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
    vector, ends, places, weights, targets = s.vector, s.ends, s.places, s.weights, s.targets
    q, m, states, draws, rank = (
        s.checkers[0].block.inputs,
        s.checkers[0].block.outputs,
        s.states,
        s.draws,
        s.rank,
    )
    signals, after = vector + targets[0], vector + targets[s.rows - states]
    for t in range(count):
        phase = t % BATCH
        if phase == 0:
            refill(s.noise, BATCH * draws)
            refill(s.watermark_noise, BATCH * rank)
        for j in range(draws):
            store(vector + (states + j) * LANES, load(s.noise.values + (phase * draws + j) * LANES))
        for j in range(rank):
            store(
                vector + (states + draws + j) * LANES,
                load(s.watermark_noise.values + (phase * rank + j) * LANES),
            )
        for row in range(s.rows):
            result = splat(0.0)
            for k in range(ends[row], ends[row + 1]):
                brisk()
                result = result + splat(weights[k]) * load(vector + places[k])
            store(vector + targets[row], result)
        for j in range(states):
            store(vector + j * LANES, load(after + j * LANES))
        for lane in range(s.runs):
            block = s.checkers[lane].block
            for j in range(q):
                brisk()
                block.e[t * q + j] = signals[j * LANES + lane]
                block.u[t * q + j] = signals[(q + j) * LANES + lane] + s.offsets[j]
            for i in range(m):
                brisk()
                block.y[t * m + i] = signals[(2 * q + i) * LANES + lane] + s.offsets[q + i]
    for lane in range(s.runs):
        check_block(s.checkers[lane], count)
