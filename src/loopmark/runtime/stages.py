"""A scan on two cores: one finds a block's residuals and proofs, while the other tests the block before.

The tests read only what the first stage leaves in the block, and give nothing back, so the alarms are those
of one monitor that does it all.
"""

import copy
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import cycle

from loopmark.detection.alarms import Alarm
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.native.struct import altered
from loopmark.runtime.checker import Checker
from loopmark.runtime.coverage import Coverage, Proofs
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.source import Samples
from loopmark.workers import ahead

_DEPTH = 8  # blocks by which the first stage may lead
_CARRIED = ("streak", "wary", "was_manual", "u_now")  # what a block keeps of the samples before it
_MOST_BYTES = 2**21  # of a block's residuals. Larger ones would leave the cache, and take much memory


@dataclass(frozen=True)
class Checked:
    """A block that is done. Until the next is asked for, the tests' monitor has its data and scores."""

    samples: Samples
    first: int  # its first row in those
    count: int
    block: Block
    ended: list[Alarm]
    active: list[Alarm]
    proofs: Proofs


class Stages:
    """`prover` and `tester` are views of one monitor. Without proof of life, each is the whole of it."""

    def __init__(self, monitor: Monitor) -> None:
        self.prover = self.tester = monitor
        if monitor.life and monitor.block.rows.nbytes <= _MOST_BYTES:
            self.prover, self.tester = copy.copy(monitor), copy.copy(monitor)
            self.tester.life, self.prover.balance, self.prover.episodes = None, None, {}
        self.coverage, self._whole = Coverage(self.prover), monitor.checker

    def run(self, source: Iterable[Samples]) -> Iterator[Checked]:
        if self.tester is self.prover:
            for samples, first in _blocks_of(ahead(iter(source))):
                yield self._prove(samples, first, self._whole)
            return
        # A block is not used again until the tests are done with it.
        checkers = cycle(self._checkers() for _ in range(_DEPTH + 2))
        coming: deque[tuple[Future[Checked], Checker]] = deque()
        with ThreadPoolExecutor(1) as pool:
            for samples, first in _blocks_of(source):
                proving, testing = next(checkers)
                coming.append((pool.submit(self._prove, samples, first, proving), testing))
                if len(coming) > _DEPTH:
                    yield self._test(*coming.popleft())
            while coming:
                yield self._test(*coming.popleft())

    def _checkers(self) -> tuple[Checker, Checker]:
        """One for each stage, which share a new block."""
        block = altered(self._whole.block)
        return (
            altered(self._whole, block=block, tests=0, weigh=0, kinds=0),
            altered(self._whole, block=block, observing=0, prove=0),
        )

    def _prove(self, samples: Samples, first: int, checker: Checker) -> Checked:
        prover, earlier = self.prover, self.prover.block
        if not first:
            if prover is self.tester:
                prover.excuse(samples.excused)
            self.coverage.skip_to(samples.first)
            prover.skip_to(samples.first)
        prover.checker, prover.block = checker, checker.block
        for name in _CARRIED:
            setattr(prover.block, name, getattr(earlier, name))
        count = prover.load(first, samples.y, samples.u, samples.e, samples.manual, samples.level)
        ended = prover.check(count)
        active = prover.active() if checker.alarmed else []
        return Checked(samples, first, count, prover.block, ended, active, self.coverage.after_block(count))

    def _test(self, proved: Future[Checked], checker: Checker) -> Checked:
        tester, part = self.tester, proved.result()
        tester.checker, tester.block = checker, part.block
        if not part.first:
            tester.excuse(part.samples.excused)
            tester.skip_to(part.samples.first)
        part.ended.extend(tester.check(part.count))
        part.active.extend(tester.active() if checker.alarmed else ())
        return part


def _blocks_of(source: Iterable[Samples]) -> Iterator[tuple[Samples, int]]:
    return ((samples, first) for samples in source for first in range(0, len(samples.y), CAPACITY))
