"""A detector with its state: feed it samples, and it keeps the alarms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.detection.alarms import Alarm, end_episode, follow_blame, start_episodes
from loopmark.detection.baselines.thresholds.windows import Tally
from loopmark.detection.challenge.rule import apply_rule, skip_samples
from loopmark.detection.challenge.test import no_rule
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.balance.loads import (
    CAUSE_FIGURES,
    accept_loads,
    check_balance,
    resume_balance,
)
from loopmark.detection.evidence.findings import CHANGED, FINDINGS
from loopmark.detection.evidence.noise.integrity import start_integrity
from loopmark.detection.evidence.noise.test import Gauges, LoadedGauges
from loopmark.detection.evidence.sensors import accept_changes, learn_batch, prove, report_findings
from loopmark.detection.forgery import Forgery, resume_forgery
from loopmark.detection.residuals.block import CAPACITY, start_block, start_scores
from loopmark.detection.test import KINDS, Test
from loopmark.native.jit import kernel_address
from loopmark.native.struct import Struct, bookmark, walk
from loopmark.runtime.alarm_book import AlarmBook
from loopmark.runtime.angles import start_angles, unwrap_block
from loopmark.runtime.checker import Checker, Running, check_block, compile_kernels


class Monitor(AlarmBook):
    """`known` says that the plant starts at the operating point; otherwise it may start anywhere."""

    def __init__(self, detector: Detector, *, first_sample: int = 0, known: bool = False) -> None:
        compile_kernels(detector)
        self.detector, self.skipped = detector, 0
        self.outputs = detector.bank.plant.outputs
        self.block = start_block(detector.bank, known)
        self.integrity = start_integrity(len(self.outputs), detector.max_silence)
        self.states = [test.start() for test in detector.tests]
        self.running = []
        for test, state in zip(detector.tests, self.states, strict=True):
            scores, episodes = start_scores(), start_episodes(test.hold, test.release)
            address = kernel_address(test.judge, state, self.block, scores, 0)
            self.running.append(
                Running(kernel=address, state=state.address, scores=scores, episodes=episodes)
            )
        self.life = life = detector.life.start(first_sample) if detector.life else None
        kinds = {test.kind: each.episodes for each, test in zip(self.running, detector.tests, strict=True)}
        self._describe = {}
        if life and detector.life:
            life.learn = kernel_address(learn_batch, life.sensors[0], 0) if life.sensors else 0
            self.forgery.verdict.findings = life.findings
            kinds |= {"unverified": self.forgery.unverified, "changed": self.forgery.changed}
            self._describe["changed"] = detector.life.cause
        self.balance = balance = detector.balance.start() if detector.balance else None
        implausible = start_episodes(Test.hold, figures=CAUSE_FIGURES)
        if detector.balance:
            kinds["implausible"], self._describe["implausible"] = implausible, detector.balance.cause
        self.episodes = {kind: kinds[kind] for kind in KINDS if kind in kinds}
        for episodes in self.episodes.values():
            episodes.sample = first_sample
        self.angles = angles = start_angles(detector.bank.plant) if detector.bank.plant.wraps else None
        limits = detector.bank.plant.sensor_limits
        self.rule = rule = detector.challenge.start(first_sample) if detector.challenge else no_rule()
        self.checker = Checker(
            block=self.block,
            limited=limits is not None,
            limits=() if limits is None else limits,
            unwrap=kernel_address(unwrap_block, angles, self.block, scores, 0) if angles else 0,
            angles=angles.address if angles else 0,
            integrity=self.integrity,
            tests=len(self.running),
            running=self.running,
            prove=kernel_address(prove, life, self.block, scores, 0) if life else 0,
            life=life.address if life else 0,
            weigh=kernel_address(check_balance, balance, self.block, scores, 0) if balance else 0,
            balance=balance.address if balance else 0,
            balanced=start_scores(CAUSE_FIGURES),
            implausible=implausible,
            challenge=kernel_address(apply_rule, rule, self.block, scores, 0) if detector.challenge else 0,
            rule=rule,
            rule_address=rule.address,
            check=0,
            kinds=len(self.episodes),
            episodes=list(self.episodes.values()),
        )
        self.checker.check = kernel_address(check_block, self.checker, 0)

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return self.life.sample if self.life else self.episodes["anomaly"].sample

    @property
    def verified(self) -> dict[str, int | None]:
        """For each sensor, the latest sample from which its data proves it live."""
        return self.verified_from(0)

    def verified_from(self, first: float) -> dict[str, int | None]:
        """The same, without the proofs that begin before that sample."""
        sensors = self.life.sensors if self.life else ()
        proved = {
            each.signals.sensor: each.proof.verified for each in sensors if each.proof.verified >= first
        }
        return {name: proved.get(i) for i, name in enumerate(self.outputs)}

    @property
    def forgery(self) -> Forgery:
        """The default detector's echo test and verdict."""
        state = self.states[0]
        assert isinstance(state, Forgery)
        return state

    @property
    def gauges(self) -> Gauges:
        """The default detector's noise test."""
        state = self.states[-1]
        assert isinstance(state, Gauges | LoadedGauges)
        return state.gauges if isinstance(state, LoadedGauges) else state

    @property
    def scores(self) -> list[Array]:
        """For the block's samples, each test's statistic ÷ its threshold."""
        scores = [each.scores for each in self.running] + [self.checker.balanced] * bool(self.balance)
        return [each.score for each in scores]

    @property
    def tally(self) -> Tally | None:
        """The count of windows, under a test that has them."""
        return getattr(self.states[0], "tally", None)

    def window_statistics(self, y: Array, u: Array, e: Array, level: Array | None = None) -> list[float]:
        """Feed samples, and return the statistic of each window that they complete."""
        found: list[float] = []
        if tally := self.tally:
            self.feed(y, u, e, lambda _: found.extend(tally.statistics[: tally.recent]), level=level)
        return found

    @cached_property
    def fields(self) -> dict[str, tuple[Struct, str]]:
        """All that it remembers from one block to the next, by name, with the coefficients beside that."""
        roots = [self.block, self.integrity, *self.states, *(each.episodes for each in self.running)]
        roots += filter(None, (self.life, self.balance, self.angles, self.checker.implausible))
        roots += [self.rule] * bool(self.detector.challenge)
        return {
            path: (owner, name)
            for index, root in enumerate(roots)
            for path, owner, name in walk(root, str(index))
            if name not in owner.scratch
        }

    def resume_alarms(self) -> None:
        """Raise what was inherited now, before the first sample."""
        if self.life:
            resume_forgery(self.forgery)
        if self.balance:
            resume_balance(self.balance, self.checker.balanced)
            follow_blame(self.checker.implausible, self.checker.balanced, 1)

    def refresh_findings(self) -> None:
        """After the sensors' state was set from outside, the verdict need not wait for the next round."""
        assert self.life
        report_findings(self.life)
        forgery = self.forgery
        forgery.verdict.findings, forgery.verdict.waited, forgery.busy = self.life.findings, 0, 1

    def bookmark(self) -> Callable[[], None]:
        """A function that takes the monitor back to where it is now, far quicker than making a new one."""
        return bookmark(self.fields.values())

    def excuse(self, sensors: int) -> None:
        """From now on, silence is no anomaly in that mask of sensors."""
        self.integrity.excused = sensors - (sensors >> 63 << 64)

    def skip_to(self, sample: int) -> None:
        """Pass over the part of a long gap that is not worth feeding in as missing samples."""
        gap = sample - self.sample
        if gap and self.life:
            self.life.clock, self.life.sample = self.life.clock + gap, sample
        if gap and self.checker.observing:
            self.block.shaper.known = 0
        if gap and self.checker.challenge and self.checker.tests:
            skip_samples(self.rule, gap)
        self.skipped += gap
        for episodes in self.episodes.values() if gap else ():
            episodes.sample = sample

    def join_midway(self) -> None:
        """The loop may have run for any time before the next sample, and may start anew in any gap."""
        if self.detector.challenge:
            self.rule.audit.restarts = 1
            skip_samples(self.rule, 0)

    def feed(
        self,
        y: Array,
        u: Array,
        e: Array,
        after_block: Callable[[int], None] | None = None,
        manual: NDArray[np.bool_] | None = None,
        level: Array | None = None,
    ) -> list[Alarm]:
        """Check any number of samples. Returns the alarms that ended among them.

        `e` is the watermark as it was applied, and `level` how loud that was: 1 by default, NaN if unknown.
        """
        ended = []
        for first in range(0, len(y), CAPACITY):
            count = self.load(first, y, u, e, manual, level)
            ended += self.check(count)
            if after_block:
                after_block(count)
        return ended

    def load(
        self,
        first: int,
        y: Array,
        u: Array,
        e: Array,
        manual: NDArray[np.bool_] | None,
        level: Array | None = None,
    ) -> int:
        """Put as many samples in the block as it holds, from row `first` on. Returns how many."""
        block, part, count = self.block, slice(first, first + CAPACITY), min(CAPACITY, len(y) - first)
        for target, source in ((block.y, y), (block.u, u), (block.e, e)):
            target[:count] = source[part]
        if block.boost > 1:
            block.levels[:count] = 1.0 if level is None else level[part]
        block.manuals = manual is not None and bool(manual[part].any())
        if manual is not None and block.manuals:
            block.manual[:count] = manual[part]
            block.e[:count][manual[part]] = 0.0
        return count

    def check(self, count: int) -> list[Alarm]:
        """Check the samples that are already in the block."""
        return self.take_ended() if check_block(self.checker, count) else []

    def accept(self) -> None:
        """Take the responses that the sensors have proved, and the present loads, as normal."""
        if self.balance:
            accept_loads(self.balance)
            end_episode(self.checker.implausible)
        if self.life:
            accept_changes(self.life)
            self.forgery.verdict.findings[CHANGED::FINDINGS] = 0.0
            end_episode(self.forgery.changed)
