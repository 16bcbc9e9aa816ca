"""Sums of short FIR filters over the recent history of a block's rows."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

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
    weights: list[float] = field(default_factory=list)
    _terms: "array[int]" = field(default_factory=lambda: array("q"))  # a wide plant has a million
    _stored: dict[bytes, int] = field(default_factory=dict)
    _tables: dict[object, NDArray[np.int64]] = field(default_factory=dict)

    def add_line(self, *sources: tuple[int, int, Array]) -> int:
        """Each source is (first row, age, weights[time, row]). Returns the number of the line."""
        for first_row, age, table in sources:
            key = table.shape, table.tobytes()
            if key not in self._tables:  # each actuator's line has the same table as the last
                self._tables[key] = np.array(list(self._store(table)), np.int64).reshape(-1, 4)
            self._terms.frombytes((self._tables[key] + [first_row, age, 0, 0]).tobytes())
        self.ends.append(len(self._terms) // 4)
        return len(self.ends) - 2

    def _store(self, table: Array) -> Iterator[tuple[int, int, int, int]]:
        for row, weights in enumerate(table.T):
            if (used := np.flatnonzero(weights)).size:
                kept = weights[used[0] : used[-1] + 1]
                if kept.tobytes() not in self._stored:
                    self._stored[kept.tobytes()] = len(self.weights)
                    self.weights += [*kept.tolist(), *[0.0] * (padded(len(kept)) - len(kept))]
                yield row, len(weights) - 1 - int(used[-1]), self._stored[kept.tobytes()], len(kept)

    @property
    def terms(self) -> NDArray[np.int64]:
        """Rows of: row, age, first weight, length."""
        return np.array(self._terms, np.int64).reshape(-1, 4)

    @property
    def depth(self) -> int:
        """The samples before the newest that any term reads."""
        return int(np.max(self.terms @ [0, 1, 0, 1] - 1, initial=0))


class Taps(Struct):
    lines: int
    rows: int
    depth: int
    stride: int
    cursor: int  # where the next sample goes
    ends: Ints
    terms: Ints  # offset from the cursor, first weight, length
    # The lines again, for one sample at a time.
    singles: int  # lines of one tap
    single_taps: Ints  # place in `out`, offset from the cursor, weight
    sums: int  # longer lines
    sum_ends: Ints  # place in `out`, and the end of its vectors, which come in pairs
    vectors: Ints  # offset from the cursor, first weight
    weights: Floats
    history: Floats
    out: Floats  # line by line, FRAME apart


def start_taps(wiring: Wiring, rows: int) -> Taps:
    depth, ends = wiring.depth, np.array(wiring.ends)
    stride = padded(depth + _ROOM + 2 * FRAME) | LANES  # an odd number of cache lines
    row, age, first, length = wiring.terms.T
    terms = np.column_stack([row * stride - age - length + 1, first, length])
    taps = np.diff(np.append(0, np.cumsum(length))[ends])
    singles, sums = np.flatnonzero(taps == 1), np.flatnonzero(taps > 1)
    vectors = [_in_vectors(terms[ends[line] : ends[line + 1]], len(wiring.weights)) for line in sums]
    return Taps(
        singles=len(singles),
        single_taps=np.column_stack([singles * FRAME, terms[ends[singles], :2]]),
        sums=len(sums),
        sum_ends=np.column_stack([sums * FRAME, np.cumsum(list(map(len, vectors)))]),
        vectors=np.vstack([np.zeros((0, 2), int), *vectors]),
        lines=len(wiring.ends) - 1,
        rows=rows,
        depth=depth,
        stride=stride,
        cursor=depth,
        ends=wiring.ends,
        terms=terms,
        weights=[*wiring.weights, *[0.0] * LANES],
        history=np.zeros((rows, stride)),
        out=np.zeros((len(wiring.ends) - 1, FRAME)),
    )


def _in_vectors(terms: NDArray[np.int64], zeros: int) -> NDArray[np.int64]:
    """A line's terms, eight taps at a time. An odd one out is paired with the weights at `zeros`."""
    counts = -(-terms[:, 2] // LANES)
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    vectors = np.repeat(terms[:, :2], counts, axis=0) + LANES * steps[:, None]
    return np.vstack([vectors, [vectors[-1, 0], zeros]]) if len(vectors) % 2 else vectors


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
    vector, weights, out = taps.vectors, taps.weights, taps.out
    for k in range(taps.singles):
        no_unroll()
        tap = taps.single_taps + 3 * k
        store(out + tap[0], splat(weights[tap[2]] * now[tap[1]]))
    done = 0
    for line in range(taps.sums):
        a = b = splat(0.0)
        end = taps.sum_ends[2 * line + 1]
        while done < end:
            no_unroll()
            a = a + load(weights + vector[1]) * load(now + vector[0])
            b = b + load(weights + vector[3]) * load(now + vector[2])
            vector, done = vector + 4, done + 2
        store(out + taps.sum_ends[2 * line], spread_total(a + b))


@inline
def _whole_frame(taps: Taps, now: Floats) -> None:
    """Vectors run along time. Taps eight apart need the same samples, so they are taken together."""
    terms, ends, weights = taps.terms, taps.ends, taps.weights
    for line in range(taps.lines):
        if ends[line] == ends[line + 1]:  # it stays 0
            continue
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
