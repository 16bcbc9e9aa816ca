"""Following the loads sample by sample, and blaming sensors while one is out of its range."""

import math

from loopmark.detection.residuals.block import Block, Scores
from loopmark.detection.residuals.locating import careful_step, forget
from loopmark.detection.residuals.predictor import Filter, steady_step
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline, kernel
from loopmark.native.simd import copy
from loopmark.native.struct import Floats, Ints, Struct

STEADY_NAMING = 20  # samples for which a naming must last to replace another
CAUSE_FIGURES = 4  # the index of the worst estimate, its value, and its range


class Balance(Struct):
    """Masks of estimates and of sensors have a bit for each."""

    scratch = ("y", "u")

    filter: Filter
    count: int  # of estimates, which are the filter's last states
    readout: Floats  # the factor on each of those
    pace: Floats  # 1 / memory
    pace_after_gap: Floats
    awaited: Ints  # the sensors that have given no reading since it last moved
    idle: int = 0  # the estimates that did not move in the last sample
    values: Floats  # for each estimate: itself, and what each input has put in it
    effects: Floats  # the sum of the sizes of those. A gain error adds its share of that to the estimate
    peaks: Floats  # the most that each of those has been
    low: Floats  # the ranges, which `accept` may have widened
    high: Floats
    usual_margin: Floats
    alarm_margin: Floats
    unknown: Floats  # the excess variance at which the filter's estimate is of no use
    tolerance: float
    readings: Floats  # [estimate, sensor]
    heard: Ints  # the sensors that count in each estimate
    moved: Ints  # and those that its load moves
    forgeable: int
    outside: int = 0  # estimates that passed their alarm margin, and are not yet back within the usual one
    blamed: int = 0  # sensors, while any estimate is outside
    candidates: int = 0  # the latest naming
    steady: int = 0  # and the samples for which it has lasted
    worst: int = 0  # the estimate that is furthest out
    y: Floats
    u: Floats


@kernel
def check_balance(b: Balance, block: Block, scores: Scores, count: int) -> None:
    for t in range(count):
        if block.manuals and block.manual[t]:  # the model need not hold, as in a shutdown
            _begin_anew(b)
            scores.score[t] = 0.0
        else:
            _estimate_loads(b, block, t)
            scores.score[t] = _judge_loads(b)
        note_blame(b, scores, t)


@kernel
def resume_balance(b: Balance, scores: Scores) -> None:
    """Judge what an earlier run has handed on."""
    _judge_loads(b)
    note_blame(b, scores, 0)


@inline
def note_blame(b: Balance, scores: Scores, t: int) -> None:
    scores.named[t] = b.blamed
    if b.blamed:
        cause, g = scores.causes + CAUSE_FIGURES * t, b.worst
        cause[0], cause[1], cause[2], cause[3] = g, b.values[g * b.filter.copies], b.low[g], b.high[g]


@helper
def _begin_anew(b: Balance) -> None:
    """A fault may be mended meanwhile, so no estimate stays out of its range."""
    forget(b.filter)
    b.outside = b.blamed = 0
    for g in range(b.count):
        b.values[g * b.filter.copies] = min(max(b.values[g * b.filter.copies], b.low[g]), b.high[g])


@inline
def _estimate_loads(b: Balance, block: Block, t: int) -> None:
    m, q = block.outputs, block.inputs
    unused, unknown = block.missing[t] | block.absurd[t], 0
    for j in range(q):
        no_unroll()
        value = block.u[t * q + j] - block.input_offset[j]
        if abs(value) <= block.input_limit[j]:
            b.u[j] = value
        else:
            unknown |= 1 << j
    for i in range(m):
        no_unroll()
        b.y[i] = block.y[t * m + i] - block.output_offset[i]
    smooth(b, unused, unknown)


