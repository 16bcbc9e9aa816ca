"""The bets of one hypothesis, and the plane under the log of their winnings."""

import math
from typing import Any

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.detection.evidence.echo.filters import FRAME
from loopmark.detection.evidence.echo.hypotheses import Direction, Hypothesis
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, load_like, magnitude, splat, store, total
from loopmark.native.struct import Floats, Struct

LOWEST, SPACING, POINTS = -4.0, 0.25, 64  # where log(1 + eˣ) has a tangent in the table
FOLLOW = 0.5  # how far the level moves towards each frame's energy
SURGE = 7.0  # the most that one frame's energy counts for, in levels, so that one jump is soon forgotten


def tangents() -> Array:
    """Rows (p, c) with p x + c ≤ log(1 + eˣ) for every x. The ends are the two asymptotes."""
    x = LOWEST + SPACING * (np.arange(POINTS) + 0.5)
    p = to_single(1 / (1 + np.exp(-x)))
    entropy = -p * np.log(p) - (1 - p) * np.log1p(-p)
    table = np.column_stack([p, to_single(entropy * (1 - 1e-6))])
    table[0], table[-1] = (0.0, 0.0), (1.0, 0.0)
    return table


class Bet(Struct):
    """One direction of one hypothesis."""

    line: int  # ε, then h, then h's slope for each gain
    sharpness: float  # precision - 1
    calm: float  # the energy of h up to which the stake is whole
    lateness: int  # frames until an energy no longer depends on the watermark that is bet on
    energies: Floats  # of the last frames, the running one first
    level: float
    stake: float = 1.0
    shrink: float  # 1 / (1 + stake · sharpness)
    bonus: float  # ½ log(1 + stake · sharpness), less the penalty after a quiet frame
    whole_bonus: float  # at the whole stake, which saves a logarithm
    quiet: float
    recent: float = 0.0  # the energy that is compared with that
    pace: float  # how far it moves towards each frame's. A narrow watermark's frames say little each
    penalty: float


class Account(Struct):
    """One hypothesis: log R(δ) ≥ plane[0] + Σ plane[j] δ_j / tolerance."""

    sensor: int  # -1 for all together
    gains: int
    tolerance: float
    directions: int
    bets: list[Bet]
    known_line: int  # 1 where the watermark that is bet on is known
    threshold: float
    scale: float  # 1 / threshold
    information: float
    idle: float  # about where the statistic stays on honest data
    alarm: int = 0  # 1 once over the threshold, 2 once at the ceiling
    fragile: int  # its alarm always needs confirming
    raised: int = 0  # samples for which its alarm has counted
    grace: int = 0  # samples for which its alarm needs no confirming
    confirmed: int = 0  # at some time in that alarm
    patience: int  # after so many samples of an alarm, a sensor that still proves itself live belies it
    lag: int  # the usual age of its sensors' quickest proof of life
    doubted: int = 0  # frames for which it needs confirming, after an alarm that was belied or unconfirmed
    plane: Floats
    worst: float = 0.0  # the plane's lowest corner
    steps: Floats  # what this frame's bets add to the plane, FRAME apart


def start_bet(hypothesis: Hypothesis, direction: Direction, line: int, narrowness: float) -> Bet:
    lateness = -(-hypothesis.horizon // FRAME)
    return Bet(
        line=line,
        sharpness=direction.precision - 1,
        calm=hypothesis.forgery.margin * direction.energy,
        lateness=lateness,
        energies=np.zeros(lateness + 1),
        level=direction.energy,
        shrink=1 / direction.precision,
        bonus=math.log(direction.precision) / 2 - direction.penalty,
        whole_bonus=math.log(direction.precision) / 2,
        quiet=direction.quiet,
        pace=narrowness**-0.5,
        penalty=direction.penalty,
    )


@inline
def settle(account: Account, lines: Floats, length: int) -> None:
    """Put what each sample's bets add to the plane in `steps`."""
    for d in range(account.directions):
        b, earlier = account.bets[d], 1.0 if d else 0.0
        if length == 1:
            b.energies[0] += _settle_at(account, b, lines, 0, earlier, 0.0)
            continue
        first, energies = lines + b.line * FRAME, splat(0.0)
        for t in range(0, length, LANES):
            no_unroll()
            energy = _settle_at(account, b, lines, t, earlier, splat(0.0))
            store(first + t, energy)
            energies = energies + energy
        if length == FRAME:
            b.energies[0] += total(energies)
        for t in range(length % FRAME):
            no_unroll()
            b.energies[0] += first[t]


@inline
def _settle_at(account: Account, b: Bet, lines: Floats, t: int, earlier: float, zero: Any) -> Any:
    """A plane under the log likelihood ratio, h ε - ½ b ε² - ½ h² / (1 + b) + ½ log(1 + b).

    It takes one sample or eight, as `zero` is a number or a vector, and returns the energy of h.
    """
    steps, first, tolerance = account.steps + t, lines + b.line * FRAME + t, account.tolerance
    stake, shrink, known = b.stake, b.shrink, load_like(zero, lines + account.known_line * FRAME + t)
    watermark, h = load_like(zero, first), load_like(zero, first + FRAME)
    surprise, doubt = known * stake * (watermark - shrink * stake * h), zero
    for j in range(1, account.gains + 1):
        no_unroll()
        slope = tolerance * load_like(zero, first + (1 + j) * FRAME)
        doubt = doubt + magnitude(slope)
        store(steps + j * FRAME, earlier * load_like(zero, steps + j * FRAME) + slope * surprise)
    energy = h * h + doubt * doubt
    cost = 0.5 * (b.sharpness * watermark * watermark + shrink * stake * energy)
    store(steps, earlier * load_like(zero, steps) + known * (stake * (h * watermark - cost) + b.bonus))
    return energy


@inline
def accumulate(account: Account, tangents: Floats, t: int) -> float:
    """R ← (1 + R) Λ on the plane. Any tangent of log(1 + eˣ) keeps it under log R; the nearest is best."""
    plane, steps = account.plane, account.steps + t
    nearest = int(min(max((account.worst - LOWEST) * (1 / SPACING), 0.0), POINTS - 1.0))
    p, lift = tangents[2 * nearest], tangents[2 * nearest + 1]
    worst = plane[0] = p * plane[0] + lift + steps[0]
    for j in range(1, account.gains + 1):
        no_unroll()
        plane[j] = p * plane[j] + steps[j * FRAME]
        worst -= abs(plane[j])
    account.worst = worst
    return worst * account.scale


@helper
def restake(b: Bet) -> None:
    """Bet less where the residual has been livelier than the hypothesis allows, as if on more noise."""
    energy = b.energies[b.lateness] / FRAME
    # A deduction may depend on anything, the newest frame included: it only ever lowers the sum.
    b.recent = (1.0 - b.pace) * b.recent + b.pace * b.energies[0]
    penalty = b.penalty if b.recent < FRAME * b.quiet else 0.0
    for i in range(b.lateness, 0, -1):
        b.energies[i] = b.energies[i - 1]
    b.energies[0] = 0.0
    b.level += FOLLOW * (min(energy, SURGE * max(b.level, b.calm)) - b.level)
    b.stake = b.calm / max(b.level, b.calm)
    b.shrink = 1.0 / (1.0 + b.stake * b.sharpness)
    b.bonus = (b.whole_bonus if b.stake == 1.0 else 0.5 * math.log1p(b.stake * b.sharpness)) - penalty
