"""The closed loop, sample by sample, and whole blocks of it under the built-in controller or the stand-in."""

from loopmark.detection.residuals.block import Block
from loopmark.native.hints import no_unroll
from loopmark.native.jit import call_kernel, inline, kernel, merged
from loopmark.native.simd import (
    LANES,
    copy,
    dot,
    fill,
    gather,
    largest,
    load,
    magnitude,
    maximum,
    splat,
    store,
)
from loopmark.runtime.controller import apply, regulate, update
from loopmark.simulation.attacks import STEER, TWIN, forge
from loopmark.simulation.closed_loop import ControlledPlant, SimulatedLoop
from loopmark.simulation.normals import refill
from loopmark.watermark.shape import colour

CLOSING = 1 / 200  # in a sample
OVERFLOW = 1e100  # a run stops here, well before its numbers do


@inline
def respond(loop: SimulatedLoop, body: ControlledPlant, t: int) -> bool:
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
def twinned(loop: SimulatedLoop) -> bool:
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
    """The noise and the quiet watermark of the next `count` samples."""
    q, rank, root, normals = loop.inputs, loop.rank, loop.watermark_root, loop.watermark_noise.values
    refill(loop.noise, count * loop.draws)
    refill(loop.attack_noise, count * loop.forger.draws)
    refill(loop.watermark_noise, count * rank)
    for j in range(q):
        for t in range(count):
            block.e[t * q + j] = dot(root + j * rank, normals + t * rank, rank)
    for t in range(count if loop.shaper.order else 0):
        colour(loop.shaper, block.e + t * q)
    fill(block.levels, 1.0, count)


@merged
def decide(loop: SimulatedLoop, block: Block, t: int) -> None:
    """The built-in controller's command for sample t."""
    real = loop.real.controller
    if loop.scheduled:
        copy(real.reference, loop.schedule + t * loop.inputs, loop.inputs)
    regulate(real)
    if twinned(loop):
        if loop.sample == loop.forger.start:
            _fork(loop)
        copy(loop.twin.controller.reference, real.reference, loop.inputs)
        regulate(loop.twin.controller)


@merged
def act(loop: SimulatedLoop, block: Block, t: int) -> None:
    """Watermark the command, and work out what the plant, and the twin, do under it."""
    e = block.e + t * loop.inputs
    for j in range(loop.inputs if block.levels[t] != loop.level else 0):  # a sample may be acted on twice
        e[j] *= loop.level
    block.levels[t] = loop.level
    apply(loop.real.controller, e, loop.real.u, False)
    copy(block.u + t * loop.inputs, loop.real.u, loop.inputs)
    loop.stopped |= not respond(loop, loop.real, t)
    if twinned(loop):
        apply(loop.twin.controller, loop.nothing, loop.twin.u, False)
        respond(loop, loop.twin, t)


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


@inline
def end_sample(loop: SimulatedLoop, block: Block, t: int) -> None:
    """Show the sample to recovery and to a forger who watches the detector, and move the plants on."""
    if loop.guard:
        call_kernel(loop.guard, loop.guard_state, block, loop, t)
    if loop.creep:
        call_kernel(loop.creep, loop.creep_state, block, loop.forger, t)
    for k in range(2 * loop.loads):
        no_unroll()
        loop.load_ranges[k] += CLOSING * (loop.load_aims[k] - loop.load_ranges[k])
    _move_on(loop, loop.real)
    if twinned(loop):
        _move_on(loop, loop.twin)
    loop.sample += 1


@merged
def advance(loop: SimulatedLoop, block: Block, t: int) -> None:
    if not loop.recovers:  # recovery updates the observer itself
        update(loop.real.controller, block.y + t * loop.outputs)
    if twinned(loop):
        update(loop.twin.controller, loop.twin.next + loop.states)
    end_sample(loop, block, t)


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
