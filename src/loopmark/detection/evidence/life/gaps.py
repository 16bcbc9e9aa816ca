"""The toll that a proof of life pays for what the gaps in the data give away.

Where samples are lost, unmarked or clipped according to their watermark, the pattern tells something of it,
and readings that only drift would win bets. So beside each bet go blind ones, which use no reading: on a
constant, and on a ramp that has the sensor's gaps. Over each of eight memories, the toll is TOLL_MARGIN times
what a blind bet has won beyond chance. It dies away with that memory, and is never paid back.
"""

import math
from typing import Any

import numpy as np

from loopmark.arrays import to_single
from loopmark.detection.evidence.life.bets import Bets, guess_round
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.signals import (
    RAMP,
    ROUND,
    WATERMARK,
    Signals,
    Whitener,
    row_of,
    start_whitener,
    whiten_reading,
)
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, fill, largest, load, magnitude, maximum, splat, store, total
from loopmark.native.struct import Floats, Struct

# The first blind bet runs all the time. The others run only near gaps, so that clean data cannot water them
# down: the constant again, and the ramp under each guess: on time, late, early, and the trial one.
BLIND_BETS = 6
MEMORIES = 2.0 * 4 ** np.arange(LANES)  # in rounds
# The blind bets are not quite a forger's best, hence the margin. Chance is set so that each bet and memory
# costs an honest sensor HONEST_COST of its winnings, and is at least LEAST_CHANCE, which spares it long runs
# of bad luck. `figures.py gaps` measures what these let pass, and what they cost.
TOLL_MARGIN, HONEST_COST, LEAST_CHANCE = 2.0, 0.0025, 4.0
GAPLESS_CHANCE = 4.0  # added to chance for the first bet, so that data without gaps hardly ever pays
HIGHEST_TOLL = 12.0  # toll on one round, in logs: over twice what it can win, and within single precision


class Gaps(Struct):
    steady: float  # what the sensor's whitening filter makes of a ramp of slope 1, away from gaps
    disturbed: int = 0  # samples for which a missing reading can still be in a guess
    ramp: Whitener
    earlier: Floats  # the last round's two guesses
    scores: Floats  # each blind bet's Σ x in this round, then its Σ x²
    kept: Floats  # what a round leaves of each memory
    chance: Floats  # the winnings that are let go free in each
    sums: Floats  # for each blind bet and memory
    squares: Floats
    paid: Floats


def start_gaps(guess: Guess) -> Gaps:
    """A blind bet passes `chance` by about 1, with the chance exp(-chance), once in each memory."""
    empty, winnings = np.zeros((BLIND_BETS, LANES)), max(guess.growth, 1e-12) * ROUND * MEMORIES
    chance = np.maximum(np.log(TOLL_MARGIN / (HONEST_COST * winnings)), LEAST_CHANCE)
    return Gaps(
        steady=1 - float(np.sum(guess.mix / (1 - guess.poles))),
        ramp=start_whitener(guess, 1.0),
        earlier=np.zeros((2, ROUND)),
        scores=np.zeros((2, BLIND_BETS)),
        kept=1 - 1 / MEMORIES,
        chance=to_single(chance),
        sums=empty,
        squares=empty,
        paid=empty,
    )


@inline
def toll(g: Gaps, b: Bets, s: Signals) -> float:
    """The factor that this round's winnings are multiplied by. Call it before the bets train the guess."""
    z = load(row_of(s, WATERMARK) - (b.horizon + 1))  # 0 where there is no bet
    scores, blind, owed = g.scores, 1, 0.0
    scores[0], scores[BLIND_BETS] = total(z), total(z * z)
    if s.absent or g.disturbed or not largest(splat(0.0) - magnitude(z)) < 0.0:
        blind = score_near_gaps(g, b, s, z)
    kept = load(g.kept)
    for k in range(blind):
        no_unroll()
        sums = kept * load(g.sums + k * LANES) + splat(scores[k])
        squares = kept * kept * load(g.squares + k * LANES) + splat(scores[BLIND_BETS + k] + 1e-30)
        # `sums² / 2 squares` is the log of what the bet has won, at its best stake.
        chance = load(g.chance) + splat(0.0 if k else GAPLESS_CHANCE)
        due = splat(TOLL_MARGIN) * (splat(0.5) * sums * sums / squares - chance)
        before = load(g.paid + k * LANES)
        owed = max(owed, largest(maximum(due, before) - kept * before))
        store(g.sums + k * LANES, sums)
        store(g.squares + k * LANES, squares)
        store(g.paid + k * LANES, maximum(due, kept * before))
    factor = 1.0 - min(owed, HIGHEST_TOLL) / 16
    for _ in range(4):  # a little under exp(-owed), which firmware would need a library for
        factor *= factor
    return factor


@helper
def score_near_gaps(g: Gaps, b: Bets, s: Signals, z: Any) -> int:
    """Returns how many blind bets have a score. With every reading in, the ramp is only a constant."""
    seldom()
    g.scores[1], g.scores[BLIND_BETS + 1] = g.scores[0], g.scores[BLIND_BETS]
    if not (s.absent or g.disturbed):
        return 2
    whiten_ramp(g, s)
    for k, guess in enumerate(guess_round(b, row_of(s, RAMP), g.earlier)):
        x = guess * z
        g.scores[2 + k], g.scores[BLIND_BETS + 2 + k] = total(x), total(x * x)
    return BLIND_BETS


@inline
def whiten_ramp(g: Gaps, s: Signals) -> None:
    """The ramp is followed in a frame that rises with it, so its reading is always 0."""
    x, w = row_of(s, RAMP), g.ramp
    if not g.disturbed:
        fill(x - s.depth, g.steady, s.depth)
        store(w.lags, splat(1.0) / (splat(1.0) - load(w.poles)))
        w.last, w.gap = 0.0, 0
    g.disturbed = s.depth + ROUND if s.absent else g.disturbed - ROUND
    for t in range(ROUND):
        no_unroll()
        w.last -= 1.0
        x[t] = whiten_reading(w, math.nan if s.absent >> t & 1 else 0.0)
