"""The closed loop, sample by sample: the true plant, its controller, and the attacker between them."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.block import CAPACITY, Block
from loopmark.model.model import Plant
from loopmark.native.hints import no_unroll
from loopmark.native.jit import call_kernel, inline, kernel, merged
from loopmark.native.simd import (
    LANES,
    by_columns,
    copy,
    dot,
    gather,
    largest,
    load,
    magnitude,
    maximum,
    padded,
    splat,
    store,
)
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.controller import Controller, apply, regulate, start_controller, update
from loopmark.simulation.attacks import STEER, TWIN, Attack, Forger, forge, start_forger
from loopmark.simulation.normals import Normals, refill, start_normals
from loopmark.watermark.shape import Shaper, colour, start_shaper

CLOSING = 1 / 200  # in a sample
OVERFLOW = 1e100  # a run stops here, well before its numbers do


class ControlledPlant(Struct):
    """A plant under a controller."""

    controller: Controller
    x: Floats
    u: Floats
    next: Floats  # [x⁺; y]


class SimulatedLoop(Struct):
    states: int
    inputs: int
    outputs: int
    draws: int  # normal numbers that make one sample's noise
    height: int
    dynamics: Floats  # takes [x; u; normals] to [x⁺; y], by columns
    bias: Floats  # what the operating point adds to that
    real: ControlledPlant
    twin: ControlledPlant
    forger: Forger
    sample: int = 0
    stopped: int = 0
    bound: Floats  # of the true outputs, about the operating point
    diverged_at: int = -1
    truth: Floats  # this block's true measurements
    outputs_alone: Floats  # and the same without the sensors' noise
    guard: int = 0  # the kernel that checks each sample and recovers, if the loop does
    guard_state: int = 0
    creep: int = 0  # the kernel of the forger who watches the detector, if that is the attack
    creep_state: int = 0
    loads: int
    load_states: Ints
    load_ranges: Floats  # low and high, which the simulated loads never leave
    load_aims: Floats  # to which those ends close in
    watermark_root: Floats
    rank: int
    shaper: Shaper
    noise: Normals  # this block's, one row a sample
    attack_noise: Normals
    watermark_noise: Normals
    scheduled: int = 0  # whether `schedule` has this block's references
    schedule: Floats
    nothing: Floats


def dynamics(plant: Plant, gain: Array) -> Array:
    return np.hstack([np.block([[plant.A, plant.B * gain], [plant.C, plant.D * gain]]), factor(plant.noise)])


def start_simulated_loop(
    design: CompiledDesign,
    plant: Plant,
    gain: Array,
    x: Array,
    bound: Array,
    attack: Attack | None,
    seeds: Sequence[np.random.SeedSequence],
) -> SimulatedLoop:
    (n, q), m = plant.B.shape, len(plant.C)
    matrix, forger, root = dynamics(plant, gain), start_forger(attack, design), design.watermark.root
    bias = np.append(np.zeros(n), plant.output_offset) - matrix[:, n : n + q] @ plant.input_offset
    real, twin = (
        ControlledPlant(controller=start_controller(design), x=x, u=np.zeros(q), next=np.zeros(padded(n + m)))
        for _ in range(2)
    )
    return SimulatedLoop(
        states=n,
        inputs=q,
        outputs=m,
        draws=matrix.shape[1] - n - q,
        height=padded(n + m),
        dynamics=by_columns(matrix),
        bias=np.pad(bias, (0, padded(n + m) - n - m)),
        real=real,
        twin=twin,
        forger=forger,
        bound=bound,
        loads=len(plant.loads),
        load_states=plant.load_states,
        load_ranges=np.reshape([(load.low, load.high) for load in plant.loads], (-1, 2)),
        load_aims=np.reshape([(load.low, load.high) for load in plant.loads], (-1, 2)),
        truth=np.zeros((CAPACITY, m)),
        outputs_alone=np.zeros((CAPACITY, m)),
        watermark_root=root,
        rank=root.shape[1],
        shaper=start_shaper(design.watermark),
        noise=start_normals([seeds[0]], CAPACITY * (matrix.shape[1] - n - q)),
        attack_noise=start_normals([seeds[1]], CAPACITY * forger.draws),
        watermark_noise=start_normals([seeds[2]], CAPACITY * root.shape[1]),
        schedule=np.zeros((CAPACITY, q)),
        nothing=np.zeros(q),
    )


@inline
def _respond(loop: SimulatedLoop, body: ControlledPlant, t: int) -> bool:
    """Put the plant's next state and its outputs in `next`. Returns whether they are still numbers."""
    n, q, height, size = loop.states, loop.inputs, loop.height, splat(0.0)
    for top in range(0, height, LANES):
        columns = loop.dynamics + top
        result = gather(
            load(loop.bias + top),
            columns + (n + q) * height,
            height,
            loop.noise.values + t * loop.draws,
            loop.draws,
        )
        result = gather(gather(result, columns, height, body.x, n), columns + n * height, height, body.u, q)
        store(body.next + top, result)
        size = maximum(size, magnitude(result))
    return largest(size) < OVERFLOW


