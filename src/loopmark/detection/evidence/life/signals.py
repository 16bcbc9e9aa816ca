"""One sensor's recent past, and the filters that run over it eight samples at a time."""

from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from loopmark.arrays import Array
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.residuals.block import STRIDE, Block
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.detection.residuals.outliers import WILD
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, correlate, load, magnitude, padded, splat, store, total
from loopmark.native.struct import Floats, Struct

ROUND = LANES  # samples whose bets are settled together
BRIDGED = 8  # missing readings in a row that are predicted through; after more, the filter starts again
HUGE = 1e30  # a reading beyond this counts as missing, in single precision too
_ROOM = 16 * ROUND  # samples that fit before the history is slid back

# The rows of the history. Only the first two enter a bet: the next two contain the commands.
READING, WATERMARK, RESIDUAL, EFFECT, PINNED, RAMP, ROWS = range(7)


class Signals(Struct):
    sensor: int
    poles: Floats
    mix: Floats
    scale: float
    lifted: Floats  # the same filter for a whole tile, by columns: [lags; d] to what is expected, d to lags⁺
    lags: Floats  # the whitening filter's state
    readings: Floats  # the one before this tile, then the tile's
    gap: int = BRIDGED + 1  # missing readings in a row
    missing: int = 0  # in this tile
    clipped: int = 0  # a mask of those at the end of the sensor's range, which is the reading's own doing
    absent: int = 0  # and of the others
    axis: Floats
    row: int  # of its residual in a block
    pitch: int  # rows from there to each actuator's share of it
    actuators: int
    limited: int  # whether any input that it hears has a limit
    low: Floats
    high: Floats
    importance: Floats  # each input's share of the watermark that it hears
    depth: int
    stride: int
    cursor: int  # where the tile that is being filled begins
    history: Floats


def start_signals(bank: FilterBank, sensor: int, guess: Guess) -> Signals:
    plant, channel = bank.plant, bank.channel_of(sensor)
    sensors = bank.channels[channel].sensors
    depth = padded(max(len(guess.weights), guess.horizon + 1))
    importance = (guess.axis @ bank.whitener()) ** 2 * np.diag(bank.watermark.drive)
    return Signals(
        sensor=sensor,
        poles=guess.poles,
        mix=guess.mix,
        scale=guess.scale,
        lifted=_lifted(guess),
        lags=np.zeros(LANES),
        readings=np.zeros(1 + ROUND),
        axis=guess.axis,
        row=bank.row(channel) + sensors.index(sensor),
        pitch=len(sensors),
        actuators=len(bank.actuators[channel]),
        limited=bool(np.isfinite([plant.input_min, plant.input_max])[:, importance > 0].any()),
        low=plant.input_min,
        high=plant.input_max,
        importance=importance / importance.sum(),
        depth=depth,
        stride=depth + _ROOM + ROUND,
        cursor=depth,
        history=np.zeros((ROWS, depth + _ROOM + ROUND)),
    )


def _lifted(guess: Guess) -> Array:
    powers = guess.poles ** np.arange(ROUND + 1)[:, None]
    from_changes = toeplitz(np.zeros(ROUND), np.append(0.0, powers[: ROUND - 1] @ guess.mix))
    return np.vstack([(powers[:ROUND] * guess.mix).T, from_changes, powers[::-1]])


@inline
def tile_of(s: Signals, row: int) -> Floats:
    return s.history + row * s.stride + s.cursor


@inline
def take(s: Signals, block: Block, first: int, count: int, phase: int) -> None:
    """Add samples of the block to the tile, which has `phase` of them. Vectors may overhang."""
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
    store(tile_of(s, WATERMARK) + phase, watermark)
    store(tile_of(s, RESIDUAL) + phase, load(rows + s.row * STRIDE))
    store(tile_of(s, EFFECT) + phase, effect)
    for t in range(count if s.limited else 0):
        u, pinned = block.u + (first + t) * block.inputs, 0.0
        for j in range(block.inputs):
            no_unroll()
            pinned += s.importance[j] * (u[j] <= s.low[j] or u[j] >= s.high[j])
        tile_of(s, PINNED)[phase + t] = pinned


@inline
def whiten(s: Signals) -> None:
    """Fill the tile's x, which is a function of this sensor's readings and of nothing else."""
    readings, x, columns = s.readings, tile_of(s, READING), s.lifted
    changes = splat(s.scale) * (load(readings + 1) - load(readings))
    if s.gap or not total(magnitude(changes)) <= WILD:
        _whiten_carefully(s, x)
        return
    store(x, changes)
    carried, expected, lags = splat(0.0), splat(0.0), load(columns + 2 * ROUND * LANES) * load(s.lags)
    for k in range(ROUND):
        carried = carried + splat(s.lags[k]) * load(columns + k * LANES)
        expected = expected + splat(x[k]) * load(columns + (ROUND + k) * LANES)
        lags = lags + splat(x[k]) * load(columns + (2 * ROUND + 1 + k) * LANES)
    store(x, changes - (carried + expected))
    store(s.lags, lags)
    readings[0] = readings[ROUND]


@helper
def _whiten_carefully(s: Signals, x: Floats) -> None:
    """The same sample by sample, for readings that may be missing or wild."""
    seldom()
    lags, last = load(s.lags), s.readings[0]
    for t in range(ROUND):
        reading, expected = s.readings[1 + t], total(load(s.mix) * lags)
        if abs(reading) < HUGE:
            change = min(max(s.scale * (reading - last), -WILD), WILD) if s.gap <= BRIDGED else 0.0
            x[t], last, s.gap = change - expected, reading, 0
        else:
            change = min(max(expected, -WILD), WILD) if s.gap < BRIDGED else 0.0
            x[t], last, s.gap = 0.0, last + change / s.scale, min(s.gap + 1, BRIDGED + 1)
            s.missing, s.absent = s.missing + 1, s.absent | 1 << t & ~s.clipped
        lags = load(s.poles) * lags + splat(change)
    store(s.lags, lags)
    s.readings[0] = last


@inline
def next_tile(s: Signals) -> None:
    s.cursor, s.missing, s.clipped, s.absent = s.cursor + ROUND, 0, 0, 0
    if s.cursor == s.depth + _ROOM:
        for row in range(ROWS):
            copy(s.history + row * s.stride, s.history + row * s.stride + _ROOM, s.depth)
        s.cursor = s.depth


@inline
def convolve_twice(first: Floats, second: Floats, series: Floats, taps: int) -> tuple[Any, Any]:
    """Σ_k weights[k] · series[k + t] for the tile's eight t, with two sets of weights."""
    a = b = splat(0.0)
    for k in range(0, taps, LANES):
        no_unroll()
        a, b = a + correlate(first + k, series + k), b + correlate(second + k, series + k)
    return a, b
