"""The closed loop, sample by sample: the true plant, its controller, and the attacker between them."""

from collections.abc import Sequence

import numpy as np

from loopmark.arrays import Array, factor
from loopmark.design.design import Design
from loopmark.detection.block import CAPACITY, Block
from loopmark.model.model import Plant
from loopmark.native.jit import inline, kernel, merged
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
from loopmark.native.struct import Floats, Struct
from loopmark.runtime.controller import Controller, apply, regulate, start_controller, update
from loopmark.simulation.attacks import TWIN, Attack, Forger, forge, start_forger
from loopmark.simulation.normals import Normals, refill, start_normals

OVERFLOW = 1e100  # a run stops here, well before its numbers do


class Body(Struct):
    """A plant under a controller."""

    controller: Controller
    x: Floats
    u: Floats
    next: Floats  # [x⁺; y]


class World(Struct):
    states: int
    inputs: int
    outputs: int
    draws: int  # normal numbers that make one sample's noise
    height: int
    dynamics: Floats  # takes [x; u; normals] to [x⁺; y], by columns
    bias: Floats  # what the operating point adds to that
    real: Body
    twin: Body
    forger: Forger
    sample: int = 0
    stopped: int = 0
    bound: Floats  # of the true outputs, about the operating point
    diverged_at: int = -1
    truth: Floats  # this block's true outputs
    watermark_root: Floats
    rank: int
    noise: Normals  # this block's, one row a sample
    attack_noise: Normals
    watermark_noise: Normals
    scheduled: int = 0  # whether `schedule` has this block's references
    schedule: Floats
    nothing: Floats


def dynamics(plant: Plant, gain: Array) -> Array:
    return np.hstack([np.block([[plant.A, plant.B * gain], [plant.C, plant.D * gain]]), factor(plant.noise)])


def start_world(
    design: Design,
    plant: Plant,
    gain: Array,
    x: Array,
    bound: Array,
    attack: Attack | None,
    seeds: Sequence[np.random.SeedSequence],
) -> World:
    (n, q), m = plant.B.shape, len(plant.C)
    matrix, forger, root = dynamics(plant, gain), start_forger(attack, design), design._watermark_root
    bias = np.append(np.zeros(n), plant.output_offset) - matrix[:, n : n + q] @ plant.input_offset
    real, twin = (
        Body(controller=start_controller(design), x=x, u=np.zeros(q), next=np.zeros(padded(n + m)))
        for _ in range(2)
    )
    return World(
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
        truth=np.zeros((CAPACITY, m)),
        watermark_root=root,
        rank=root.shape[1],
        noise=start_normals([seeds[0]], CAPACITY * (matrix.shape[1] - n - q)),
        attack_noise=start_normals([seeds[1]], CAPACITY * forger.draws),
        watermark_noise=start_normals([seeds[2]], CAPACITY * root.shape[1]),
        schedule=np.zeros((CAPACITY, q)),
        nothing=np.zeros(q),
    )


@inline
def _respond(world: World, body: Body, t: int) -> bool:
    """Put the plant's next state and its outputs in `next`. Returns whether they are still numbers."""
    n, q, height, size = world.states, world.inputs, world.height, splat(0.0)
    for top in range(0, height, LANES):
        columns = world.dynamics + top
        result = gather(
            load(world.bias + top),
            columns + (n + q) * height,
            height,
            world.noise.values + t * world.draws,
            world.draws,
        )
        result = gather(gather(result, columns, height, body.x, n), columns + n * height, height, body.u, q)
        store(body.next + top, result)
        size = maximum(size, magnitude(result))
    return largest(size) < OVERFLOW


@inline
def _twinned(world: World) -> bool:
    forger = world.forger
    return forger.kind == TWIN and forger.start <= world.sample < forger.end


@inline
def _fork(world: World) -> None:
    real, twin = world.real.controller, world.twin.controller
    copy(world.twin.x, world.real.x, world.states)
    copy(twin.vector, real.vector, real.states)
    for i in range(world.outputs):
        twin.streak[i] = real.streak[i]


@kernel
def draw(world: World, block: Block, count: int) -> None:
    """The noise and the watermark of the next `count` samples."""
    q, rank, root, normals = world.inputs, world.rank, world.watermark_root, world.watermark_noise.values
    refill(world.noise, count * world.draws)
    refill(world.attack_noise, count * world.forger.draws)
    refill(world.watermark_noise, count * rank)
    for j in range(q):
        for t in range(count):
            block.e[t * q + j] = dot(root + j * rank, normals + t * rank, rank)


@merged
def decide(world: World, block: Block, t: int) -> None:
    """The built-in controller's command for sample t."""
    real = world.real.controller
    if world.scheduled:
        copy(real.reference, world.schedule + t * world.inputs, world.inputs)
    regulate(real)
    if _twinned(world):
        if world.sample == world.forger.start:
            _fork(world)
        copy(world.twin.controller.reference, real.reference, world.inputs)
        regulate(world.twin.controller)


@merged
def act(world: World, block: Block, t: int) -> None:
    """Watermark the command, and work out what the plant, and the twin, do under it."""
    apply(world.real.controller, block.e + t * world.inputs, world.real.u)
    copy(block.u + t * world.inputs, world.real.u, world.inputs)
    world.stopped |= not _respond(world, world.real, t)
    if _twinned(world):
        apply(world.twin.controller, world.nothing, world.twin.u)
        _respond(world, world.twin, t)


@merged
def sense(world: World, block: Block, t: int) -> None:
    """What the controller is told."""
    n, m, forger = world.states, world.outputs, world.forger
    for i in range(m):
        block.y[t * m + i] = world.truth[t * m + i] = value = world.real.next[n + i]
        if abs(value - forger.offset[i]) > world.bound[i] and world.diverged_at < 0:
            world.diverged_at = world.sample
    if forger.kind >= 0:
        forge(
            forger,
            world.sample,
            block.y + t * m,
            world.twin.next + n,
            world.attack_noise.values + t * forger.draws,
        )


@merged
def advance(world: World, block: Block, t: int) -> None:
    n = world.states
    update(world.real.controller, block.y + t * world.outputs)
    copy(world.real.x, world.real.next, n)
    if _twinned(world):
        update(world.twin.controller, world.twin.next + n)
        copy(world.twin.x, world.twin.next, n)
    world.sample += 1


@kernel
def run(world: World, block: Block, count: int) -> int:
    """Fill the block with samples. Returns how many: fewer if the plant ran away."""
    for t in range(count):
        decide(world, block, t)
        act(world, block, t)
        if world.stopped:
            return t
        sense(world, block, t)
        advance(world, block, t)
    return count
