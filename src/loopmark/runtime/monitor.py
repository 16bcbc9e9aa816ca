"""A detector with its state: feed it samples, and it keeps the alarms."""

from collections.abc import Callable

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.alarms import Alarm, Episodes, current, start_episodes, take_finished, track
from loopmark.detection.anomaly.integrity import Integrity, check_integrity, start_integrity
from loopmark.detection.baselines.thresholds.windows import Tally
from loopmark.detection.detector import Detector
from loopmark.detection.residuals.block import CAPACITY, Block, Verdicts, start_block, start_verdicts
from loopmark.detection.residuals.observe import observe
from loopmark.native.jit import call_kernel, kernel, kernel_address
from loopmark.native.struct import Struct, walk


class Running(Struct):
    """One test. Its kernel is called by address, so any test runs without a return to Python."""

    kernel: int
    state: int
    verdicts: Verdicts
    episodes: Episodes


class Checker(Struct):
    block: Block
    integrity: Integrity
    tests: int
    running: list[Running]


@kernel
def check_block(checker: Checker, count: int) -> int:
    """Check the samples in the block. Returns whether any alarm is on, or has ended and not been taken."""
    block, news = checker.block, 0
    observe(block, count)
    for index in range(checker.tests):
        test = checker.running[index]
        call_kernel(test.kernel, test.state, block, test.verdicts, count)
        if index == checker.tests - 1:
            check_integrity(checker.integrity, block, test.verdicts, count)
        track(test.episodes, test.verdicts, count)
        news |= test.episodes.active or test.episodes.finished > 0
    return news


class Monitor:
    """`known` says that the plant starts at the operating point; otherwise it may start anywhere."""

    def __init__(self, detector: Detector, *, first_sample: int = 0, known: bool = False) -> None:
        self.skipped = 0
        self.outputs = detector.bank.plant.outputs
        self.block = start_block(detector.bank, known)
        self.integrity = start_integrity(len(self.outputs), detector.max_silence)
        self.states = [test.start() for test in detector.tests]
        self.running = []
        for test, state in zip(detector.tests, self.states, strict=True):
            verdicts, episodes = start_verdicts(), start_episodes(test, first_sample)
            address = kernel_address(test.judge, state, self.block, verdicts, 0)
            self.running.append(
                Running(kernel=address, state=state.address, verdicts=verdicts, episodes=episodes)
            )
        self.checker = Checker(
            block=self.block, integrity=self.integrity, tests=len(self.running), running=self.running
        )
        self._episodes = [
            (each.episodes, test.kind) for each, test in zip(self.running, detector.tests, strict=True)
        ]

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return self.running[0].episodes.sample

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

    def fields(self) -> dict[str, tuple[Struct, str]]:
        """All that it remembers from one block to the next, by name, with the coefficients beside that."""
        roots = [self.block, self.integrity, *self.states, *(each.episodes for each in self.running)]
        return {
            path: (owner, name)
            for index, root in enumerate(roots)
            for path, owner, name in walk(root, str(index))
            if name not in owner.scratch
        }

    def bookmark(self) -> Callable[[], None]:
        """A function that takes the monitor back to where it is now, far quicker than making a new one."""
        values = (
            value for owner, name in self.fields().values() for value in (owner.slots, getattr(owner, name))
        )
        saved = list(
            {id(value): (value, value.copy()) for value in values if isinstance(value, np.ndarray)}.values()
        )

        def rewind() -> None:
            for array, contents in saved:
                array[...] = contents

        return rewind

    def skip_to(self, sample: int) -> None:
        """Pass over the part of a long gap that is not worth feeding in as missing samples."""
        self.skipped += sample - self.sample
        for each in self.running:
            each.episodes.sample = sample

    def feed(
        self, y: Array, u: Array, e: Array, after_block: Callable[[int], None] | None = None
    ) -> list[Alarm]:
        """Check any number of samples. Returns the alarms that ended among them."""
        ended, block = [], self.block
        for first in range(0, len(y), CAPACITY):
            part, count = slice(first, first + CAPACITY), min(CAPACITY, len(y) - first)
            block.y[:count], block.u[:count], block.e[:count] = y[part], u[part], e[part]
            ended += self.check(count)
            if after_block:
                after_block(count)
        return ended

    def check(self, count: int) -> list[Alarm]:
        """Check the samples that are already in the block."""
        return self.take_ended() if check_block(self.checker, count) else []

    def take_ended(self) -> list[Alarm]:
        return [
            alarm
            for episodes, kind in self._episodes
            if episodes.finished
            for alarm in take_finished(episodes, kind, self.outputs)
        ]

    def active(self) -> list[Alarm]:
        """The alarms that are on now, `spoofed` first."""
        return [
            alarm for episodes, kind in self._episodes if (alarm := current(episodes, kind, self.outputs))
        ]


def in_order(alarms: list[Alarm]) -> tuple[Alarm, ...]:
    return tuple(sorted(alarms, key=lambda alarm: (alarm.start, alarm.kind)))
