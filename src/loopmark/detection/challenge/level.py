"""The watermark's level: how it climbs and falls, and the limits on how much of the time it is up.

All of this follows the levels that were applied, and not those that it chose. So a monitor that is given a
loop's levels stays in step with that loop, and can tell when one breaks the rule.
"""

import math

import numpy as np

from loopmark.arrays import Array
from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Floats, Struct
from loopmark.watermark.shape import Watermark

CALM, DOUBTFUL, URGENT = range(3)  # how much a challenge is wanted
LOUD_CAP = 0.25  # the most of the time that the level is above 1, in the long run
# The doubt that starts a challenge, in nats. It moves within 0 and HIGHEST_BAR to keep the mean power.
FIRST_BAR, HIGHEST_BAR = 2.5, 6.0
BAR_STEP = 0.25  # by which a challenge of the usual length raises it
LEVEL_DIGITS, LEVEL_ROUNDING = 3, 0.006  # a log may have one digit fewer
KEPT, OFF_LADDER, TOO_STEEP, TOO_LONG, TOO_QUIET = range(5)  # what a level does to the rule


class Level(Struct):
    rungs: int
    ladder: Floats  # from 1 up to the boost
    rung: int = 0  # of the last sample's level, or -1 if that is not known
    coming: float = 1.0  # the next sample's level
    # Loud samples are paid for with credit, which every sample earns. A doubt leaves the reserve alone.
    reserve: float
    credit: float  # up to twice that
    unsure: float = 0.0  # by how much less the loop's own credit may be
    least: float  # that a challenge begins with, so that it is long enough to settle something
    mean_power: float
    bar: float = FIRST_BAR
    pace: float  # how far that moves for each sample's power over the mean


def ladder_of(watermark: Watermark) -> Array:
    """A quarter of a cosine is the quickest climb in which e moves no faster than it does at the top."""
    marked = watermark.spread > 0
    turn = 2 * math.asin(float(np.min(watermark.steps[marked] / watermark.spread[marked])) / 2)
    steps = math.ceil(math.acos(1 / watermark.boost) / turn)
    between = watermark.boost * np.cos(np.linspace(math.acos(1 / watermark.boost), 0.0, steps + 1))[1:-1]
    between = np.round(between, LEVEL_DIGITS)
    return np.unique([1.0, *between[between < watermark.boost], watermark.boost])


def start_level(watermark: Watermark, usual: float, reserve: float) -> Level:
    """`usual` is the samples that a challenge takes to settle."""
    ladder = ladder_of(watermark)
    return Level(
        rungs=len(ladder),
        ladder=ladder,
        reserve=reserve,
        credit=2 * reserve,
        least=min(2 * usual, reserve),
        mean_power=watermark.mean_power,
        pace=BAR_STEP / (usual * watermark.boost**2),
    )


@inline
def lose_level(v: Level, samples: int) -> None:
    """So many samples' levels are not known. The credit and the bar become the most that they can be."""
    earned = min(LOUD_CAP * samples, 2.0 * v.reserve - v.credit)
    v.credit, v.rung = v.credit + earned, -1
    v.unsure = min(v.unsure + earned + (1.0 - LOUD_CAP) * samples, v.credit + v.rungs)
    v.bar = min(v.bar + samples * v.pace * v.ladder[v.rungs - 1] ** 2, HIGHEST_BAR)


@inline
def follow_level(v: Level, level: float) -> int:
    """Take in one sample's level. Returns KEPT, or how it breaks the rule."""
    before, rung, ladder = v.rung, max(v.rung, 0), v.ladder
    while rung + 1 < v.rungs and level > 0.5 * (ladder[rung] + ladder[rung + 1]):
        rung += 1
    while rung and level < 0.5 * (ladder[rung - 1] + ladder[rung]):
        rung -= 1
    credit = v.credit + LOUD_CAP - (rung > 0)
    v.credit = min(max(credit, -1.0 - v.rungs), 2.0 * v.reserve)
    v.unsure = max(v.unsure - max(credit - v.credit, 0.0), 0.0)
    v.rung, v.bar = rung, min(max(v.bar + v.pace * (ladder[rung] ** 2 - v.mean_power), 0.0), HIGHEST_BAR)
    if not abs(level - ladder[rung]) <= LEVEL_ROUNDING:
        return OFF_LADDER
    if before >= 0 and abs(level - ladder[before]) > LEVEL_ROUNDING:
        neighbour = min(before + 1, v.rungs - 1) if level > ladder[before] else max(before - 1, 0)
        if abs(level - ladder[neighbour]) > 2 * LEVEL_ROUNDING:
            return TOO_STEEP
    return TOO_LONG if credit < -1.0 - v.rungs else KEPT


@inline
def can_afford(v: Level, urge: int, credit: float) -> bool:
    floor = 0.0 if urge == URGENT else v.reserve
    return urge != CALM and credit > floor + (0.0 if v.rung > 0 else v.least)


@inline
def choose_level(v: Level, urge: int) -> None:
    rung = v.rung + 1 if can_afford(v, urge, v.credit) else v.rung - 1
    v.coming = v.ladder[min(max(rung, 0), v.rungs - 1)]


@kernel
def take_level(v: Level, urge: int) -> float:
    """The next level, for a loop that hears of the urge from a monitor that runs behind it."""
    choose_level(v, urge)
    follow_level(v, v.coming)
    return v.coming
