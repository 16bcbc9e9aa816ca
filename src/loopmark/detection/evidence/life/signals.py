"""One sensor's recent past, and the filters that run over it eight samples at a time."""

import math

import numpy as np
from scipy.linalg import toeplitz

from loopmark.arrays import Array
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.residuals.block import STRIDE, Block, level_at
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.residuals.outliers import WILD
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, load, magnitude, padded, splat, store, total
from loopmark.native.struct import Floats, Struct

ROUND = LANES  # samples whose bets are settled together
# Missing readings in a row that are predicted through. With none, losing a fifth doubles a replay's delay.
LONGEST_BRIDGE = 8
HUGE_READING = 1e30  # a reading beyond this counts as missing, in single precision too
_ROOM = 16 * ROUND  # samples that fit before the history is slid back

# The rows of the history. RESIDUAL and EFFECT contain the commands, and enter no bet. The last two are 1
# unless there is a boost. A guess times DAMPING then has the same noise at any level, and WATERMARK is scaled
# to match. WORTH is how many quiet samples this one counts for.
READING, WATERMARK, RESIDUAL, EFFECT, SATURATED, RAMP, DAMPING, WORTH, ROWS = range(9)


class Whitener(Struct):
    """The filter that `Guess` describes."""

    poles: Floats
    mix: Floats
    scale: float
    lags: Floats
    last: float = 0.0  # reading
    gap: int = LONGEST_BRIDGE + 1  # missing readings in a row


def start_whitener(guess: Guess, scale: float) -> Whitener:
    return Whitener(poles=guess.poles, mix=guess.mix, scale=scale, lags=np.zeros(LANES))


class Signals(Struct):
    sensor: int
    whitener: Whitener
    lifted: Floats  # the same filter for a whole round, by columns: [lags; d] to what is expected, d to lags⁺
    readings: Floats  # the one before this round, then the round's
    missing: int = 0  # readings in this round
    clipped: int = 0  # a mask of those at the end of the sensor's range, which is the reading's own doing
    absent: int = 0  # and of the others
    axis: Floats
    made_for: float  # the level that the guess is made for
    own_noise: float  # see `Guess`
    level: float = 0.0  # the last sample's, or 0 without a boost
    damping: float = 1.0  # at that level
    worth: float = 1.0
    row: int  # of its residual in a block
    pitch: int  # rows from there to each actuator's share of it
    actuators: int
    limited: int  # whether any input that it hears has a limit
    low: Floats
    high: Floats
    importance: Floats  # each input's share of the watermark that it hears
    depth: int
    stride: int
    cursor: int  # where the round that is being filled begins
    history: Floats


def start_signals(bank: FilterBank, sensor: int, guess: Guess, made_for: float) -> Signals:
    plant, channel = bank.plant, bank.channel_of(sensor)
    sensors = bank.channels[channel].sensors
    depth = padded(max(len(guess.weights), guess.horizon + 1))
    importance = (guess.axis @ bank.whitener()) ** 2 * np.diag(bank.watermark.drive)
    return Signals(
        sensor=sensor,
        whitener=start_whitener(guess, guess.scale),
        lifted=_lifted(guess),
        readings=np.zeros(1 + ROUND),
        axis=guess.axis,
        made_for=made_for,
        own_noise=guess.own_noise,
        row=bank.sensor_row(sensor),
        pitch=len(sensors),
        actuators=len(bank.actuators[channel]),
        limited=bool(np.isfinite([plant.input_min, plant.input_max])[:, importance > 0].any()),
        low=plant.input_min,
        high=plant.input_max,
        importance=importance / importance.sum(),
        depth=depth,
        stride=depth + _ROOM + ROUND,
        cursor=depth,
        history=np.outer(np.arange(ROWS) >= DAMPING, np.ones(depth + _ROOM + ROUND)),
    )


def _lifted(guess: Guess) -> Array:
    powers = guess.poles ** np.arange(ROUND + 1)[:, None]
    from_changes = toeplitz(np.zeros(ROUND), np.append(0.0, powers[: ROUND - 1] @ guess.mix))
    return np.vstack([(powers[:ROUND] * guess.mix).T, from_changes, powers[::-1]])


@inline
def row_of(s: Signals, row: int) -> Floats:
    return s.history + row * s.stride + s.cursor


