"""A Kalman predictor that can leave out any sensors, and be put back to an earlier state."""

import math

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.residuals.locating import careful_step, forget, output_doubt
from loopmark.detection.residuals.outliers import GOOD, PATIENCE, WILD, classify
from loopmark.detection.residuals.predictor import DIFFUSE, Filter, prediction, start_filter, steady_step
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import copy, dot
from loopmark.native.struct import Floats, Ints, Struct

CAREFUL = 8  # the work of a step that carries a covariance, in steady steps


class Estimate(Struct):
    filter: Filter
    spread: Floats
    streak: Ints


def start_estimate(design: CompiledDesign) -> Estimate:
    channel, loud = design.fallback.channel, design.watermark.loud_covariance
    return Estimate(
        filter=start_filter(channel, (), 0, loud, known=False),
        spread=design.channels[0].spread(loud),
        streak=np.full(len(channel.sensors), PATIENCE),
    )


def saved_size(states: int) -> int:
    return 2 + states + states**2


@helper
def follow_sample(e: Estimate, y: Floats, u: Floats, unused: int) -> int:
    """Take one sample, less the operating point. Returns the work that it took."""
    f, n = e.filter, e.filter.states
    for i in range(f.outputs):
        if not unused >> i & 1:
            residual, spread = y[i] - prediction(f, i, u), e.spread[i]
            if abs(residual) > WILD * spread:
                spread = math.sqrt(spread**2 + output_doubt(f, i, 0))
            unused |= (classify(y[i], residual, spread, e.streak + i) != GOOD) << i
    steady = f.settled and not unused
    if steady:
        steady_step(f, y, u)
    else:
        careful_step(f, y, u, unused, 0)
    copy(f.x, f.next_x, n)
    # What is unknown cannot become more so. Otherwise one lost mode would make the predictor forget all.
    for k in range(f.rank):
        column = f.excess + k * f.height
        energy = dot(column, column, n)
        if energy > DIFFUSE**2:
            for i in range(n):
                no_unroll()
                column[i] *= DIFFUSE / math.sqrt(energy)
    if not dot(f.x, f.x, n) < 1e200:
        forget(f)
    return 1 if steady else CAREFUL


@inline
def save(e: Estimate, saved: Floats) -> None:
    f, n = e.filter, e.filter.states
    saved[0], saved[1] = f.settled, f.rank
    copy(saved + 2, f.x, n)
    for k in range(f.rank):
        copy(saved + 2 + (k + 1) * n, f.excess + k * f.height, n)


@inline
def restore(e: Estimate, saved: Floats) -> None:
    f, n = e.filter, e.filter.states
    f.settled, f.rank = int(saved[0]), int(saved[1])
    copy(f.x, saved + 2, n)
    for k in range(f.rank):
        copy(f.excess + k * f.height, saved + 2 + (k + 1) * n, n)
    for i in range(f.outputs):
        no_unroll()
        e.streak[i] = 0
