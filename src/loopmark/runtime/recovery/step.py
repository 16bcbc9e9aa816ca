"""Recovery's share of a step, which follows the tests and takes the place of the observer's update.

Whenever an estimate or a reading gives way to another, the gap between the two is kept and run down to 0
in a straight line. So no switch puts a step in the command.
"""

import math

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.locating import output_doubt
from loopmark.detection.residuals.outliers import WILD
from loopmark.detection.residuals.predictor import prediction
from loopmark.model.angles import MOST_TURNS, nearest
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.simd import dot
from loopmark.native.struct import Floats, Struct
from loopmark.runtime.checker import Checker
from loopmark.runtime.controller import Controller, update
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.recovery.governor import Governor, start_governor, steer
from loopmark.runtime.recovery.history import (
    History,
    adopt_rerun,
    catch_up,
    change_sensor,
    sample_row,
    start_history,
    take_sample,
)
from loopmark.runtime.recovery.trust import ANOMALY_CAUSE, Trust, clean_until, judge_sensors, start_trust

# Standard deviations from the estimate beyond which a reading tells against its sensor. At 3, noise alone
# would often break the quiet spell that a sensor needs to come back.
DISAGREES = 4.0
SMOOTHING = 1 / 8  # a reading's gap to the estimate is a running mean, so that one wild value does not last


class Recoverer(Struct):
    trust: Trust
    history: History
    governor: Governor
    transfer: int
    scale: Floats
    floor: Floats  # of each output's variance
    distrusted: int = 0  # the sensors that are out, or on their way back
    left: int = 0  # samples until the gaps are 0
    coasting: int = 0  # until the first roll-back, what the other sensors say goes into the gap as well
    state_gap: Floats
    reading_gap: Floats
    residuals: Floats
    returning: Floats  # for each sensor, the samples until its reading has its whole weight again
    x: Floats  # the estimate for the coming sample, with its gap
    expected: Floats  # and the outputs that go with it
    uncertainty: Floats
    angles: int  # whether any output is one
    turns: Floats
    slipped: Floats  # the whole turns that each angle's count lost while its sensor was out
    shown: Floats
    command: Floats


def start_recoverer(design: CompiledDesign, monitor: Monitor) -> Recoverer:
    fallback, recovery, (n, m) = design.fallback, design.model.recovery, design.L.shape
    assert recovery
    return Recoverer(
        trust=start_trust(fallback, monitor),
        history=start_history(design),
        governor=start_governor(fallback),
        transfer=recovery.transfer,
        scale=fallback.scale,
        floor=fallback.floor,
        state_gap=np.zeros(n),
        reading_gap=np.zeros(m),
        residuals=np.zeros(m),
        returning=np.zeros(m),
        x=np.zeros(n),
        expected=design.plant.output_offset,
        uncertainty=np.sqrt(fallback.floor),
        angles=bool(design.plant.wraps),
        turns=design.plant.turns,
        slipped=np.zeros(m),
        shown=np.zeros(m),
        command=np.zeros(len(design.inputs)),
    )


@kernel
def recover(r: Recoverer, checker: Checker, c: Controller, _: int) -> None:
    """Take the sample that has just been checked, which is alone in the block."""
    t, h, block, m = r.trust, r.history, checker.block, c.outputs
    now = checker.running[0].episodes.sample - 1
    row = sample_row(h, now)
    if r.angles:
        _restore_turns(r, block.y)
    for i in range(m):
        no_unroll()
        row[i] = block.y[i] - c.output_offset[i]
    for j in range(c.inputs):
        no_unroll()
        row[m + j] = block.u[j] - c.input_offset[j]
    judge_sensors(t, checker, _disagreeing(r, row) if t.out and t.on >> ANOMALY_CAUSE & 1 else 0, now)
    checker.rule.waiting = t.suspects & t.provable
    if t.out != h.out:
        _switch_sensors(r, checker, c, now)
    for i in range(m):
        no_unroll()
        r.shown[i] = trusted_value(r, i, block.y[i])
        residual = block.y[i] - r.expected[i]
        if abs(residual) <= WILD * h.live.spread[i]:
            r.residuals[i] += SMOOTHING * (residual - r.residuals[i])
    update(c, r.shown)
    f, n, width = h.live.filter, c.states, c.states + c.inputs + m
    for k in range(n if r.coasting else 0):
        r.x[k] = f.x[k] + r.state_gap[k]
    for k in range(n if r.coasting else 0):
        model = f.model + (m + k) * width
        r.state_gap[k] = dot(model, r.x, n) + dot(model + n, row + m, c.inputs)
    take_sample(h, now)
    for k in range(n if r.coasting else 0):
        r.state_gap[k] -= f.x[k]
    recovering = r.distrusted or r.left
    if recovering:
        _move_on(r, now)
    _publish(r, c, row + m, recovering != 0)
    if r.governor.inputs and (t.lost or c.share):
        _take_over(r, c, checker, row + m)


