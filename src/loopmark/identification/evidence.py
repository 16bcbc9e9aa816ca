"""What a fit looks like against its log, in the log's own units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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


def each_left_out(record: Record, fit_to: Callable[[NDArray[np.bool_]], Fit], first: int = 0) -> list[Fit]:
    """The fits to the valid rows without each stretch of the log in turn. The `first` few always stay."""
    count = np.cumsum(record.valid)
    blocks = np.where(count > first, count * _BLOCKS // (count[-1] + 1), -1)
    return design_each(
        "Finding the uncertainty",
        lambda block: fit_to(record.valid & (blocks != block)),
        range(_BLOCKS),
        record.y.size // 100,
    )


def leave_outs(fit: Fit, record: Record, iterations: int) -> list[Fit]:
    """They keep the start of the log, without which nothing would hold the first state still."""
    first = max(fit.dead_time) + 10 * len(fit.model.F)
    return each_left_out(record, lambda valid: refit(replace(record, valid=valid), fit, iterations), first)


def jackknife(values: Any) -> Array:
    """Half the width of a figure's 95% range, from its values in `leave_outs`."""
    return stdtrit(len(values) - 1, 0.975) * np.sqrt(len(values) - 1) * np.std(values, axis=0)


def plant_of(fit: Fit) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D without the dead times, in the record's scales."""
    model, inputs = fit.model, len(fit.dead_time)
    gain = model.G[:, model.y_columns]
    return model.F + gain @ model.C, (model.G + gain @ model.H)[:, :inputs], model.C, model.H[:, :inputs]


def step_responses(fit: Fit, others: Sequence[Fit], record: Record) -> Steps:
    """The range is the jackknife's, over `others`, which each leave a stretch of the log out.

    It needs no belief in the noise model. It takes the order and the dead times as given.
    """
    radius = spectral_radius(plant_of(fit)[0])
    settling = 4 / -math.log(min(max(radius, 0.1), 1 - 1e-9))
    length = max(fit.dead_time) + int(max(min(settling, _LONGEST, len(record.y) / 10), _SHORTEST))
    return Steps(_step(fit, record, length), jackknife([_step(each, record, length) for each in others]))


def _step(fit: Fit, record: Record, length: int) -> Array:
    pulses = impulse_response(*plant_of(fit), length)
    late = [np.pad(pulses[:, :, j], ((lag, length), (0, 0)))[:length] for j, lag in enumerate(fit.dead_time)]
    return np.cumsum(np.stack(late, axis=2), axis=0) * record.output_scale[:, None] / record.input_scale