@inline
def take_samples(s: Signals, block: Block, first: int, count: int, phase: int) -> None:
    """Add samples of the block to the round, which has `phase` of them. Vectors may overhang."""
    y, readings, pitch = block.y + first * block.outputs + s.sensor, s.readings + 1 + phase, block.outputs
    for t in range(count):
        no_unroll()
        readings[t] = y[t * pitch]
    for t in range(count if block.faults else 0):
        no_unroll()
        s.clipped |= (block.clipped[first + t] >> s.sensor & 1) << phase + t
    rows, watermark, effect = block.rows + first, splat(0.0), splat(0.0)
    for j in range(block.rank):
        no_unroll()
        watermark = watermark + splat(s.axis[j]) * load(rows + (block.watermark_row + j) * STRIDE)
    for j in range(1, s.actuators + 1):
        no_unroll()
        effect = effect - load(rows + (s.row + j * s.pitch) * STRIDE)
    store(row_of(s, WATERMARK) + phase, watermark)
    for t in range(count if block.boost > 1.0 else 0):
        no_unroll()
        scale_sample(s, level_at(block, first + t), phase + t)
    store(row_of(s, RESIDUAL) + phase, load(rows + s.row * STRIDE))
    store(row_of(s, EFFECT) + phase, effect)
    for t in range(count if s.limited else 0):
        u, saturated = block.u + (first + t) * block.inputs, 0.0
        for j in range(block.inputs):
            no_unroll()
            saturated += s.importance[j] * (u[j] <= s.low[j] or u[j] >= s.high[j])
        row_of(s, SATURATED)[phase + t] = saturated


@inline
def scale_sample(s: Signals, level: float, t: int) -> None:
    if level != s.level:
        steady, echoed = 1.0 - s.own_noise, s.own_noise / (s.made_for * s.made_for)
        noise = steady + echoed * level * level
        s.level, s.damping, s.worth = level, 1.0 / math.sqrt(noise), level * level * (steady + echoed) / noise
    row_of(s, WATERMARK)[t] *= level * s.damping / s.made_for
    row_of(s, DAMPING)[t], row_of(s, WORTH)[t] = s.damping, s.worth


@inline
def whiten_round(s: Signals) -> None:
    """Fill the round's x, which is a function of this sensor's readings and of nothing else."""
    w, readings, x, columns = s.whitener, s.readings, row_of(s, READING), s.lifted
    readings[0] = w.last
    changes = splat(w.scale) * (load(readings + 1) - load(readings))
    if w.gap or not total(magnitude(changes)) <= WILD:
        for t in range(ROUND):
            no_unroll()
            x[t] = whiten_reading(w, readings[1 + t])
            s.missing += w.gap > 0
            s.absent |= (w.gap > 0) << t & ~s.clipped
        return
    store(x, changes)
    carried, expected, lags = splat(0.0), splat(0.0), load(columns + 2 * ROUND * LANES) * load(w.lags)
    for k in range(ROUND):
        carried = carried + splat(w.lags[k]) * load(columns + k * LANES)
        expected = expected + splat(x[k]) * load(columns + (ROUND + k) * LANES)
        lags = lags + splat(x[k]) * load(columns + (2 * ROUND + 1 + k) * LANES)
    store(x, changes - (carried + expected))
    store(w.lags, lags)
    w.last = readings[ROUND]


@helper
def whiten_reading(w: Whitener, reading: float) -> float:
    """The same for one reading, which may be missing or wild."""
    seldom()
    expected, x = total(load(w.mix) * load(w.lags)), 0.0
    if abs(reading) < HUGE_READING:
        change = min(max(w.scale * (reading - w.last), -WILD), WILD) if w.gap <= LONGEST_BRIDGE else 0.0
        x, w.last, w.gap = change - expected, reading, 0
    else:
        change = min(max(expected, -WILD), WILD) if w.gap < LONGEST_BRIDGE else 0.0
        w.last, w.gap = w.last + change / w.scale, min(w.gap + 1, LONGEST_BRIDGE + 1)
    store(w.lags, load(w.poles) * load(w.lags) + splat(change))
    return x


@inline
def next_round(s: Signals) -> None:
    s.cursor, s.missing, s.clipped, s.absent = s.cursor + ROUND, 0, 0, 0
    if s.cursor == s.depth + _ROOM:
        for row in range(ROWS if s.level else DAMPING):
            copy(s.history + row * s.stride, s.history + row * s.stride + _ROOM, s.depth)
        s.cursor = s.depth
