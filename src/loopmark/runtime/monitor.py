"""A detector with its state: feed it samples, and it keeps the alarms."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.detection.alarms import Alarm, Episodes, current, finished, start_episodes
from loopmark.detection.evidence.noise.integrity import start_integrity
from loopmark.detection.evidence.noise.test import Gauges, LoadedGauges
from loopmark.detection.evidence.balance.loads import accept_loads, resume_balance, weigh
from loopmark.detection.baselines.thresholds.windows import Tally
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.sensors import accept_changes, prove, resume_alarms
from loopmark.detection.evidence.life.test import describe_cause
from loopmark.detection.residuals.block import CAPACITY, start_block, start_scores
from loopmark.detection.test import KINDS, Kind
from loopmark.native.jit import kernel_address
from loopmark.native.struct import Struct, walk
from loopmark.runtime.angles import start_angles, unwrap_block
from loopmark.runtime.checker import Checker, Running, check_block, compile_kernels


class Monitor:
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
            scores, episodes = start_scores(), start_episodes(test, first_sample)
            address = kernel_address(test.judge, state, self.block, scores, 0)
            self.running.append(
                Running(kernel=address, state=state.address, scores=scores, episodes=episodes)
            )
        self.life = life = detector.life.start(first_sample) if detector.life else None
        kinds = {test.kind: each.episodes for each, test in zip(self.running, detector.tests, strict=True)}
        if life:
            kinds |= {"unverified": life.unverified, "changed": life.changed}
        self.balance = balance = detector.balance.start(first_sample) if detector.balance else None
        if balance:
            kinds["implausible"] = balance.episodes
        self.episodes: dict[Kind, Episodes] = {kind: kinds[kind] for kind in KINDS if kind in kinds}
        self.angles = angles = start_angles(detector.bank.plant) if detector.bank.plant.wraps else None
        limits = detector.bank.plant.sensor_limits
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
            weigh=kernel_address(weigh, balance, self.block, scores, 0) if balance else 0,
            balance=balance.address if balance else 0,
            balanced=start_scores(),
            kinds=len(self.episodes),
            episodes=list(self.episodes.values()),
        )

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return next(iter(self.episodes.values())).sample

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
    def gauges(self) -> Gauges:
        """The default detector's residual test."""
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

    def window_statistics(self, y: Array, u: Array, e: Array) -> list[float]:
        """Feed samples, and return the statistic of each window that they complete."""
        found: list[float] = []
        if tally := self.tally:
            self.feed(y, u, e, lambda _: found.extend(tally.statistics[: tally.recent]))
        return found

    @cached_property
    def fields(self) -> dict[str, tuple[Struct, str]]:
        """All that it remembers from one block to the next, by name, with the coefficients beside that."""
        roots = [self.block, self.integrity, *self.states, *(each.episodes for each in self.running)]
        roots += filter(None, (self.life, self.balance, self.angles))
        return {
            path: (owner, name)
            for index, root in enumerate(roots)
            for path, owner, name in walk(root, str(index))
            if name not in owner.scratch
        }

    def resume_alarms(self) -> None:
        """Raise what was inherited now, before the first sample."""
        if self.life:
            resume_alarms(self.life)
        if self.balance:
            resume_balance(self.balance)

    def bookmark(self) -> Callable[[], None]:
        """A function that takes the monitor back to where it is now, far quicker than making a new one."""
        values = (
            value for owner, name in self.fields.values() for value in (owner.slots, getattr(owner, name))
        )
        saved = list(
            {id(value): (value, value.copy()) for value in values if isinstance(value, np.ndarray)}.values()
        )

        def rewind() -> None:
            for array, contents in saved:
                array[...] = contents

        return rewind

    def excuse(self, sensors: int) -> None:
        """From now on, silence is no anomaly in that mask of sensors."""
        self.integrity.excused = sensors - (sensors >> 63 << 64)

    def skip_to(self, sample: int) -> None:
        """Pass over the part of a long gap that is not worth feeding in as missing samples."""
        gap = sample - self.sample
        if gap and self.life:
            self.life.clock += gap
        if gap:
            self.block.shaper.known = 0
        self.skipped += gap
        for episodes in self.episodes.values() if gap else ():
            episodes.sample = sample

    def feed(
        self,
        y: Array,
        u: Array,
        e: Array,
        after_block: Callable[[int], None] | None = None,
        manual: NDArray[np.bool_] | None = None,
    ) -> list[Alarm]:
        """Check any number of samples. Returns the alarms that ended among them."""
        ended = []
        for first in range(0, len(y), CAPACITY):
            count = self.load(first, y, u, e, manual)
            ended += self.check(count)
            if after_block:
                after_block(count)
        return ended

    def load(self, first: int, y: Array, u: Array, e: Array, manual: NDArray[np.bool_] | None) -> int:
        """Put as many samples in the block as it holds, from row `first` on. Returns how many."""
        block, part, count = self.block, slice(first, first + CAPACITY), min(CAPACITY, len(y) - first)
        for target, source in ((block.y, y), (block.u, u), (block.e, e)):
            target[:count] = source[part]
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
        if self.life:
            accept_changes(self.life)

    def take_ended(self) -> list[Alarm]:
        ended = self.ended()
        self.forget_ended()
        return ended

    def forget_ended(self) -> None:
        for episodes in self.episodes.values():
            episodes.finished = 0

    def ended(self) -> list[Alarm]:
        ended = []
        for kind, episodes in self.episodes.items():
            if episodes.finished:
                alarms = finished(episodes, kind, self.outputs)
                later = range(len(alarms) - 1 + episodes.active, -1, -1)
                ended += [self._with_cause(*pair) for pair in zip(alarms, later, strict=False)]
        return ended

    def active(self) -> list[Alarm]:
        """The alarms that are on now, the most urgent first."""
        alarms = (current(episodes, kind, self.outputs) for kind, episodes in self.episodes.items())
        return [self._with_cause(alarm, 0) for alarm in alarms if alarm]

    def _with_cause(self, alarm: Alarm, later: int) -> Alarm:
        """`later` episodes of its kind have begun since."""
        if alarm.kind == "implausible" and self.balance and (test := self.detector.balance):
            return replace(alarm, cause=test.cause(self.balance, self.balance.onsets - later, alarm.sensors))
        if alarm.kind != "changed" or not self.life:
            return alarm
        return replace(
            alarm, cause=describe_cause(self.life, self.life.onsets - later, alarm.sensors, self.outputs)
        )


def in_order(alarms: list[Alarm]) -> tuple[Alarm, ...]:
    return tuple(sorted(alarms, key=lambda alarm: (alarm.start, alarm.kind)))
