"""The kernel that runs a detector's tests over a block, and compiling it."""

from loopmark.detection.alarms import Episodes, track
from loopmark.detection.anomaly.integrity import Integrity, check_integrity
from loopmark.detection.anomaly.test import gauge
from loopmark.detection.detector import Detector
from loopmark.detection.life.standing import prove
from loopmark.detection.residuals.block import Block, Verdicts
from loopmark.detection.residuals.observe import observe
from loopmark.detection.spoofed.kernel import bet
from loopmark.native import beside
from loopmark.native.jit import call_kernel, kernel
from loopmark.native.struct import Struct


class Running(Struct):
    """One test. Its kernel is called by address, so any test runs without a return to Python."""

    kernel: int
    state: int
    verdicts: Verdicts
    episodes: Episodes


class Checker(Struct):
    block: Block
    observing: int = 1  # 0 where the block comes with its residuals
    integrity: Integrity
    tests: int
    running: list[Running]
    prove: int  # the kernel of proof of life, or 0 under a baseline
    life: int
    kinds: int
    episodes: list[Episodes]
    alarmed: int = 0  # some alarm was on after the last block


@kernel
def check_block(checker: Checker, count: int) -> int:
    """Check the samples in the block. Returns how many alarms have ended and not been taken."""
    block, ended, checker.alarmed = checker.block, 0, 0
    if checker.observing:
        observe(block, count)
    if checker.prove:
        call_kernel(checker.prove, checker.life, block, checker.running[0].verdicts, count)
    for index in range(checker.tests):
        test = checker.running[index]
        call_kernel(test.kernel, test.state, block, test.verdicts, count)
        if index == checker.tests - 1:
            check_integrity(checker.integrity, block, test.verdicts, count)
        track(test.episodes, test.verdicts, count)
    for index in range(checker.kinds):
        checker.alarmed |= checker.episodes[index].active
        ended += checker.episodes[index].finished
    return ended


def prepare() -> None:
    """On a first use, have another core compile the default tests while this one does something else."""
    beside.begin(bet, gauge, prove)  # the quick ones first, since a short command cuts it off


def compile_kernels(detector: Detector) -> None:
    if detector.life and not prove.overloads:  # type: ignore[attr-defined]
        prepare()
        beside.compile_as_annotated(check_block)
        beside.wait()
