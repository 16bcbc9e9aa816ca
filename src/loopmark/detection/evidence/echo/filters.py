"""Sums of short FIR filters over the recent history of a block's rows.

Where a filter's weights come in runs of two or four, a whole frame takes one product for each run, with the
sum of that many samples.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.detection.residuals.block import STRIDE
from loopmark.native.hints import no_unroll, prefetch
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, copy, correlate, load, padded, splat, store
from loopmark.native.struct import Floats, Ints, Struct

FRAME = 4 * LANES  # the most samples filtered in one go
RUNS = (4, 2)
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
    # One sample at a time, `out` holds what the past adds to each line's next eight. A new one adds its part.
    taken: int = LANES  # of those eight
    fresh: int  # terms that read a sample before it is eight old
    fresh_terms: Ints  # offset from the cursor, place in `out`, pulse
    pulses: Floats  # each is eight zeros, then a term's first eight weights by age
    weights: Floats
    history: Floats  # the rows, then their sums of two samples, and of four
    runs: Ints  # for each term: the offset of its first sum from the cursor, and the length of its runs
    summed_rows: int
    summed: Ints  # where each row that needs those sums begins
    summed_to: int = 0  # the cursor up to which they are known
    out: Floats  # line by line, FRAME apart


def start_taps(wiring: Wiring, rows: int) -> Taps:
    depth, ends = wiring.depth, np.array(wiring.ends)
    stride = padded(depth + _ROOM + 2 * FRAME) | LANES  # an odd number of cache lines
    row, age, first, length = (wired := wiring.terms).T
    terms = np.column_stack([row * stride - age - length + 1, first, length])
    lines, fresh = np.repeat(np.arange(len(ends) - 1), np.diff(ends)), np.flatnonzero(age < LANES)
    weights = np.array(wiring.weights)
    _, distinct, pulse = np.unique((first * LANES + age)[fresh], return_index=True, return_inverse=True)
    run = _run_lengths(weights, first, length)
    summed = np.unique(row[run > 1])
    return Taps(
        fresh=len(fresh),
        fresh_terms=np.column_stack([row[fresh] * stride, lines[fresh] * FRAME, pulse * 2 * LANES]),
        pulses=_pulses(weights, wired[fresh[distinct]]),
        lines=len(wiring.ends) - 1,
        rows=rows,
        depth=depth,
        stride=stride,
        cursor=depth,
        ends=wiring.ends,
        terms=terms,
        weights=weights,
        history=np.zeros((3, rows, stride)),
        runs=np.column_stack([terms[:, 0] + run // 2 * rows * stride + run - 1, run]),
        summed_rows=len(summed),
        summed=summed * stride,
        out=np.zeros((len(wiring.ends) - 1, FRAME)),
    )


def _run_lengths(weights: Array, first: NDArray[np.int64], length: NDArray[np.int64]) -> NDArray[np.int64]:
    def longest(own: Array) -> int:
        return next((run for run in RUNS if np.array_equal(own, own[::run].repeat(run))), 1)

    _, distinct, places = np.unique(first, return_index=True, return_inverse=True)
    return np.array([longest(weights[first[k] :][: length[k]]) for k in distinct], np.int64)[places]


def _pulses(weights: Array, terms: NDArray[np.int64]) -> Array:
    _, age, first, length = terms.T[..., None]
    places = length - 1 + age - np.arange(-LANES, LANES)
    return np.where((places >= 0) & (places < length), weights.take(first + places, mode="clip"), 0.0)


@inline
def filter_rows(taps: Taps, rows: Floats, count: int) -> Floats:
    """Take in `count` samples, at most FRAME. Returns where the first line's values are."""
    stride = taps.stride
    if taps.cursor > taps.depth + _ROOM:
        for row in range(taps.rows):
            start = taps.history + row * stride
            copy(start, start + (taps.cursor - taps.depth), taps.depth)
        taps.cursor, taps.summed_to = taps.depth, 0
    now = taps.history + taps.cursor
    taps.cursor += count
    if count == 1:
        return _one_sample(taps, rows, now)
    for row in range(taps.rows):
        for t in range(0, count, LANES):
            prefetch(rows + row * STRIDE + FRAME + t)
            store(now + row * stride + t, load(rows + row * STRIDE + t))
    _sum_runs(taps, taps.cursor - count + FRAME)
    _whole_frame(taps, now)
    taps.taken = LANES
    return taps.out


@inline
def _one_sample(taps: Taps, rows: Floats, now: Floats) -> Floats:
    if taps.taken == LANES:
        _look_ahead(taps, now)
    stride, out, terms, pulses = taps.stride, taps.out, taps.fresh_terms, taps.pulses + (LANES - taps.taken)
    for row in range(taps.rows):
        no_unroll()
        now[row * stride] = rows[row * STRIDE]
    for k in range(taps.fresh):
        no_unroll()
        line = out + terms[3 * k + 1]
        store(line, load(line) + now[terms[3 * k]] * load(pulses + terms[3 * k + 2]))
    taps.taken += 1
    return out + (taps.taken - 1)


@inline
def _look_ahead(taps: Taps, now: Floats) -> None:
    """Filter eight samples of zero. Weights are padded with zeros, and the history is always finite."""
    terms, ends, weights = taps.terms, taps.ends, taps.weights
    for row in range(taps.rows):
        no_unroll()
        store(now + row * taps.stride, splat(0.0))
    for line in range(taps.lines):
        result = splat(0.0)
        for term in range(ends[line], ends[line + 1]):
            source, weight = now + terms[3 * term], weights + terms[3 * term + 1]
            for k in range(0, terms[3 * term + 2], LANES):
                no_unroll()
                result = result + correlate(weight + k, source + k)
        store(taps.out + line * FRAME, result)
    taps.taken = 0


@inline
def _sum_runs(taps: Taps, end: int) -> None:
    plane, begin = taps.rows * taps.stride, max(taps.summed_to, 1)
    for size in (1, 2):
        for k in range(taps.summed_rows):
            source = taps.history + (size - 1) * plane + taps.summed[k]
            for t in range(begin, end, LANES):
                no_unroll()
                store(source + plane + t, load(source + t) + load(source + (t - size)))
    taps.summed_to = taps.cursor


@inline
def _whole_frame(taps: Taps, now: Floats) -> None:
    """Vectors run along time. Taps eight apart need the same samples, so they are taken together."""
    terms, ends, weights = taps.terms, taps.ends, taps.weights
    for line in range(taps.lines):
        if ends[line] == ends[line + 1]:  # it stays 0
            continue
        a = b = c = d = splat(0.0)
        for term in range(ends[line], ends[line + 1]):
            source, weight = now + taps.runs[2 * term], weights + terms[3 * term + 1]
            length, first = terms[3 * term + 2], 0
            while first < min(length, LANES):
                p, q, r = load(source + first), load(source + first + LANES), load(source + first + 2 * LANES)
                for k in range(first, length, LANES):
                    w = splat(weight[k])
                    a, b, c = a + w * p, b + w * q, c + w * r
                    no_unroll()  # it also keeps the load after those, or AVX2 would run out of registers
                    p, q, r = q, r, load(source + k + 3 * LANES)
                    d = d + w * r
                first += taps.runs[2 * term + 1]
        out = taps.out + line * FRAME
        store(out, a)
        store(out + LANES, b)
        store(out + 2 * LANES, c)
        store(out + 3 * LANES, d)
