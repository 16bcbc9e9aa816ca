"""The steady predictor, eight samples at a time: the form that scans and campaigns spend their time in.

Eight steps of a linear system are one matrix, and its product with [x̂; eight inputs] has no chain of
dependent operations. tests/runtime/test_loop.py holds this form equal to the sample-by-sample one.
"""

from typing import Any

import numpy as np

from loopmark.arrays import Array, impulse_response
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, load, padded, splat, store
from loopmark.native.struct import Floats, Ints, Struct, shared


class LiftedFilter(Struct):
    """One copy of one predictor. Each vector of its result is a sum of terms: a column times a source."""

    scratch = ("from_state", "ends", "sources", "columns", "result")

    states: int
    state_vectors: int
    vectors: int  # of the result: the next state's, then one for each output
    from_state: Floats  # vector by vector, a column for each state. Every copy has the same
    ends: Ints  # vector v has the sources ends[v] to ends[v + 1], with eight columns each
    sources: Ints  # where in the staging area each source's eight samples are, vector by vector
    columns: Floats
    result: Floats


def lifted_tables(
    A: Array, B: Array, C: Array, D: Array, signals: list[int], alone: int
) -> list[dict[str, Any]]:
    """The fields of a `LiftedFilter` for a system whose inputs are these signals of the staging area.

    Then come those for each of its first inputs `alone`.
    """
    n = len(A)
    powers = impulse_response(A, np.eye(n), np.eye(n), np.zeros((n, n)), LANES + 2)[1:]
    pulse = np.concatenate([impulse_response(A, B, C, D, LANES), np.zeros((1, *D.shape))])
    ages = np.arange(LANES)[:, None] - np.arange(LANES)
    from_state = np.vstack(
        [powers[LANES], np.zeros((padded(n) - n, n)), (C @ powers[:LANES]).transpose(1, 0, 2).reshape(-1, n)]
    )
    from_input = np.concatenate(  # [row, source, sample]
        [
            (powers[LANES - 1 :: -1] @ B).transpose(1, 2, 0),
            np.zeros((padded(n) - n, len(signals), LANES)),
            pulse[np.maximum(ages, -1)].transpose(2, 0, 3, 1).reshape(-1, len(signals), LANES),
        ]
    )
    common = {
        "states": n,
        "state_vectors": padded(n) // LANES,
        "vectors": len(from_state) // LANES,
        "from_state": shared(from_state.reshape(-1, LANES, n).transpose(0, 2, 1)),
        "result": np.zeros(len(from_state)),
    }
    each = (_sources(from_input[:, [j]], signals[j : j + 1]) for j in range(alone))
    return [common | own for own in (_sources(from_input, signals), *each)]


def _sources(from_input: Array, signals: list[int]) -> dict[str, Any]:
    blocks = from_input.reshape(-1, LANES, len(signals), LANES).transpose(0, 2, 3, 1)
    used = blocks.any(axis=(2, 3))
    return {
        "ends": np.append(0, np.cumsum(used.sum(axis=1))),
        "sources": np.array(signals)[np.nonzero(used)[1]] * LANES,
        "columns": shared(blocks[used]),
    }


@inline
def lifted_step(s: LiftedFilter, x: Floats, staged: Floats) -> None:
    """Put the state eight samples on, and the eight residuals of each output, in `result`."""
    n, state, column, source = s.states, s.from_state, s.columns, s.sources
    for v in range(s.vectors):
        a = b = c = d = splat(0.0)
        for j in range(0, n - 1, 2):
            no_unroll()
            a = a + splat(x[j]) * load(state + j * LANES)
            b = b + splat(x[j + 1]) * load(state + (j + 1) * LANES)
        if n & 1:
            c = splat(x[n - 1]) * load(state + (n - 1) * LANES)
        state = state + n * LANES
        for _ in range(s.ends[v + 1] - s.ends[v]):
            samples = staged + source[0]
            for k in range(0, LANES, 4):
                a = a + splat(samples[k]) * load(column + k * LANES)
                b = b + splat(samples[k + 1]) * load(column + (k + 1) * LANES)
                c = c + splat(samples[k + 2]) * load(column + (k + 2) * LANES)
                d = d + splat(samples[k + 3]) * load(column + (k + 3) * LANES)
            column, source = column + LANES * LANES, source + 1
        store(s.result + v * LANES, a + b + (c + d))
