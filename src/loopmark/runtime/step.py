"""The live step's kernel.

Python can be interrupted at any line, and a kernel cannot. So Python only stages a sample, and one call of
the kernel takes the whole step or changes nothing. What Python must do between steps, the kernel asks for
before it goes on, and each such chore can be done twice.
"""

import numpy as np

from loopmark.detection.challenge.level import URGENT, choose_level
from loopmark.native.hints import no_unroll
from loopmark.native.jit import ask_kernel, brief, call_kernel, inline, kernel
from loopmark.native.layout import pointer_from_address
from loopmark.native.objects import Vectors, read_vector, return_none, return_result, state_address
from loopmark.native.simd import copy
from loopmark.native.struct import Floats, Ints, Object, Struct, field_type
from loopmark.runtime.angles import Aim
from loopmark.runtime.checker import Checker
from loopmark.runtime.controller import Controller, apply, regulate, update
from loopmark.watermark.stream import Words, next_watermark

# Why a step was not taken. The first three are also the bits of `chores`.
FORKED, ALARM_ENDED, UNSENT, EXHAUSTED, REFUSED, UNREAD = 1, 2, 4, 8, 16, 32
# What is staged beside the measurements.
REFERENCE, COMMAND, MANUAL = 1, 2, 4
STAGED = object()


class StepState(Struct):
    controller: Controller
    checker: Checker
    check: int  # its kernel, called by address so that it is compiled only once
    recover: int  # the kernel of recovery, or 0
    recoverer: int
    aim_short: int  # the kernel that takes the built-in controller the short way round, or 0
    aim: Aim
    aim_address: int
    vectors: Vectors
    marker: Object = STAGED
    external: int  # there is no built-in controller
    words: Words  # its `out` is the quiet watermark of the coming step
    length: int  # of the keystream in it
    stretch: int = 0  # the keystream comes in stretches of that length, and this one is in use
    filled: int = 0  # the one that Python last wrote whole
    backlog: int  # ended alarms that may wait for Python
    chores: int = 0
    listened: int = 0  # UNSENT while something takes each step's telemetry
    staged: int = 0
    promised: int = 0  # `peek` has given the coming command, so its level stays
    status: int = 0  # of the last call
    commanded: int
    actuators: Ints
    y: Floats
    coming: Floats  # the command that `peek` found, then its watermark
    reference: Floats


_state_at = pointer_from_address(field_type(StepState))


@inline
def _exchange(a: Floats, b: Floats, count: int) -> None:
    for j in range(count):
        a[j], b[j] = b[j], a[j]


@inline
def _exchange_reference(state: StepState) -> None:
    controller = state.controller
    _exchange(controller.reference, state.reference, controller.inputs)
    _exchange(state.aim.setpoint, state.aim.staged, controller.outputs if state.aim_short else 0)


@kernel
def peek(state: StepState, staged: int) -> int:
    """Leave the coming step's command in `coming`, and the last step as it is."""
    status = _next_command(state, staged, state.coming, state.coming + state.checker.block.inputs)
    state.promised |= status == 0
    return status


@inline
def _next_command(state: StepState, staged: int, u: Floats, e: Floats) -> int:
    """Fill in the coming step's command and watermark. All else that changes for good is the reference."""
    controller, block = state.controller, state.checker.block
    if state.chores:
        return state.chores
    if staged & REFERENCE:
        _exchange_reference(state)
    if not staged & COMMAND:
        regulate(controller)
        if state.aim_short:
            call_kernel(state.aim_short, state.aim_address, controller, controller, 0)
    for j in range(block.inputs):
        if not abs(controller.command[j]) < np.inf:
            if staged & REFERENCE:
                _exchange_reference(state)
            return REFUSED
    rule = state.checker.rule
    if rule.requested and not state.promised:
        choose_level(rule.level, URGENT)
    for j in range(block.inputs):
        no_unroll()
        e[j] = 0.0 if staged & MANUAL else rule.level.coming * state.words.out[j]
    apply(controller, e, u, staged & MANUAL != 0)
    return 0


@brief
def take_step(owner: int, arguments: Ints, count: int) -> int:
    """A `built_in` of (measurements, command). Returns the command, or None and the reason in `status`.

    If the measurements are STAGED, it takes what is staged instead.
    """
    state = _state_at(state_address(owner))
    state.status = _try_step(state, arguments[0], arguments[1]) if count == 2 else UNREAD
    if state.status:
        return return_none(state.vectors)
    for j in range(state.commanded):
        no_unroll()
        state.vectors.result[j] = state.checker.block.u[state.actuators[j]]
    return return_result(state.vectors)


@inline
def _try_step(state: StepState, measurements: int, command: int) -> int:
    controller, y = state.controller, measurements * (measurements != state.marker)
    block, words = state.checker.block, state.words
    if state.chores:
        return state.chores
    if words.used + words.rank > state.length:
        if state.filled == state.stretch:
            return EXHAUSTED
        state.stretch, words.used = state.filled, 0
    if not y:
        copy(block.y, state.y, block.outputs)
    elif not read_vector(state.vectors, y, block.y, block.outputs):
        return UNREAD
    staged = COMMAND * (command != state.vectors.none) if y else state.staged
    if y and staged and not read_vector(state.vectors, command, controller.command, block.inputs):
        return UNREAD
    if (y and not staged and state.external) or _next_command(state, staged, block.u, block.e):
        return REFUSED
    block.manuals = block.manual[0] = staged & MANUAL != 0
    block.levels[0], state.promised = state.checker.rule.level.coming, 0
    next_watermark(words, words.out)
    state.chores = ALARM_ENDED * (ask_kernel(state.check, state.checker, 1) >= state.backlog) | state.listened
    if state.recover:
        call_kernel(state.recover, state.recoverer, state.checker, controller, 0)
    else:
        update(controller, block.y)
    return 0
