"""What a fit looks like against its log, in the log's own units."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from loopmark.arrays import Array, impulse_response, spectral_radius
from loopmark.identification.fit import Fit, refit
from loopmark.identification.record import Record
from loopmark.workers import design_each

_BLOCKS = 8  # of the log, each left out once
_SHORTEST, _LONGEST = 20, 1000  # samples of a step response


@dataclass(frozen=True, eq=False)
class Comparison:
    """The held-out samples, with NaN where they could not be used. `correlations` is [output][lag - 1]."""

    samples: NDArray[np.intp]
    measured: Array
    predicted: Array
    simulated: Array | None
    correlations: list[Array]


@dataclass(frozen=True, eq=False)
class Steps:
    """The response to a step of 1, [sample, output, input], and half the width of its 95% range."""

    response: Array
    margin: Array


def leave_outs(fit: Fit, record: Record, iterations: int = 25) -> list[Fit]:
    """Refits that each leave a stretch of the log out."""
    blocks = np.cumsum(record.valid) * _BLOCKS // (record.valid.sum() + 1)

    def without(block: int) -> Fit:
        return refit(replace(record, valid=record.valid & (blocks != block)), fit, iterations)

    return design_each("Finding the uncertainty", without, range(_BLOCKS), record.y.size // 100)


def step_responses(fit: Fit, record: Record) -> Steps:
    """The range is the jackknife's, over `leave_outs`.

    It needs no belief in the noise model. It takes the order and the dead times as given.
    """
    model, inputs = fit.model, len(record.inputs)
    radius = spectral_radius(model.F + model.G[:, inputs:-1] @ model.C)
    settling = 4 / -math.log(min(max(radius, 0.1), 1 - 1e-9))
    length = max(fit.dead_time) + int(max(min(settling, _LONGEST, len(record.y) / 10), _SHORTEST))
    others = [_step(each, record, length) for each in leave_outs(fit, record)]
    margin = stdtrit(_BLOCKS - 1, 0.975) * np.sqrt(_BLOCKS - 1) * np.std(others, axis=0)
    return Steps(_step(fit, record, length), margin)


def _step(fit: Fit, record: Record, length: int) -> Array:
    model, inputs = fit.model, len(record.inputs)
    gain = model.G[:, inputs:-1]
    B, D = (model.G + gain @ model.H)[:, :inputs], model.H[:, :inputs]
    pulses = impulse_response(model.F + gain @ model.C, B, model.C, D, length)
    late = [np.pad(pulses[:, :, j], ((lag, length), (0, 0)))[:length] for j, lag in enumerate(fit.dead_time)]
    return np.cumsum(np.stack(late, axis=2), axis=0) * record.output_scale[:, None] / record.input_scale
