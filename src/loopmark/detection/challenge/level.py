"""The watermark's level: how it climbs and falls, and the limits on how much of the time it is up.

All of this follows the levels that were applied, and not those that it chose. So a monitor that is given a
loop's levels stays in step with that loop.
"""

import math

import numpy as np

from loopmark.arrays import Array
from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Floats, Struct
from loopmark.watermark.shape import Watermark

CALM, ROUTINE, DOUBTFUL, URGENT = range(4)  # how much a challenge is wanted
LOUD_CAP = 0.25  # the most of the time that the level is above 1, in the long run
# The doubt that starts a challenge, in nats. It moves within 0 and HIGHEST_BAR to keep the mean power.
FIRST_BAR, HIGHEST_BAR = 2.0, 6.0
BAR_STEP = 0.25  # by which a challenge of the usual length raises it
_DECIMALS = 3  # of a level, so that a log holds it exactly


class Level(Struct):
    rungs: int
    ladder: Floats  # from 1 up to the boost
    rung: int = 0  # of the last sample's level
    coming: float = 1.0  # the next sample's level
    # Loud samples are paid for with credit, which every sample earns. A doubt leaves the reserve alone, and a
    # routine challenge takes only what would soon overflow.
    reserve: float
    credit: float
    most: float
    least: float  # that a challenge begins with, so that it is long enough to settle something
    mean_power: float
    bar: float = FIRST_BAR
    pace: float  # how far that moves for each sample's power over the mean


def ladder_of(watermark: Watermark) -> Array:
    """A quarter of a cosine is the quickest climb in which e moves no faster than it does at the top."""
    turn = 2 * math.asin(watermark.least_step / 2)
    steps = math.ceil(math.acos(1 / watermark.boost) / turn)
    between = watermark.boost * np.cos(np.linspace(math.acos(1 / watermark.boost), 0.0, steps + 1))[1:-1]
    between = np.round(between, _DECIMALS)
    return np.unique([1.0, *between[between < watermark.boost], watermark.boost])


def start_level(watermark: Watermark, usual: float, reserve: float, spare: float) -> Level:
    """A challenge has its first answer after `usual` samples. `spare` is the credit beyond the reserve."""
    ladder = ladder_of(watermark)
    return Level(
        rungs=len(ladder),
        ladder=ladder,
        reserve=reserve,
        credit=reserve + spare,
        most=reserve + spare,
        least=min(2 * usual, spare / 2),
        mean_power=watermark.mean_power,
        pace=BAR_STEP / (usual * watermark.boost**2),
    )


@inline
def follow_level(v: Level, level: float, troubled: bool) -> None:
    """Take in one sample's level. The budget is a healthy plant's, so what trouble costs is not paid back."""
    rung, ladder = v.rung, v.ladder
    while rung + 1 < v.rungs and level > 0.5 * (ladder[rung] + ladder[rung + 1]):
        rung += 1
    while rung and level < 0.5 * (ladder[rung - 1] + ladder[rung]):
        rung -= 1
    v.rung, v.credit = rung, min(max(v.credit + LOUD_CAP - (rung > 0), -1.0 - v.rungs), v.most)
    excess = 0.0 if troubled and rung else ladder[rung] * ladder[rung] - v.mean_power
    v.bar = min(max(v.bar + v.pace * excess, 0.0), HIGHEST_BAR)


@inline
def can_afford(v: Level, urge: int, credit: float) -> bool:
    floor = 0.0 if urge == URGENT else v.reserve if urge == DOUBTFUL else v.most - 2.0 * v.least
    return urge != CALM and credit > floor + (0.0 if v.rung > 0 else v.least)


@inline
def choose_level(v: Level, urge: int) -> None:
    rung = v.rung + 1 if can_afford(v, urge, v.credit) else v.rung - 1
    v.coming = v.ladder[min(max(rung, 0), v.rungs - 1)]


@kernel
def take_level(v: Level, urge: int) -> float:
    """The next level, for a loop that hears of the urge from a monitor that runs behind it."""
    choose_level(v, urge)
    follow_level(v, v.coming, False)
    return v.coming