@inline
def _move_on(loop: SimulatedLoop, body: ControlledPlant) -> None:
    copy(body.x, body.next, loop.states)
    for k in range(loop.loads):
        no_unroll()
        state = loop.load_states[k]
        body.x[state] = min(max(body.x[state], loop.load_ranges[2 * k]), loop.load_ranges[2 * k + 1])


@inline
def _twinned(loop: SimulatedLoop) -> bool:
    forger = loop.forger
    return (forger.kind == TWIN or forger.kind == STEER) and forger.start <= loop.sample < forger.end


@inline
def _fork(loop: SimulatedLoop) -> None:
    real, twin = loop.real.controller, loop.twin.controller
    copy(loop.twin.x, loop.real.x, loop.states)
    copy(twin.vector, real.vector, real.states)
    for i in range(loop.outputs):
        twin.streak[i] = real.streak[i]


@kernel
def draw(loop: SimulatedLoop, block: Block, count: int) -> None:
    """The noise and the watermark of the next `count` samples."""
    q, rank, root, normals = loop.inputs, loop.rank, loop.watermark_root, loop.watermark_noise.values
    refill(loop.noise, count * loop.draws)
    refill(loop.attack_noise, count * loop.forger.draws)
    refill(loop.watermark_noise, count * rank)
    for j in range(q):
        for t in range(count):
            block.e[t * q + j] = dot(root + j * rank, normals + t * rank, rank)
    for t in range(count if loop.shaper.order else 0):
        colour(loop.shaper, block.e + t * q)


@merged
def decide(loop: SimulatedLoop, block: Block, t: int) -> None:
    """The built-in controller's command for sample t."""
    real = loop.real.controller
    if loop.scheduled:
        copy(real.reference, loop.schedule + t * loop.inputs, loop.inputs)
    regulate(real)
    if _twinned(loop):
        if loop.sample == loop.forger.start:
            _fork(loop)
        copy(loop.twin.controller.reference, real.reference, loop.inputs)
        regulate(loop.twin.controller)


@merged
def act(loop: SimulatedLoop, block: Block, t: int) -> None:
    """Watermark the command, and work out what the plant, and the twin, do under it."""
    apply(loop.real.controller, block.e + t * loop.inputs, loop.real.u, False)
    copy(block.u + t * loop.inputs, loop.real.u, loop.inputs)
    loop.stopped |= not _respond(loop, loop.real, t)
    if _twinned(loop):
        apply(loop.twin.controller, loop.nothing, loop.twin.u, False)
        _respond(loop, loop.twin, t)


@merged
def sense(loop: SimulatedLoop, block: Block, t: int) -> None:
    """What the controller is told."""
    n, m, forger = loop.states, loop.outputs, loop.forger
    for i in range(m):
        block.y[t * m + i] = loop.truth[t * m + i] = value = alone = loop.real.next[n + i]
        noise = loop.dynamics + (n + loop.inputs) * loop.height + n + i
        for k in range(loop.draws):
            no_unroll()
            alone -= noise[k * loop.height] * loop.noise.values[t * loop.draws + k]
        loop.outputs_alone[t * m + i] = alone
        if abs(value - forger.offset[i]) > loop.bound[i] and loop.diverged_at < 0:
            loop.diverged_at = loop.sample
    if forger.kind >= 0:
        forge(
            forger,
            loop.sample,
            block.y + t * m,
            loop.twin.next + n,
            loop.attack_noise.values + t * forger.draws,
        )


@merged
def advance(loop: SimulatedLoop, block: Block, t: int) -> None:
    n = loop.states
    if loop.guard:
        call_kernel(loop.guard, loop.guard_state, block, loop.real.controller, t)
    else:
        update(loop.real.controller, block.y + t * loop.outputs)
    if loop.creep:
        call_kernel(loop.creep, loop.creep_state, block, loop.forger, t)
    for k in range(2 * loop.loads):
        no_unroll()
        loop.load_ranges[k] += CLOSING * (loop.load_aims[k] - loop.load_ranges[k])
    _move_on(loop, loop.real)
    if _twinned(loop):
        update(loop.twin.controller, loop.twin.next + n)
        _move_on(loop, loop.twin)
    loop.sample += 1


@kernel
def run(loop: SimulatedLoop, block: Block, count: int) -> int:
    """Fill the block with samples. Returns how many: fewer if the plant ran away."""
    for t in range(count):
        decide(loop, block, t)
        act(loop, block, t)
        if loop.stopped:
            return t
        sense(loop, block, t)
        advance(loop, block, t)
    return count
