"""The echo test's FIR filters, laid out for a processor that takes one sample at a time."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.evidence.echo.filters import LANES, Wiring

_ROOM = 16  # samples that fit before a row is slid back. More would save little time, and cost memory
_FEW = 3  # old taps beyond whole vectors that are cheaper to take with the fresh ones than to pad


@dataclass(frozen=True)
class Row:
    start: int
    depth: int  # samples before the newest that any term reads
    end: int


@dataclass(frozen=True)
class Term:
    row: int
    oldest: int  # the age of the sample that its first weight is on
    weights: int
    length: int


@dataclass(frozen=True)
class Line:
    terms: int
    fresh_terms: int
    end: int
    ahead: int  # where its next eight values wait
    turn: int  # the one sample in eight at which it finds them


@dataclass
class Layout:
    rows: list[Row] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    history: int = 0
    ahead: int = 0

    @property
    def index(self) -> str:
        """The C type that holds any of the numbers."""
        most = max(len(self.weights), len(self.terms), self.history, self.ahead)
        return "int16_t" if most < 2**15 else "int32_t"


def _split(weights: Array, age: int) -> tuple[Array, Array]:
    """The weights on samples that are in hand eight samples ahead, padded to whole vectors, and the rest."""
    old = len(weights) - max(LANES - 1 - age, 0)
    if old < LANES - _FEW:
        old = 0
    elif old < len(weights) and old % LANES <= _FEW:
        old -= old % LANES
    return np.pad(weights[:old], (-old % LANES, 0)), weights[old:]


def lay_out_taps(wiring: Wiring, rows: int) -> Layout:
    layout, weights, wired = Layout(), np.array(wiring.weights), wiring.terms.tolist()
    places: dict[bytes, int] = {}

    def term(row: int, age: int, values: Array) -> Term:
        if (place := places.setdefault(values.tobytes(), len(layout.weights))) == len(layout.weights):
            layout.weights += values.tolist()
        return Term(row, age + len(values) - 1, place, len(values))

    lines = []
    for first_term, end in pairwise(wiring.ends):
        olds, freshes = [], []
        for row, age, first, length in wired[first_term:end]:
            old, fresh = _split(weights[first : first + length], age)
            olds += [term(row, age + len(fresh), old)] if len(old) else []
            freshes += [term(row, age, fresh)] if len(fresh) else []
        lines.append((olds, freshes))

    turns = _take_turns([sum(each.length for each in olds) for olds, _ in lines])
    for (olds, freshes), turn in zip(lines, turns, strict=True):
        first = len(layout.terms)
        layout.terms += olds + freshes
        layout.lines.append(Line(first, first + len(olds), len(layout.terms), layout.ahead, turn))
        layout.ahead += LANES * bool(olds)
    layout.ahead = max(layout.ahead, LANES)

    depths = [0] * rows
    for each in layout.terms:
        depths[each.row] = max(depths[each.row], each.oldest)
    for depth in depths:
        end = layout.history + depth + min(depth + 1, _ROOM)
        layout.rows.append(Row(layout.history, depth, end))
        layout.history = end
    return layout


def _take_turns(costs: list[int]) -> list[int]:
    """Spread the lines evenly over the samples of a round, but for the last, which settles proof of life."""
    turns, loads = [0] * len(costs), [0] * (LANES - 1)
    for line in sorted(range(len(costs)), key=lambda line: -costs[line]):
        turns[line] = loads.index(min(loads))
        loads[turns[line]] += costs[line]
    return turns
