"""When to challenge. The rule reads the samples up to t, and sets the level of sample t + 1."""

from loopmark.detection.challenge.doubt import Applied, Doubt, add_applied, weigh_doubt
from loopmark.detection.challenge.level import (
    CALM,
    DOUBTFUL,
    KEPT,
    TOO_QUIET,
    URGENT,
    Level,
    can_afford,
    choose_level,
    follow_level,
    lose_level,
)
from loopmark.detection.evidence.findings import FINDINGS, PROOF_AGE, TIME_LEFT
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.detection.evidence.noise.integrity import FAULT_SCORE
from loopmark.detection.residuals.block import STRIDE, Block, Scores, every_sensor
from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Struct

# A loop has failed to challenge if it stays quiet for so many samples of a doubt that is this far over the
# bar. That leaves room for a log's rounding, for single precision, and for a PLC's monitor to be behind.
GRACE, DOUBT_MARGIN = 32, 0.5


class Witness(Struct):
    """A sensor that can prove itself."""

    sensor: int
    doubt: Doubt  # it has no terms unless the watermark is meant for this sensor
    late: float  # the age from which its proof is asked for
    answer: int  # the samples that it may take over a challenge, or 0 if that is too long to wait
    quick: int  # whether the reserve can pay for that
    age: float = 0.0  # of its proof
    overdue: int = 0
    asked: int = -1  # the watermarked samples since `challenge()`, until it has answered


class Rule(Struct):
    level: Level
    applied: Applied
    count: int
    witnesses: list[Witness]
    phase: int = 0  # of the round of bets
    urge: int = CALM
    requested: int = 0  # by `challenge()`, since the last sample
    waiting: int = 0  # a mask of the sensors that recovery wants a proof from
    # The rest is for checking the levels of a loop that runs elsewhere.
    sample: int  # the next one
    checking: int = 1
    settling: int = 0  # samples until the doubts here are surely that loop's
    ignored: int = 0  # quiet samples under a plain doubt
    broken: int = KEPT  # how the rule was first broken
    broken_at: int = -1
    idle: int = 0  # loud samples since there was a reason for them
    unexplained: int = 0  # challenges that had none, as after `challenge()`


@kernel
def apply_rule(r: Rule, block: Block, scores: Scores, count: int) -> None:
    """`scores` are those of `anomaly`, which a level that breaks the rule raises."""
    findings = block.findings
    for t in range(count):
        breach = check_level(r, block.levels[t])
        if breach and r.checking:
            if not r.broken:
                r.broken, r.broken_at = breach, r.sample
            scores.score[t] = max(scores.score[t], FAULT_SCORE)
            scores.named[t] = scores.suspect[t] = every_sensor(block)
        marked = not block.unmarked[t]
        add_applied(r.applied, block.e + t * block.inputs, not block.blind[t])
        r.sample, r.phase, r.urge = r.sample + 1, (r.phase + 1) % ROUND, CALM
        for i in range(r.count):
            w = r.witnesses[i]
            if marked and not block.vague[t] >> w.sensor & 1:
                weigh_doubt(w.doubt, r.applied, block.rows[w.doubt.row * STRIDE + t])
            if r.phase == 0:
                w.age, w.overdue = findings[PROOF_AGE], findings[TIME_LEFT] < 0.0
                findings = findings + FINDINGS
            follow_request(w, r.requested, marked)
            r.urge = max(r.urge, urge_of(w, r.level.bar, r.waiting) if marked else CALM)
        r.requested = 0
        choose_level(r.level, r.urge)


@inline
def follow_request(w: Witness, requested: int, marked: bool) -> None:
    if requested:
        w.asked = 0
    elif w.asked >= 0:
        w.asked += marked
    if w.asked >= w.answer or w.age + ROUND < w.asked:
        w.asked = -1


@inline
def urge_of(w: Witness, bar: float, waiting: int) -> int:
    """The reserve is for a proof that can still be had: not for one that an alarm has given up on, while the
    echo is still missing. So it is there when a forgery ends."""
    missing, accused = w.doubt.evidence > bar, w.overdue or waiting >> w.sensor & 1
    owed = w.age > w.late or (w.answer and waiting >> w.sensor & 1)
    if w.asked >= 0 or (owed and w.quick and not (accused and missing)):
        return URGENT
    return DOUBTFUL if missing or owed else CALM


@inline
def check_level(r: Rule, level: float) -> int:
    """Follow the level that was applied. Returns KEPT, or how it breaks the rule."""
    v, doubt = r.level, 0.0
    if not level == level:
        lose_samples(r, 1)
        return KEPT
    for i in range(r.count):
        doubt = max(doubt, r.witnesses[i].doubt.evidence)
    due = not r.settling and doubt > v.bar + DOUBT_MARGIN and can_afford(v, r.urge, v.credit - v.unsure)
    breach = follow_level(v, level)
    r.settling, r.ignored = max(r.settling - 1, 0), (r.ignored + due) * (v.rung == 0 and doubt > 0.0)
    r.idle = (r.idle + 1) * (v.rung > 0 and r.urge == CALM and not r.settling)
    r.unexplained += r.idle == v.rungs + GRACE
    return TOO_QUIET if due and r.ignored > GRACE else breach


@inline
def lose_samples(r: Rule, samples: int) -> None:
    lose_level(r.level, samples)
    r.settling = int(4.0 * r.level.reserve)


@kernel
def skip_samples(r: Rule, samples: int) -> None:
    lose_samples(r, samples)
    r.sample += samples
