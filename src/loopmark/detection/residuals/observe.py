"""From a block's samples to its residuals."""

import math

from loopmark.detection.residuals.block import STRIDE, Block, every_sensor, level_at
from loopmark.detection.residuals.lifted import lifted_step
from loopmark.detection.residuals.locating import careful_step, forget, output_doubt
from loopmark.detection.residuals.outliers import ABSURD, GROSS, MISSING, WILD, classify
from loopmark.detection.residuals.predictor import commit, commit_lifted, prediction, steady_step
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, dot, largest, load, magnitude, spaced, splat, store, total
from loopmark.native.struct import Floats
from loopmark.watermark.shape import whiten


@helper
def observe(block: Block, count: int) -> None:
    """Turn the block's first `count` samples into residuals."""
    q, boosted = block.inputs, block.rank != 0 and block.boost > 1.0
    for row in range(count if boosted else 0):
        for j in range(row * q, (row + 1) * q):
            no_unroll()
            block.innovations[j] = block.e[j] / block.levels[row] if block.e[j] else 0.0
    quiet = block.innovations if boosted else block.e
    for row in range(count if block.rank and block.shaper.order else 0):
        whiten(block.shaper, quiet + row * q, block.innovations + row * q)
    block.faults = t = 0
    while t < count:
        if t % LANES == 0 and t + LANES <= count and _observe_eight(block, t):
            t += LANES
        else:
            _observe_one(block, t)
            t += 1
    for row in range(count if boosted else 0):
        _scale_watermark(block, row)


@inline
def _scale_watermark(block: Block, t: int) -> None:
    rows, loudness = block.rows + block.watermark_row * STRIDE + t, level_at(block, t) / block.boost
    for j in range(block.rank + 1):
        no_unroll()
        rows[(block.rank + 1 + j) * STRIDE] = loudness * rows[j * STRIDE]


@inline
def _innovation(block: Block, t: int) -> Floats:
    return (block.innovations if block.shaper.order or block.boost > 1.0 else block.e) + t * block.inputs


@inline
def _observe_eight(block: Block, t: int) -> bool:
    """The same as eight calls of `_observe_one`, or False and no change if any would need care."""
    m, q, rank, staged, filters = block.outputs, block.inputs, block.rank, block.staged, block.filters
    plain = not block.wary and not block.manuals and not block.was_manual
    for c in range(block.channels):
        plain &= filters[c].settled != 0
    if not plain:
        return False
    size = splat(0.0)
    for j in range(q):
        u = spaced(block.u + t * q + j, q) - splat(block.input_offset[j])
        store(staged + j * LANES, u)
        size = size + magnitude(u) * splat(WILD / block.input_limit[j])
    for i in range(m):
        y = spaced(block.y + t * m + i, m) - splat(block.output_offset[i])
        store(staged + (q + i) * LANES, y)
    rows, marked = block.rows + t, splat(0.0 if rank else 1.0)
    for j in range(rank):
        z = splat(0.0)
        for k in range(q):
            z = z + splat(block.whitener[j * q + k]) * spaced(_innovation(block, t) + k, q)
        store(rows + (block.watermark_row + j) * STRIDE, z)
        marked = marked + magnitude(z)
    joint = filters[0].lifted[0]
    lifted_step(joint, filters[0].x, staged)
    for v in range(joint.state_vectors, joint.vectors):
        size = size + magnitude(load(joint.result + v * LANES))
    if not total(size + marked) <= WILD or not largest(splat(0.0) - marked) < 0.0:
        return False
    for c in range(block.channels):
        commit_lifted(filters[c], staged, rows, STRIDE, c == 0)
    store(rows + (block.watermark_row + rank) * STRIDE, splat(1.0))
    for j in range(q):
        block.u_now[j] = staged[j * LANES + LANES - 1]
    telling, missing, absurd, blind = block.telling + t, block.missing + t, block.absurd + t, block.blind + t
    for k in range(LANES):
        telling[k] = 1
    for k in range(LANES):
        missing[k] = absurd[k] = blind[k] = block.unmarked[t + k] = block.vague[t + k] = 0
    return True


