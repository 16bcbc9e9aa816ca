"""The kernel that runs a detector's tests over a block, and compiling it."""

import math

from loopmark.detection.alarms import Episodes, follow_blame, follow_scores
from loopmark.detection.challenge.rule import Rule
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.balance.loads import check_balance
from loopmark.detection.evidence.noise.integrity import Integrity, check_integrity
from loopmark.detection.evidence.noise.test import check_noise, check_noise_under_loads
from loopmark.detection.evidence.sensors import learn_batch, prove
from loopmark.detection.forgery import check_forgery
from loopmark.detection.residuals.block import Block, Scores
from loopmark.detection.residuals.observe import observe
from loopmark.native import beside
from loopmark.native.hints import no_unroll
from loopmark.native.jit import ask_kernel, call_kernel, inline, kernel
from loopmark.native.simd import copy
from loopmark.native.struct import Floats, Struct
from loopmark.watermark.sweep import sweep_cells


class Running(Struct):
    """One test. Its kernel is called by address, so any test runs without a return to Python."""

    kernel: int
    state: int
    scores: Scores
    episodes: Episodes


class Checker(Struct):
    block: Block
    observing: int = 1  # 0 where the block comes with its residuals
    limited: int  # whether any sensor has limits
    limits: Floats  # the low ones, and then the high ones
    unwrap: int = 0  # the kernel that unwraps angles, or 0 without any
    angles: int = 0
    integrity: Integrity
    tests: int
    running: list[Running]
    prove: int  # the kernel of proof of life, or 0 under a baseline
    life: int
    weigh: int  # the kernel of the balance test, or 0 without ranges
    balance: int
    balanced: Scores
    implausible: Episodes
    challenge: int  # the kernel of the rule for the level, or 0 without a boost
    rule: Rule
    rule_address: int
    check: int  # the address of `check_block`
    kinds: int
    episodes: list[Episodes]
    alarmed: int = 0  # some alarm was on after the last block


@inline
def _drop_clipped(limits: Floats, block: Block, count: int) -> None:
    """A reading at the end of its sensor's range lacks the watermark, and would look forged."""
    m = block.outputs
    for t in range(count):
        y, block.clipped[t] = block.y + t * m, 0
        for i in range(m):
            no_unroll()
            if y[i] <= limits[i] > -math.inf or y[i] >= limits[m + i] < math.inf:
                y[i] = math.nan
                block.clipped[t] |= 1 << i


@kernel
def check_block(checker: Checker, count: int) -> int:
    """Check the samples in the block. Returns how many alarms have ended and not been taken."""
    block, ended, checker.alarmed = checker.block, 0, 0
    if checker.observing:
        if checker.limited:
            _drop_clipped(checker.limits, block, count)
        if checker.unwrap:
            call_kernel(checker.unwrap, checker.angles, block, checker.balanced, count)
        observe(block, count)
    if checker.prove:
        call_kernel(checker.prove, checker.life, block, checker.balanced, count)
    for index in range(checker.tests):
        test = checker.running[index]
        call_kernel(test.kernel, test.state, block, test.scores, count)
        if index == checker.tests - 1:
            check_integrity(checker.integrity, block, test.scores, count)
            if checker.challenge:
                call_kernel(checker.challenge, checker.rule_address, block, test.scores, count)
        follow_scores(test.episodes, test.scores, count)
    if checker.weigh:
        call_kernel(checker.weigh, checker.balance, block, checker.balanced, count)
        follow_blame(checker.implausible, checker.balanced, count)
        checker.implausible.sample += count
    for index in range(checker.kinds):
        checker.alarmed |= checker.episodes[index].active
        ended += checker.episodes[index].finished
    return ended


@inline
def check_sample(checker: Checker, other: Block, t: int) -> None:
    """Check one sample of another block."""
    own, m, q = checker.block, other.outputs, other.inputs
    copy(own.y, other.y + t * m, m)
    copy(own.u, other.u + t * q, q)
    copy(own.e, other.e + t * q, q)
    own.levels[0] = other.levels[t]
    ask_kernel(checker.check, checker, 1)


def prepare(loads: bool = False) -> None:
    """On a first use, have another core compile the default tests while this one does something else."""
    residuals = (check_noise_under_loads, check_balance) if loads else (check_noise,)
    beside.begin(prove, check_forgery, learn_batch, *residuals, sweep_cells)


def compile_kernels(detector: Detector) -> None:
    if detector.life and not prove.compiled:  # type: ignore[attr-defined]
        prepare(detector.balance is not None)
        beside.compile_as_annotated(check_block)
        beside.wait()
