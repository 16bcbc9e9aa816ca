"""Whether the levels of a loop that runs elsewhere are those that the rule would have chosen.

A monitor cannot know of `challenge()` or of recovery, so a challenge that has no reason is only counted.
"""

import math

from loopmark.detection.challenge.level import HIGHEST_BAR, LOUD_CAP, ROUTINE, Level, can_afford
from loopmark.native.jit import inline
from loopmark.native.struct import Struct

KEPT, OFF_LADDER, TOO_STEEP, TOO_LONG, TOO_QUIET = range(5)
BREACHES = {
    OFF_LADDER: "it was none of the levels that this model's boost gives",
    TOO_STEEP: "it changed faster than a challenge climbs or falls",
    TOO_LONG: "it was up for longer than the cap on challenges allows",
    TOO_QUIET: "it stayed at 1 while the echo was plainly missing",
}
LEVEL_ROUNDING = 0.006  # a log may have as few as two decimals
# A loop has failed to challenge if it stays quiet for so many samples of a doubt that is this far over the
# bar. That leaves room for a log's rounding, for single precision, and for a PLC's monitor to be behind.
GRACE, DOUBT_MARGIN = 32, 0.5


class LevelAudit(Struct):
    on: int = 1
    sample: int = 0  # the next one
    known: int = 1  # the last sample's level
    unsure: float = 0.0  # by how much less the loop's own credit may be
    settling: int = 0  # samples until the doubts here are surely the loop's
    ignored: int = 0  # quiet samples under a plain doubt
    broken: int = KEPT  # how the rule was first broken
    broken_at: int = -1
    idle: int = 0  # loud samples since there was a reason for them
    unexplained: int = 0  # challenges that went on without one


@inline
def lose_levels(a: LevelAudit, v: Level, samples: int) -> None:
    """So many samples' levels are not known. The credit and the bar become the most that they can be."""
    earned = min(LOUD_CAP * samples, v.most - v.credit)
    v.credit += earned
    v.bar = min(v.bar + samples * v.pace * v.ladder[v.rungs - 1] ** 2, HIGHEST_BAR)
    a.unsure = min(a.unsure + earned + (1.0 - LOUD_CAP) * samples, v.credit + v.rungs + 1.0)
    a.known, a.settling = 0, int(v.reserve)


@inline
def audit_level(a: LevelAudit, v: Level, level: float, doubt: float, wanted: bool) -> bool:
    """Whether the level breaks the rule. `v`, `doubt` and `wanted` are as the sample before left them."""
    a.sample += 1
    if math.isnan(level):
        lose_levels(a, v, 1)
        return False
    loud, trusted = level > 1.0, a.settling == 0
    due = trusted and wanted and doubt > v.bar + DOUBT_MARGIN and can_afford(v, ROUTINE, v.credit - a.unsure)
    a.ignored = 0 if loud or doubt == 0.0 else a.ignored + due
    a.idle = a.idle + 1 if loud and trusted and not wanted else 0
    a.unexplained += a.idle == v.rungs + GRACE
    breach = TOO_QUIET if due and a.ignored > GRACE else _misstep(v, level, a.known)
    breach = TOO_LONG if loud and v.credit < -v.rungs else breach
    a.unsure = max(a.unsure - max(v.credit + LOUD_CAP - loud - v.most, 0.0), 0.0)
    a.known, a.settling = 1, max(a.settling - 1, 0)
    if breach and not a.broken:
        a.broken, a.broken_at = breach, a.sample - 1
    return breach != KEPT


@inline
def _misstep(v: Level, level: float, known: int) -> int:
    """The level must be on a rung, and that must be next to the last one."""
    ladder, top = v.ladder, v.rungs - 1
    if abs(level - ladder[v.rung]) <= LEVEL_ROUNDING:
        return KEPT
    on_ladder = False
    for rung in range(v.rungs):
        on_ladder |= abs(level - ladder[rung]) <= LEVEL_ROUNDING
    lowest, highest = ladder[max(v.rung - 1, 0)], ladder[min(v.rung + 1, top)]
    near = lowest - 3 * LEVEL_ROUNDING <= level <= highest + 3 * LEVEL_ROUNDING
    return OFF_LADDER if not on_ladder else KEPT if near or not known else TOO_STEEP
