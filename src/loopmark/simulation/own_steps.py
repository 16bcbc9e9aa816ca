"""The closed loop, sample by sample, under the controller that the model describes."""

import numpy as np

from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.detection.residuals.outliers import GOOD, PATIENCE, classify
from loopmark.model.model import Plant
from loopmark.native.hints import no_unroll
from loopmark.native.jit import call_kernel, inline, kernel, merged
from loopmark.native.simd import LANES, by_columns, copy, gather, load, padded, splat, store
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.controller import Controller
from loopmark.simulation.closed_loop import SimulatedLoop
from loopmark.simulation.own_controller import LinearController
from loopmark.simulation.steps import act, end_sample, respond, sense, twinned


class Memory(Struct):
    """What one copy of the controller carries from sample to sample."""

    vector: Floats  # [ξ; y - set-point; limited command - command]
    readings: Floats  # the last good one of each sensor
    streak: Ints


class OwnController(Struct):
    """It writes its command to a built-in `Controller`, which limits it and adds the watermark."""

    states: int
    outputs: int
    direct: int  # whether the command depends on this sample's readings
    law: Floats  # [C D], by columns
    law_height: int
    dynamics: Floats  # [A B M], by columns
    height: int
    setpoints: Floats  # this block's, one row a sample
    trust: int = 0  # the kernel that fills `trusted`, if the loop recovers
    trusted: Floats
    real: Memory
    twin: Memory
    work: Floats


def start_own_controller(linear: LinearController, plant: Plant) -> OwnController:
    (n, m), q = linear.B.shape, len(linear.C)
    real, twin = (
        Memory(vector=np.zeros(n + m + q), readings=plant.output_offset, streak=np.full(m, PATIENCE))
        for _ in range(2)
    )
    return OwnController(
        states=n,
        outputs=m,
        direct=bool(linear.D.any()),
        law=by_columns(np.hstack([linear.C, linear.D])),
        law_height=padded(q),
        dynamics=by_columns(np.hstack([linear.A, linear.B, linear.M])),
        height=padded(n),
        setpoints=np.tile(plant.output_offset, (CAPACITY, 1)),
        trusted=np.zeros(m),
        real=real,
        twin=twin,
        work=np.zeros(padded(n)),
    )


@inline
def _read(own: OwnController, memory: Memory, c: Controller, y: Floats, t: int) -> None:
    """A reading that is missing or absurd gives way to that sensor's last good one."""
    for i in range(own.outputs):
        no_unroll()
        if classify(y[i], y[i] - memory.readings[i], c.spread[i], memory.streak + i) == GOOD:
            memory.readings[i] = y[i]
        memory.vector[own.states + i] = memory.readings[i] - own.setpoints[t * own.outputs + i]


@inline
def _command(own: OwnController, memory: Memory, c: Controller, reference: Floats) -> None:
    known = own.states + own.outputs
    for top in range(0, c.inputs, LANES):
        no_unroll()
        command = gather(load(reference + top), own.law + top, own.law_height, memory.vector, known)
        store(c.command + top, command)


@inline
def _update(own: OwnController, memory: Memory, c: Controller) -> None:
    """`apply` has left in `c` the command after the limits and recovery's steering, without the watermark."""
    known = own.states + own.outputs
    for j in range(c.inputs):
        no_unroll()
        memory.vector[known + j] = c.vector[c.states + j] - (c.command[j] - c.input_offset[j])
    for top in range(0, own.states, LANES):
        no_unroll()
        moved = gather(splat(0.0), own.dynamics + top, own.height, memory.vector, known + c.inputs)
        store(own.work + top, moved)
    copy(memory.vector, own.work, own.states)


@inline
def _fork(loop: SimulatedLoop, own: OwnController) -> None:
    copy(loop.twin.x, loop.real.x, loop.states)
    copy(own.twin.vector, own.real.vector, own.states)
    for i in range(own.outputs):
        no_unroll()
        own.twin.readings[i], own.twin.streak[i] = own.real.readings[i], own.real.streak[i]


@inline
def _reference(loop: SimulatedLoop, t: int) -> Floats:
    """The operating point of each actuator, and the value of each measured input."""
    return loop.schedule + t * loop.inputs if loop.scheduled else loop.real.controller.reference


@inline
def _drive(loop: SimulatedLoop, own: OwnController, block: Block, t: int) -> None:
    reference = _reference(loop, t)
    _command(own, own.real, loop.real.controller, reference)
    if twinned(loop):
        _command(own, own.twin, loop.twin.controller, reference)
    act(loop, block, t)


@merged
def begin(loop: SimulatedLoop, own: OwnController, block: Block, t: int) -> None:
    """Find sample t's outputs. Under a controller with a direct term, they do not depend on its command."""
    if twinned(loop) and loop.sample == loop.forger.start:
        _fork(loop, own)
    if not own.direct:
        _drive(loop, own, block, t)
        return
    for k in range(1 + twinned(loop)):
        no_unroll()
        body = loop.twin if k else loop.real
        copy(body.u, _reference(loop, t), loop.inputs)
        respond(loop, body, t)


@merged
def answer(loop: SimulatedLoop, own: OwnController, block: Block, t: int) -> None:
    """Take sample t's readings, settle its command, and move on unless the plant has run away."""
    y = block.y + t * loop.outputs
    if own.trust:
        call_kernel(own.trust, loop.guard_state, block, own, t)
        y = own.trusted
    _read(own, own.real, loop.real.controller, y, t)
    if twinned(loop):
        _read(own, own.twin, loop.twin.controller, loop.twin.next + loop.states, t)
    if own.direct:
        _drive(loop, own, block, t)
        if loop.stopped:
            return
    _update(own, own.real, loop.real.controller)
    if twinned(loop):
        _update(own, own.twin, loop.twin.controller)
    end_sample(loop, block, t)


@kernel
def run(loop: SimulatedLoop, own: OwnController, block: Block, count: int) -> int:
    """Fill the block with samples. Returns how many: fewer if the plant ran away."""
    for t in range(count):
        begin(loop, own, block, t)
        if loop.stopped:
            return t
        sense(loop, block, t)
        answer(loop, own, block, t)
        if loop.stopped:
            return t
    return count
