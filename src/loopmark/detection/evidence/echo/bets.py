"""The bets on one direction of the watermark, under one hypothesis.

A hypothesis is made for the loudest watermark. Each bet is scaled to the level of its own sample, which was
settled before that sample's watermark was drawn.
"""

import math
from typing import Any

import numpy as np

from loopmark.detection.evidence.echo.filters import FRAME
from loopmark.detection.evidence.echo.hypotheses import Direction, Hypothesis
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, load_like, magnitude, splat, store, total
from loopmark.native.struct import Floats, Struct
from loopmark.watermark.shape import Watermark

# How far the level moves towards each frame's energy. With 1, a replay on a resonant plant takes 30% longer.
LEVEL_PACE = 0.5
# The most that one frame counts for, in levels. Without it, a replay that begins with a jump is 30% slower.
LEVEL_JUMP = 7.0


class EchoBet(Struct):
    line: int  # ε, then its guess h, then h's slope for each gain
    known_line: int  # 1 where ε is known
    boosted: int  # the line after that has the level over the boost
    tolerance: float
    sharpness: float  # precision - 1
    own_noise: float  # the share of h's noise that grows with the level
    calm: float  # the energy of h up to which the stake is whole
    lateness: int  # frames until an energy no longer depends on the watermark that is bet on
    energies: Floats  # of the last frames, the running one first
    level: float  # their recent mean, in a sample
    stake: float = 1.0
    loudness: float = 1.0  # the level over the boost, which the next five are for
    weight: float = 1.0  # of h
    curvature: float  # weight · curvature is the precision - 1 that is bet on
    shrink: float  # 1 / that precision
    bonus: float  # half its log, less the penalty after a quiet frame
    to_loudest: float = 1.0  # takes the energy of h to what it would be at the boost
    whole_bonus: float  # at the whole stake, which saves a logarithm
    quiet: float
    recent: float = 0.0  # the energy that is compared with that
    pace: float  # how far it moves towards each frame's. A narrow watermark's frames say little each
    penalty: float
    penalised: int = 1


def start_bet(
    hypothesis: Hypothesis,
    direction: Direction,
    line: int,
    known_line: int,
    tolerance: float,
    watermark: Watermark,
) -> EchoBet:
    lateness = -(-hypothesis.horizon // FRAME)
    return EchoBet(
        line=line,
        known_line=known_line,
        boosted=watermark.boost > 1,
        tolerance=tolerance,
        sharpness=direction.precision - 1,
        own_noise=direction.own_noise,
        curvature=direction.precision - 1,
        calm=hypothesis.forgery.margin * direction.energy,
        lateness=lateness,
        energies=np.zeros(lateness + 1),
        level=direction.energy,
        shrink=1 / direction.precision,
        bonus=math.log(direction.precision) / 2 - direction.penalty,
        whole_bonus=math.log(direction.precision) / 2,
        quiet=direction.quiet,
        pace=watermark.narrowness**-0.5,
        penalty=direction.penalty,
    )


@inline
def settle_bet(b: EchoBet, lines: Floats, length: int, gains: int, steps: Floats, kept: float) -> None:
    """Add each sample's winnings to `kept` times what `steps` holds."""
    levels, steady = lines + (b.known_line + 1) * FRAME, length > 1
    for t in range(length if b.boosted else 0):
        steady &= levels[t] == b.loudness
    if not steady:
        for t in range(length):
            no_unroll()
            if b.boosted and levels[t] != b.loudness:
                b.loudness = levels[t]
                scale_bet(b)
            b.energies[0] += _settle_at(b, lines + t, gains, steps + t, kept, 0.0)
        return
    first, energies = lines + b.line * FRAME, splat(0.0)
    for t in range(0, length, LANES):
        no_unroll()
        energy = _settle_at(b, lines + t, gains, steps + t, kept, splat(0.0))
        store(first + t, energy)
        energies = energies + energy
    if length == FRAME:
        b.energies[0] += total(energies)
    for t in range(length % FRAME):
        no_unroll()
        b.energies[0] += first[t]


@inline
def _settle_at(b: EchoBet, lines: Floats, gains: int, steps: Floats, kept: float, zero: Any) -> Any:
    """A plane under the log likelihood ratio, h ε - ½ b ε² - ½ h² / (1 + b) + ½ log(1 + b).

    It takes one sample or eight, as `zero` is a number or a vector, and returns the energy of h.
    """
    first, tolerance = lines + b.line * FRAME, b.tolerance
    stake, shrink, known = b.weight, b.shrink, load_like(zero, lines + b.known_line * FRAME)
    watermark, h = load_like(zero, first), load_like(zero, first + FRAME)
    surprise, doubt = known * stake * (watermark - shrink * stake * h), zero
    for j in range(1, gains + 1):
        no_unroll()
        slope = tolerance * load_like(zero, first + (1 + j) * FRAME)
        doubt = doubt + magnitude(slope)
        store(steps + j * FRAME, kept * load_like(zero, steps + j * FRAME) + slope * surprise)
    energy = h * h + doubt * doubt
    cost = 0.5 * (b.curvature * watermark * watermark + shrink * stake * energy)
    store(steps, kept * load_like(zero, steps) + known * (stake * (h * watermark - cost) + b.bonus))
    return b.to_loudest * energy


@inline
def restake(b: EchoBet) -> None:
    """Bet less where the residual has been livelier than the hypothesis allows, as if on more noise."""
    energy = min(b.energies[b.lateness] / FRAME, LEVEL_JUMP * max(b.level, b.calm))
    b.level += LEVEL_PACE * (energy - b.level)
    b.stake = b.calm / max(b.level, b.calm)
    # A deduction may depend on anything, the newest frame included: it only ever lowers the sum.
    b.recent += b.pace * (b.energies[0] - b.recent)
    b.penalised = b.recent < FRAME * b.quiet
    for i in range(b.lateness, 0, -1):
        no_unroll()
        b.energies[i] = b.energies[i - 1]
    b.energies[0] = 0.0
    scale_bet(b)


@inline
def scale_bet(b: EchoBet) -> None:
    power = b.loudness * b.loudness
    noise = 1.0 - b.own_noise * (1.0 - power)
    b.weight, b.curvature = b.stake * b.loudness / noise, b.loudness * b.sharpness
    sharpness = b.weight * b.curvature
    b.shrink, b.to_loudest = 1.0 / (1.0 + sharpness), (1.0 + b.sharpness) / (noise + power * b.sharpness)
    b.bonus = b.whole_bonus if sharpness == b.sharpness else 0.5 * math.log1p(sharpness)
    b.bonus -= b.penalised * b.penalty * power / noise