@inline
def _observe_one(block: Block, t: int) -> None:
    m, q, y, u, rows, filters = (
        block.outputs,
        block.inputs,
        block.y_now,
        block.u_now,
        block.rows + t,
        block.filters,
    )
    unknown = absurd = missing = unused = vague = 0
    for j in range(q):
        value = block.u[t * q + j] - block.input_offset[j]
        if abs(value) <= block.input_limit[j]:
            u[j] = value
        else:  # the last good value stands in, with a wide uncertainty
            unknown |= 1 << j
            absurd |= 0 if math.isnan(value) else every_sensor(block)
    for i in range(m):
        y[i] = block.y[t * m + i] - block.output_offset[i]
    for c in range(block.channels):
        f = filters[c]
        plain = f.settled and not unknown and not (unused >> f.sensors[0] & 1 if c else block.wary)
        if plain:
            steady_step(f, y, u)
        if c == 0:
            plain = plain and dot(f.next_x + f.states, f.next_x + f.states, m) <= WILD * WILD
            if not plain:
                missing, wild = _classify_sensors(block, t, unknown)
                unused, absurd = missing | wild, absurd | wild
        telling = plain or careful_step(f, y, u, unused, unknown)
        if c == 0:
            block.telling[t] = telling
        if not telling and (c or block.channels == 1):
            vague |= 1 << f.sensors[0] if c else every_sensor(block)
        commit(f, rows, STRIDE)
    block.unmarked[t], block.vague[t] = 0, every_sensor(block) if unknown else vague | unused
    if block.rank and _whiten_watermark(block, t):
        absurd = every_sensor(block)
    known = not block.rank or block.unmarked[t] or rows[(block.watermark_row + block.rank) * STRIDE] != 0.0
    blind = unknown != 0 or not known
    manual = block.manuals and block.manual[t]
    if manual or block.was_manual:
        _withhold(block, t)
    if manual:
        block.unmarked[t], absurd = 1, 0
    block.was_manual = manual
    block.missing[t], block.absurd[t], block.blind[t] = missing, absurd, blind
    block.faults += (missing | absurd | blind | block.unmarked[t]) != 0


@helper
def _withhold(block: Block, t: int) -> None:
    """In manual the predictors follow the loop, and the tests see nothing.

    An interlock may set the mode by this very reading, and the residuals that were left would be lopsided.
    So the mode of the sample before decides, unless this one is gross.
    """
    rows, withheld = block.rows + t, block.was_manual != 0
    for i in range(block.outputs):
        withheld |= abs(rows[i * STRIDE]) > GROSS
    for row in range(block.watermark_row if withheld else 0):
        rows[row * STRIDE] = 0.0
    block.telling[t], block.vague[t] = block.telling[t] and not withheld, every_sensor(block)


@helper
def _classify_sensors(block: Block, t: int, unknown: int) -> tuple[int, int]:
    joint = block.filters[0]
    missing = absurd = block.wary = 0
    for i in range(block.outputs):
        spread = math.sqrt(block.spread[i] ** 2 + output_doubt(joint, i, unknown))
        residual = block.y_now[i] - prediction(joint, i, block.u_now)
        status = classify(block.y[t * block.outputs + i], residual, spread, block.streak + i)
        missing |= (status == MISSING) << i
        absurd |= (status == ABSURD) << i
        block.wary |= block.streak[i] > 0
    # A wild value that persists means that the state is not where it was thought to be.
    for c in range(block.channels):
        f = block.filters[c]
        for k in range(f.outputs):
            if block.streak[f.sensors[k]] and not (missing | absurd) >> f.sensors[k] & 1:
                forget(f)
    return missing, absurd


@inline
def _whiten_watermark(block: Block, t: int) -> bool:
    """Fill the watermark's rows, with zeros where it is off or not known. Returns whether it is absurd."""
    rank, q = block.rank, block.inputs
    rows = block.rows + block.watermark_row * STRIDE + t
    energy = 0.0
    for j in range(rank):
        rows[j * STRIDE] = dot(block.whitener + j * q, _innovation(block, t), q)
        energy += rows[j * STRIDE] ** 2
    rows[rank * STRIDE], block.unmarked[t] = energy > 0.0, energy == 0.0
    if energy <= WILD * WILD:
        return False
    for j in range(rank + 1):
        rows[j * STRIDE] = 0.0
    for j in range(q):  # noqa: SIM110 - kernels cannot run generators
        if math.isnan(_innovation(block, t)[j]):
            return False
    return True
