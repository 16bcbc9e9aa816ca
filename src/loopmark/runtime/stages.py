"""A scan on two cores: one finds a block's residuals and proofs, while the other tests the block before.

The tests read only what the first stage leaves in the block, and give nothing back, so the alarms are those
of one monitor that does it all.
"""

import copy
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import cycle, repeat

from loopmark.detection.alarms import Alarm
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.native.struct import altered
from loopmark.runtime.checker import Checker
from loopmark.runtime.coverage import Coverage, Proofs
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.source import Samples
from loopmark.workers import ahead

_DEPTH = 4  # blocks by which the first stage may lead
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
        pieces = ahead(iter(source))
        if self.tester is self.prover:
            yield from self._prove(pieces, repeat(self._whole))
            return
        # A block is not used again until the tests are done with it.
        blocks = (altered(self._whole.block) for _ in range(_DEPTH + 2))
        provers = cycle(altered(self._whole, block=each, tests=0, weigh=0, kinds=0) for each in blocks)
        tester, testers = self.tester, {}
        with closing(pieces), closing(ahead(self._prove(pieces, provers), _DEPTH)) as parts:
            for part in parts:
                if part.block not in testers:
                    testers[part.block] = altered(self._whole, block=part.block, observing=0, prove=0)
                tester.checker, tester.block = testers[part.block], part.block
                if not part.first:
                    tester.excuse(part.samples.excused)
                    tester.skip_to(part.samples.first)
                part.ended.extend(tester.check(part.count))
                part.active.extend(tester.active() if tester.checker.alarmed else ())
                yield part

    def _prove(self, source: Iterable[Samples], checkers: Iterator[Checker]) -> Iterator[Checked]:
        prover = self.prover
        for samples in source:
            if prover is self.tester:
                prover.excuse(samples.excused)
            self.coverage.skip_to(samples.first)
            prover.skip_to(samples.first)
            for first in range(0, len(samples.y), CAPACITY):
                prover.checker, earlier = next(checkers), prover.block
                prover.block = prover.checker.block
                for name in _CARRIED:
                    setattr(prover.block, name, getattr(earlier, name))
                count = prover.load(first, samples.y, samples.u, samples.e, samples.manual)
                ended = prover.check(count)
                active = prover.active() if prover.checker.alarmed else []
                yield Checked(
                    samples, first, count, prover.block, ended, active, self.coverage.after_block(count)
                )
