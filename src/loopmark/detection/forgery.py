"""Running the echo test and the verdict over a block, and the alarms that follow from the verdict."""

import math

from loopmark.arrays import bit_mask
from loopmark.detection.alarms import Episodes, follow_sensors, start_episodes
from loopmark.detection.evidence.echo.filters import FRAME
from loopmark.detection.evidence.echo.sums import Echo, add_sample, end_frame, note_peaks, settle_frame
from loopmark.detection.evidence.echo.test import EchoTest
from loopmark.detection.evidence.findings import DELAY, FINDINGS, GAIN
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.detection.evidence.life.test import LifeTest
from loopmark.detection.residuals.block import Block, Scores, every_sensor
from loopmark.detection.test import Judge, Test
from loopmark.detection.verdict import Verdict, hear_findings, move_states, read_findings, start_verdict
from loopmark.native.hints import seldom
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.struct import Struct

FIRING_SCORE = 1.001  # the least, while a subject is spoofed


class Forgery(Struct):
    echo: Echo
    verdict: Verdict
    unverified: Episodes
    changed: Episodes  # its cause is each sensor's gain and delay
    busy: int = 0  # something is in doubt, so every sample must be judged


class ForgeryTest(Test):
    kind = "spoofed"

    def __init__(self, echo: EchoTest, life: LifeTest) -> None:
        self.echo, self.least_samples = echo, 1 + min(each.horizon for each in echo.hypotheses)
        self._sensors, model = list(life.guesses), life.model
        unasked = (i for i in self._sensors if i not in model.trusted and not life.is_quick(i))
        self._impatient = bit_mask(unasked) * (model.max_unverified == "auto")

    def start(self) -> Forgery:
        echo = self.echo.start()
        for own in echo.sums:  # no response can be seen to go from a sensor that cannot prove itself
            own.robust |= own.subject not in (*self._sensors, echo.subjects - 1) or not self._sensors
        return Forgery(
            echo=echo,
            verdict=start_verdict(len(self.echo.bank.plant.C), self._sensors, self._impatient),
            unverified=start_episodes(Test.hold),
            changed=start_episodes(0, figures=2 * len(self._sensors)),
        )

    @property
    def judge(self) -> Judge:
        return check_forgery


@kernel
def check_forgery(f: Forgery, block: Block, scores: Scores, count: int) -> None:
    echo, verdict, findings, done = f.echo, f.verdict, block.findings, 0
    while done < count:
        length = min(count - done, FRAME - echo.phase)
        settle_frame(echo, block.rows + done, length)
        for t in range(length):
            marked = not block.unmarked[done + t]  # with nothing to bet on, the evidence stands still
            verdict.waited += marked
            if (echo.phase + t + 1) % ROUND == 0:
                hear_findings(verdict, findings)
                findings = findings + verdict.count * FINDINGS
            scores.score[done + t] = score = add_sample(echo, t) if marked else 0.0
            if score > 1.0 or f.busy or verdict.waited > verdict.calm or not marked:
                judge_sample(f, block, scores, done + t)
        done += length
        echo.phase += length
        if echo.phase == FRAME:
            end_frame(echo)
    f.unverified.sample += count
    f.changed.sample += count


@helper
def judge_sample(f: Forgery, block: Block, scores: Scores, t: int) -> None:
    """No alarm begins while the watermark is off, and those that are on stay on."""
    seldom()
    echo, verdict, marked = f.echo, f.verdict, not block.unmarked[t]
    read_findings(verdict)
    if marked:
        note_peaks(echo)
        move_states(verdict, echo)
    follow_findings(f, f.changed.sample + t, marked)
    score, suspect, best = 0.0, every_sensor(block), -math.inf
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        score = max(score, own.lowest * own.scale)
        # A faint hypothesis idles high, so its evidence counts from there.
        if own.subject < verdict.outputs and own.lowest - own.idle > best:
            suspect, best = 1 << own.subject, own.lowest - own.idle
    scores.score[t] = max(score, FIRING_SCORE) if verdict.any_spoofed else min(score, 1.0)
    scores.named[t], scores.suspect[t] = verdict.spoofed, suspect
    f.busy = (
        echo.accepted | f.unverified.active | f.changed.active | verdict.slumped | (1 - verdict.all_trusted)
    )


@inline
def follow_findings(f: Forgery, sample: int, marked: bool) -> None:
    verdict = f.verdict
    verdict.overdue = verdict.overdue if marked or f.unverified.active else 0
    follow_sensors(f.unverified, sample, verdict.overdue)
    follow_sensors(f.changed, sample, verdict.changed if marked or f.changed.active else 0)
    for i in range(verdict.count if verdict.changed else 0):
        if verdict.changed >> verdict.sensors[i] & 1:  # one that is mended keeps the figures that it had
            f.changed.cause[2 * i] = verdict.findings[i * FINDINGS + GAIN]
            f.changed.cause[2 * i + 1] = verdict.findings[i * FINDINGS + DELAY]


@kernel
def resume_forgery(f: Forgery) -> None:
    """Raise what an earlier run has handed on, before the first sample."""
    read_findings(f.verdict)
    follow_findings(f, f.changed.sample, True)
    f.busy = 1
