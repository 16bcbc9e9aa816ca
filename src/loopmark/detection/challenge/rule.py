"""When to challenge. The rule reads the samples up to t, and sets the level of sample t + 1."""

import math

from loopmark.detection.challenge.audit import GRACE, LevelAudit, audit_level, lose_levels
from loopmark.detection.challenge.doubt import Applied, Doubt, add_applied, weigh_doubt
from loopmark.detection.challenge.level import (
    CALM,
    DOUBTFUL,
    HIGHEST_BAR,
    ROUTINE,
    URGENT,
    Level,
    choose_level,
    follow_level,
)
from loopmark.detection.evidence.findings import FINDINGS, PROOF_AGE, TIME_LEFT
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.detection.evidence.noise.integrity import FAULT_SCORE
from loopmark.detection.residuals.block import STRIDE, Block, Scores, every_sensor
from loopmark.native.jit import inline, kernel
from loopmark.native.struct import Struct


class Witness(Struct):
    """A sensor that can prove itself."""

    sensor: int
    doubt: Doubt  # it has no terms unless the watermark is meant for this sensor
    late: float  # the age from which its proof is asked for
    answer: int  # the samples that it may take over a challenge, or 0 if that is too long to wait
    quick: int  # whether the reserve can pay for that
    age: float = 0.0  # of its proof
    overdue: int = 0
    calm: int = 1  # samples since its doubt was over the bar, up to `usual`
    asked: int = -1  # the watermarked samples since `challenge()`, until it has answered


class Rule(Struct):
    level: Level
    applied: Applied
    count: int
    witnesses: list[Witness]
    usual: int  # samples from the start of a challenge to its first answer
    phase: int = 0  # of the round of bets
    urge: int = CALM
    requested: int = 0  # by `challenge()`, since the last sample
    waiting: int = 0  # a mask of the sensors that recovery wants a proof from
    doubt: float = 0.0  # the highest
    audit: LevelAudit


@kernel
def apply_rule(r: Rule, block: Block, scores: Scores, count: int) -> None:
    """`scores` are those of `anomaly`, which a level that breaks the rule raises."""
    findings = block.findings
    for t in range(count):
        if r.audit.on and audit_level(r.audit, r.level, block.levels[t], r.doubt, r.urge != CALM):
            scores.score[t] = max(scores.score[t], FAULT_SCORE)
            scores.named[t] = scores.suspect[t] = every_sensor(block)
        if not math.isnan(block.levels[t]):
            follow_level(r.level, block.levels[t], r.doubt > HIGHEST_BAR or r.waiting != 0)
        marked = not block.unmarked[t]
        add_applied(r.applied, block.e + t * block.inputs, not block.blind[t])
        r.phase, r.urge, r.doubt = (r.phase + 1) % ROUND, CALM, 0.0
        for i in range(r.count):
            w = r.witnesses[i]
            if marked and not block.vague[t] >> w.sensor & 1:
                weigh_doubt(w.doubt, r.applied, block.rows[w.doubt.row * STRIDE + t])
            elif w.doubt.terms:
                r.audit.blurred = GRACE  # the loop itself may have had this reading
            if r.phase == 0:
                w.age, w.overdue = findings[PROOF_AGE], findings[TIME_LEFT] < 0.0
                findings = findings + FINDINGS
            r.doubt = max(r.doubt, w.doubt.evidence)
            w.calm = 0 if w.doubt.evidence > r.level.bar else min(w.calm + 1, r.usual)
            follow_request(w, r.requested, marked)
            # A shaped watermark's first samples are not yet known as marked.
            heard = marked or (w.asked >= 0 and not (block.manuals and block.manual[t]))
            r.urge = max(r.urge, urge_of(w, r) if heard else CALM)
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
def urge_of(w: Witness, r: Rule) -> int:
    """Once a sensor is accused and its echo is still missing, the doubt is settled. It is then asked only now
    and again, so that there is credit left for when the forgery ends."""
    waiting = r.waiting >> w.sensor & 1
    owed = w.age > w.late or (waiting and w.answer)
    if w.asked >= 0:
        return URGENT
    if (w.overdue or waiting) and w.calm < r.usual:
        return ROUTINE
    return URGENT if owed and w.quick else DOUBTFUL if owed or not w.calm else CALM


@kernel
def skip_samples(r: Rule, samples: int) -> None:
    lose_levels(r.audit, r.level, samples)
    r.audit.sample += samples