@inline
def smooth(b: Balance, unused: int, unknown_inputs: int) -> None:
    """Take the sample in `y` and `u`. An estimate moves once each of its sensors has given a reading."""
    f, idle = b.filter, 0
    if f.settled and not unused and not unknown_inputs:
        steady_step(f, b.y, b.u)
    else:
        careful_step(f, b.y, b.u, unused, unknown_inputs)
    copy(f.x, f.next_x, f.copies * f.height)
    for g in range(b.count):
        state, doubt = f.states - b.count + g, 0.0
        for k in range(f.rank):
            no_unroll()
            doubt += (b.readout[g] * f.excess[k * f.height + state]) ** 2
        b.awaited[g] &= unused
        if doubt > b.unknown[g] or b.awaited[g]:
            idle |= 1 << g
            continue
        values, effect = b.values + g * f.copies, 0.0
        pace, b.awaited[g] = b.pace_after_gap[g] if b.idle >> g & 1 else b.pace[g], b.heard[g]
        for k in range(f.copies):
            no_unroll()
            values[k] += pace * (b.readout[g] * f.x[k * f.height + state] - values[k])
            effect += abs(values[k]) if k else 0.0
        # It falls slowly, since the readings, and so an error of the steady gain, lag behind the commands.
        b.effects[g] = max(effect, b.effects[g] + b.pace[g] / 2 * (effect - b.effects[g]))
        b.peaks[g] = max(b.peaks[g], effect)
    b.idle = idle


@inline
def _load_offset(b: Balance, g: int) -> float:
    return b.values[g * b.filter.copies] - (b.low[g] + b.high[g]) / 2


@inline
def _load_reach(b: Balance, g: int) -> float:
    return (b.high[g] - b.low[g]) / 2 + b.tolerance * b.effects[g]


@inline
def _judge_loads(b: Balance) -> float:
    score, worst, unusual = 0.0, 0, 0
    for g in range(b.count):
        distance, reach = abs(_load_offset(b, g)), _load_reach(b, g)
        unusual |= (distance > reach + b.usual_margin[g]) << g
        share = distance / (reach + b.alarm_margin[g])
        b.outside |= (share > 1.0) << g
        if share > score:
            score, worst = share, g
    b.outside, b.worst = b.outside & unusual, worst
    if b.outside:
        _blame(b, unusual, score)
    else:
        b.blamed = 0
    return score


@helper
def _blame(b: Balance, unusual: int, score: float) -> None:
    """Name the sensors of which each alone could be the cause, or else all that have a part in it."""
    found = involved = 0
    for i in range(b.filter.outputs):
        found |= _explains(b, i) << i
    for g in range(b.count):
        involved |= b.heard[g] | b.moved[g] if unusual >> g & 1 else 0
        # A load that is truly out of its range is as good a cause, if no other estimate is unusual.
        found |= b.moved[g] if unusual == 1 << g else 0
    found = found & b.forgeable or involved & b.forgeable or involved
    b.steady, b.candidates = (b.steady + 1) * (found == b.candidates and score > 1.0), found
    if not b.blamed or b.steady > STEADY_NAMING:
        b.blamed = found


@inline
def _explains(b: Balance, sensor: int) -> bool:
    """Whether taking some offset off this sensor would make every estimate usual."""
    least, most = -math.inf, math.inf
    for g in range(b.count):
        weight, offset = b.readings[g * b.filter.outputs + sensor], _load_offset(b, g)
        room = _load_reach(b, g) + b.usual_margin[g]
        if weight == 0.0 and b.heard[g] >> sensor & 1:  # on an integrator it takes a ramp, and not an offset
            continue
        if weight == 0.0:
            if abs(offset) > room:
                return False
            continue
        least, most = (
            max(least, offset / weight - room / abs(weight)),
            min(most, offset / weight + room / abs(weight)),
        )
    return least <= most


@kernel
def accept_loads(b: Balance) -> None:
    """Only an alarm's own cause is taken in. Otherwise a forger just inside the limit would gain by it."""
    f = b.filter
    for g in range(b.count if b.outside else 0):
        if abs(_load_offset(b, g)) > _load_reach(b, g) + b.usual_margin[g]:
            value = b.values[g * f.copies]
            quick = b.readout[g] * f.x[f.states - b.count + g] if f.settled else value
            if _load_offset(b, g) > 0.0:
                b.high[g] = max(value, quick)
            else:
                b.low[g] = min(value, quick)
    b.outside = b.blamed = 0