@inline
def trusted_value(r: Recoverer, i: int, reading: float) -> float:
    if not r.distrusted >> i & 1:
        return reading
    weight, value = 1.0 - r.returning[i] / r.transfer, r.expected[i] + r.reading_gap[i]
    return value + weight * (reading - r.expected[i]) if weight > 0.0 and abs(reading) < math.inf else value


@helper
def _restore_turns(r: Recoverer, y: Floats) -> None:
    """A forged angle counts the wrong turns, so a sensor comes back on the turn where the estimate is."""
    seldom()
    for i in range(r.history.outputs):
        if r.history.out >> i & 1 and abs(y[i] - r.expected[i]) < MOST_TURNS * r.turns[i]:
            r.slipped[i] = nearest(0.0, r.turns[i], r.expected[i] - y[i])
        y[i] += r.slipped[i]


@helper
def _disagreeing(r: Recoverer, row: Floats) -> int:
    f, found = r.history.live.filter, 0
    for i in range(f.outputs):
        residual = row[i] - prediction(f, i, row + f.outputs)
        found |= (residual * residual > DISAGREES**2 * output_doubt(f, i, 0)) << i
    return found & r.trust.out


@helper
def _switch_sensors(r: Recoverer, checker: Checker, c: Controller, now: int) -> None:
    t, h = r.trust, r.history
    for k in range(c.states if c.told and not (r.distrusted or r.left) else 0):
        r.state_gap[k] = r.scale[k] * c.vector[k] - h.live.filter.x[k]
    for i in range(c.outputs):
        if not (t.out ^ h.out) >> i & 1:
            continue
        since = clean_until(t, checker, i, now)
        if t.out >> i & 1:
            r.reading_gap[i] += (1.0 - r.returning[i] / r.transfer) * r.residuals[i]
            r.returning[i], r.coasting = r.transfer, 1
        elif not t.suspects >> i & 1:
            since = max(t.verified[i], t.accused[i] + 1)
        change_sensor(h, i, max(since, h.earliest), now)
    r.distrusted, r.left = r.distrusted | t.out, r.transfer


@helper
def _move_on(r: Recoverer, now: int) -> None:
    h, n = r.history, r.history.live.filter.states
    if h.pending and catch_up(h, now):
        for k in range(n):
            r.state_gap[k] += h.live.filter.x[k] - h.rerun.filter.x[k]
        adopt_rerun(h)
        r.left, r.coasting = r.transfer, 0
    r.left = r.transfer if r.coasting else r.left
    kept = 1.0 - 1.0 / max(r.left, 1)
    r.left, r.distrusted = max(r.left - 1, 0), 0
    for k in range(n):
        r.state_gap[k] *= kept
    for i in range(h.outputs):
        r.reading_gap[i] *= kept
        if not (h.out | h.pending) >> i & 1:
            r.returning[i] = max(r.returning[i] - 1.0, 0.0)
        r.distrusted |= (r.returning[i] > 0.0 or r.reading_gap[i] != 0.0) << i


@inline
def _publish(r: Recoverer, c: Controller, u: Floats, recovering: bool) -> None:
    f, n = r.history.live.filter, c.states
    for k in range(n):
        no_unroll()
        r.x[k] = f.x[k] + r.state_gap[k]
        if recovering and c.told:
            c.vector[k] = r.x[k] / r.scale[k]
    for i in range(c.outputs):
        model = f.model + i * (n + c.inputs + c.outputs)
        r.expected[i] = c.output_offset[i] + dot(model, r.x, n) + dot(model + n, u, c.inputs)
        variance = r.floor[i]
        for k in range(f.rank):
            variance += dot(model, f.excess + k * f.height, n) ** 2
        r.uncertainty[i] = math.sqrt(variance)


@helper
def _take_over(r: Recoverer, c: Controller, checker: Checker, u: Floats) -> None:
    """The override's share of the command rises and falls over one transfer. Manual resets it."""
    block = checker.block
    if block.manuals:
        c.share = 0.0
    for j in range(c.inputs):
        r.command[j] = u[j] - block.e[j]
    steer(r.governor, c, r.x, r.expected, r.uncertainty, r.command, c.share == 0.0)
    steps = round(c.share * r.transfer) + (1 if r.trust.lost else -1)
    c.steered, c.share = r.governor.inputs, min(max(steps, 0), r.transfer) / r.transfer
