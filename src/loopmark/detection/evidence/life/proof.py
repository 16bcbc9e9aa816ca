"""From the bets' winnings to the latest sample from which they prove a sensor live.

That is the latest s since which the wealth has, at some time, grown by 1 / risk. Starts that a later
one beats are dropped, and those that are kept lie a fixed factor apart, so RUNGS of them are enough.
"""

import numpy as np

from loopmark.native.jit import inline
from loopmark.native.struct import Floats, Ints, Struct

RUNGS = 16  # a power of two. `verified` is older than it need be by up to one rung's share of a proof
RESCALE = 1e6  # the wealth is kept within this factor of 1, which single precision can bear


class Proof(Struct):
    goal: float  # 1 / risk
    spacing: float
    wealth: float = 1.0
    oldest: int = 0  # the rungs are a ring
    rungs: int = 0
    marks: Floats  # the wealth at each
    samples: Ints
    clocks: Ints
    verified: int = -1
    clock: int = 0  # the watermarked samples before `verified`


def start_proof(risk: float) -> Proof:
    empty = np.zeros(RUNGS)
    return Proof(goal=1 / risk, spacing=risk ** (-1 / (RUNGS - 1)), marks=empty, samples=empty, clocks=empty)


@inline
def climb(p: Proof, factor: float, sample: int, clock: int) -> bool:
    """Take the winnings of the bets from `sample` on. Returns whether `verified` moved."""
    marks, wealth, rungs, oldest = p.marks, p.wealth, p.rungs, p.oldest
    while rungs and wealth <= marks[oldest + rungs - 1 & RUNGS - 1]:
        rungs -= 1
    if not rungs or (rungs < RUNGS and wealth >= p.spacing * marks[oldest + rungs - 1 & RUNGS - 1]):
        newest = oldest + rungs & RUNGS - 1
        marks[newest], p.samples[newest], p.clocks[newest] = wealth, sample, clock
        rungs += 1
    wealth, moved = wealth * factor, False
    while rungs and wealth >= p.goal * marks[oldest]:
        p.verified, p.clock, moved = p.samples[oldest], p.clocks[oldest], True
        oldest, rungs = oldest + 1 & RUNGS - 1, rungs - 1
    if not 1 / RESCALE < wealth < RESCALE:
        for k in range(RUNGS):
            marks[k] = min(marks[k] / wealth, RESCALE)
        wealth = 1.0
    p.wealth, p.rungs, p.oldest = wealth, rungs, oldest
    return moved
