"""A scan on two cores: one finds a block's residuals and proofs, while the other tests the block before.

The tests read only what the first stage leaves in the block, and give nothing back, so the alarms are those
of one monitor that does it all.
"""

import copy
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import cycle
from queue import SimpleQueue

from loopmark.detection.alarms import Alarm
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.native.struct import altered, exchange
from loopmark.runtime.coverage import Coverage, Proofs
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.source import Samples
from loopmark.workers import ahead

_DEPTH = 16  # blocks by which the first stage may lead: it goes on while a piece of the log is read
_MOST_BYTES = 2**21  # of a block's residuals. Larger ones would leave the cache, and take much memory


@dataclass(frozen=True)
class Checked:
    """A block that is done. Until the next is asked for, the tests' monitor has its data and scores."""

    samples: Samples
    first: int  # its first row in those
    count: int
    ended: list[Alarm]
    active: list[Alarm]
    proofs: Proofs


class Stages:
    """`prover` and `tester` are views of one monitor. Without proof of life, each is the whole of it."""

    def __init__(self, monitor: Monitor) -> None:
        self.prover = self.tester = monitor
        if monitor.life and monitor.block.rows.nbytes <= _MOST_BYTES:
            self.prover = _view(monitor, tests=0, weigh=0, kinds=0)
            block = altered(monitor.block, shaper=altered(monitor.block.shaper))
            self.tester = _view(monitor, block=block, observing=0, prove=0)
            self.tester.life, self.prover.balance, self.prover.episodes = None, None, {}
        self.coverage = Coverage(self.prover)

    def run(self, source: Iterable[Samples]) -> Iterator[Checked]:
        if self.tester is self.prover:
            yield from self._prove(ahead(iter(source)))
            return
        # The tests are the lighter stage, so their thread reads the log too, a piece ahead.
        tester, pieces = self.tester, (samples for samples in source if len(samples.y))
        read: SimpleQueue[Samples | None] = SimpleQueue()
        with closing(ahead(self._handed_over(iter(read.get, None)), _DEPTH)) as parts:
            try:
                read.put(next(pieces, None))
                for part, spare in parts:
                    _pass_on(spare, tester.block)
                    if not part.first:
                        read.put(next(pieces, None))
                        tester.excuse(part.samples.excused)
                        tester.skip_to(part.samples.first)
                    part.ended.extend(tester.check(part.count))
                    part.active.extend(tester.active() if tester.checker.alarmed else ())
                    yield part
            finally:
                read.put(None)

    def _handed_over(self, source: Iterable[Samples]) -> Iterator[tuple[Checked, Block]]:
        """Each block's arrays go into a spare one, which is not used again until the tests have them."""
        spares = cycle(altered(self.prover.block) for _ in range(_DEPTH + 2))
        for part in self._prove(source):
            _pass_on(self.prover.block, spare := next(spares))
            yield part, spare

    def _prove(self, source: Iterable[Samples]) -> Iterator[Checked]:
        prover = self.prover
        for samples in source:
            if prover is self.tester:
                prover.excuse(samples.excused)
            self.coverage.skip_to(samples.first)
            prover.skip_to(samples.first)
            for first in range(0, len(samples.y), CAPACITY):
                count = prover.load(first, samples.y, samples.u, samples.e, samples.manual)
                ended = prover.check(count)
                active = prover.active() if prover.checker.alarmed else []
                yield Checked(samples, first, count, ended, active, self.coverage.after_block(count))


def _view(monitor: Monitor, **changes: object) -> Monitor:
    view = copy.copy(monitor)
    view.checker = altered(monitor.checker, **changes)
    view.block = view.checker.block
    return view


def _pass_on(source: Block, target: Block) -> None:
    exchange(source, target, Block.scratch)
    target.faults, target.manuals = source.faults, source.manuals
