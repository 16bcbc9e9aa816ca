"""Sums of short FIR filters over the recent history of a block's rows."""

from dataclasses import dataclass, field

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.block import STRIDE
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, load, no_unroll, padded, splat, spread_total, store
from loopmark.native.struct import Floats, Ints, Struct

FRAME = 4 * LANES  # the most samples filtered in one go
_ROOM = 256  # samples that fit before the history is slid back


@dataclass
class Wiring:
    """Lines, each a sum of terms. A term weighs one row, oldest sample first, ending `age` samples ago."""

    ends: list[int] = field(default_factory=lambda: [0])  # line i has terms ends[i] to ends[i + 1]
    terms: list[tuple[int, int, int, int]] = field(default_factory=list)  # row, age, first weight, length
    weights: list[float] = field(default_factory=list)
    _stored: dict[bytes, int] = field(default_factory=dict)

    def add_line(self, *sources: tuple[int, int, Array]) -> int:
        """Each source is (first row, age, weights[time, row]). Returns the number of the line."""
        for first_row, age, table in sources:
            for row, weights in enumerate(table.T, start=first_row):
                used = np.flatnonzero(weights)
                if used.size:
                    kept = weights[used[0] : used[-1] + 1]
                    if kept.tobytes() not in self._stored:
                        self._stored[kept.tobytes()] = len(self.weights)
                        self.weights += [*kept, *[0.0] * (padded(len(kept)) - len(kept))]
                    self.terms.append(
                        (row, age + len(weights) - 1 - int(used[-1]), self._stored[kept.tobytes()], len(kept))
                    )
        self.ends.append(len(self.terms))
        return len(self.ends) - 2

    @property
    def depth(self) -> int:
        """The samples before the newest that any term reads."""
        return max((age + length - 1 for _, age, _, length in self.terms), default=0)


class Taps(Struct):
    lines: int
    rows: int
    depth: int
    stride: int
    cursor: int  # where the next sample goes
    ends: Ints
    terms: Ints  # offset from the cursor, first weight, length
    vector_ends: Ints  # the lines again, cut into vectors: offset from the cursor, first weight
    vectors: Ints
    weights: Floats
    history: Floats
    out: Floats  # line by line, FRAME apart


def start_taps(wiring: Wiring, rows: int) -> Taps:
    stride = padded(wiring.depth + _ROOM + 2 * FRAME) | LANES  # an odd number of cache lines
    terms = [(row * stride - age - length + 1, first, length) for row, age, first, length in wiring.terms]
    vectors = [[(offset + k, first + k) for k in range(0, length, LANES)] for offset, first, length in terms]
    return Taps(
        vector_ends=np.cumsum([0, *map(len, vectors)])[wiring.ends],
        vectors=[vector for term in vectors for vector in term],
        lines=len(wiring.ends) - 1,
        rows=rows,
        depth=wiring.depth,
        stride=stride,
        cursor=wiring.depth,
        ends=wiring.ends,
        terms=terms,
        weights=wiring.weights,
        history=np.zeros((rows, stride)),
        out=np.zeros((len(wiring.ends) - 1, FRAME)),
    )


@helper
def filter_rows(taps: Taps, rows: Floats, count: int) -> None:
    """Take in `count` samples, at most FRAME, and put every line's values in `out`."""
    stride = taps.stride
    if taps.cursor > taps.depth + _ROOM:
        for row in range(taps.rows):
            start = taps.history + row * stride
            copy(start, start + (taps.cursor - taps.depth), taps.depth)
        taps.cursor = taps.depth
    now = taps.history + taps.cursor
    taps.cursor += count
    if count == 1:
        for row in range(taps.rows):
            now[row * stride] = rows[row * STRIDE]
        _one_sample(taps, now)
    else:
        for row in range(taps.rows):
            for t in range(0, count, LANES):
                store(now + row * stride + t, load(rows + row * STRIDE + t))
        _whole_frame(taps, now)


@inline
def _one_sample(taps: Taps, now: Floats) -> None:
    """Vectors run along the taps. Weights are padded with zeros, and the history is always finite."""
    vectors, ends, weights, out = taps.vectors, taps.vector_ends, taps.weights, taps.out
    for line in range(taps.lines):
        result = splat(0.0)
        for k in range(ends[line], ends[line + 1]):
            no_unroll()
            result = result + load(weights + vectors[2 * k + 1]) * load(now + vectors[2 * k])
        store(out + line * FRAME, spread_total(result))


@inline
def _whole_frame(taps: Taps, now: Floats) -> None:
    """Vectors run along time. Taps eight apart need the same samples, so they are taken together."""
    terms, ends, weights = taps.terms, taps.ends, taps.weights
    for line in range(taps.lines):
        a = b = c = d = splat(0.0)
        for term in range(ends[line], ends[line + 1]):
            source, weight = now + terms[3 * term], weights + terms[3 * term + 1]
            length = terms[3 * term + 2]
            for first in range(min(length, LANES)):
                p, q, r = load(source + first), load(source + first + LANES), load(source + first + 2 * LANES)
                for k in range(first, length, LANES):
                    no_unroll()
                    w, s = splat(weight[k]), load(source + k + 3 * LANES)
                    a, b, c, d = a + w * p, b + w * q, c + w * r, d + w * s
                    p, q, r = q, r, s
        out = taps.out + line * FRAME
        store(out, a)
        store(out + LANES, b)
        store(out + 2 * LANES, c)
        store(out + 3 * LANES, d)
