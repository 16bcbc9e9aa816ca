"""A sensor that is too quiet: its reading is stuck, or its residual has collapsed.

Both are judged against the noise that the sensor has been showing, and at most the model's, so a
cautious noise model raises nothing. Neither counts while the reading's steps are as large as that noise.
"""

import math

import numpy as np

from loopmark.detection.residuals.block import STRIDE, Block, Scores
from loopmark.detection.residuals.filter_bank import FilterBank
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.struct import Struct

# The variance that counts as collapsed. The evidence grows below 0.4: a larger figure would also go off
# when a pump stops, and a smaller one misses the `scaling` attack (`figures.py attacks`).
COLLAPSED_VARIANCE = 0.2
NOISE_FRAME, NOISE_MEMORY = (
    32,
    32,
)  # the noise is measured in frames of samples, and follows the last so many frames
# A residual that is usually quieter than this is not white either, and has quiet spells of its own. It
# must then fall much further. Otherwise a cautious noise model raises `anomaly` 4% of the time.
WHITE_VARIANCE = 0.7
FINEST_STEP = (
    0.05  # of the noise: a step finer than this counts as this, so that a few repeats are not enough
)
# The least step grows by this at each change of reading. Otherwise a sensor that becomes coarser is called
# stuck 85% of the time, in place of 71%.
STEP_GROWTH = 1.02
UNSEEN_STEP = 1e30  # a step larger than this was never seen
COLLAPSE_BONUS, COLLAPSE_PRICE = -math.log(COLLAPSED_VARIANCE) / 2, (1 / COLLAPSED_VARIANCE - 1) / 2


class Stillness(Struct):
    sensor: int
    row: int
    spread: float  # of the residual, in the sensor's unit
    threshold: float
    patience: int  # samples for which a sensor that has never moved may be a coarse one at rest
    last: float = 2 * UNSEEN_STEP
    step: float = 2 * UNSEEN_STEP  # the least recent change of the reading
    stuck: float = 0.0  # the evidence of readings that repeat
    collapse: float = 0.0
    level: float = 0.0  # the residual's recent variance
    noise: float = 0.0  # the same as a spread in the sensor's unit, and at most the model's
    price: float = 0.0
    energy: float = 0.0  # of this frame
    filled: int = 0
    frames: int = 0


def start_stillness(bank: FilterBank, sensor: int, threshold: float, patience: int) -> Stillness:
    channel = bank.channel_of(sensor)
    place = bank.channels[channel].sensors.index(sensor)
    return Stillness(
        sensor=sensor,
        row=bank.row(channel) + place,
        spread=np.diag(bank.channels[channel].root)[place],
        threshold=threshold,
        patience=patience,
    )


@inline
def check_stillness(
    s: Stillness, block: Block, scores: Scores, count: int, release: float, ceiling: float
) -> None:
    """Raise the scores that the CUSUMs have given."""
    y, w, vague, pitch = block.y + s.sensor, block.rows + s.row * STRIDE, block.vague, block.outputs
    last, step, collapse, energy, filled = s.last, s.step, s.collapse, s.energy, s.filled
    sensor, quiet, noise, price, stuck = 1 << s.sensor, release * s.threshold, s.noise, s.price, s.stuck
    for t in range(count):
        no_unroll()
        if not vague[t] & sensor:
            change, square = abs(y[t * pitch] - last), w[t] * w[t]
            if change == 0.0:
                stuck += _repeat_evidence(s, step)
            else:
                step, last, stuck = (
                    min(STEP_GROWTH * step + FINEST_STEP * FINEST_STEP * noise, change),
                    y[t * pitch],
                    0.0,
                )
            collapse = max(collapse + COLLAPSE_BONUS - price * square, 0.0) if step < noise else 0.0
            energy, filled = energy + square, filled + 1
            if filled == NOISE_FRAME:
                _measure_noise(s, energy / NOISE_FRAME)
                energy, filled, noise, price = 0.0, 0, s.noise, s.price
        elif block.manuals and block.manual[t]:
            collapse = stuck = 0.0
        if max(collapse, stuck) > quiet:
            collapse, stuck = min(collapse, ceiling * s.threshold), min(stuck, ceiling * s.threshold)
            _raise_score(scores, t, max(collapse, stuck) / s.threshold, sensor, release)
    s.last, s.step, s.collapse, s.energy, s.filled, s.stuck = last, step, collapse, energy, filled, stuck


@inline
def _repeat_evidence(s: Stillness, step: float) -> float:
    """Noise puts a reading in the same step again less often than once in noise / step times."""
    if step < s.noise:
        return math.log(s.noise / max(step, FINEST_STEP * s.noise))
    return s.threshold / s.patience if step > UNSEEN_STEP else 0.0


@helper
def _measure_noise(s: Stillness, variance: float) -> None:
    s.frames = min(s.frames + 1, NOISE_MEMORY)
    s.level += (min(variance, 2.0) - s.level) / s.frames
    level = min(max(s.level, 1e-9), 1.0)
    s.noise, s.price = (
        s.spread * math.sqrt(level),
        COLLAPSE_PRICE / (level * min(level / WHITE_VARIANCE, 1.0) ** 2),
    )


@helper
def _raise_score(scores: Scores, t: int, score: float, sensor: int, release: float) -> None:
    before = scores.score[t]
    scores.named[t] = (scores.named[t] if before > release else 0) | (sensor if score > 1.0 else 0)
    if score > before:
        scores.score[t], scores.suspect[t] = score, sensor
