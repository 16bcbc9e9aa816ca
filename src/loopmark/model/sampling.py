"""A plant's matrices at the sample time, with the delays of its inputs as states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import expm, matrix_balance

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.model.durations import in_samples
from loopmark.model.labels import by_name
from loopmark.model.model import MAX_STATES

System = tuple[Array, Array, Array, Array]


def input_delays(given: Any, inputs: Sequence[str], dt: float, continuous: bool) -> list[float]:
    """In samples."""
    key, given = "plant.input_delay", by_name("plant.input_delay", given, inputs)
    given = np.ravel(given).tolist() if isinstance(given, np.ndarray) else given
    values = given if isinstance(given, list | tuple) else [given] * len(inputs)
    if len(values) != len(inputs):
        raise LoopmarkError(
            f"{key} has {len(values)} values. Give one, or one for each of {len(inputs)} inputs."
        )
    delays = []
    for value in values:
        samples = 0.0 if value is None else in_samples(key, value, dt, "2.5 s")
        if not 0 <= samples <= MAX_STATES:
            raise LoopmarkError(
                f"{key} = {value!r} is {samples:.4g} samples. It must be from 0 to {MAX_STATES}."
            )
        if abs(samples - round(samples)) < 1e-6:
            samples = round(samples)
        elif not continuous or not isinstance(value, str):
            cure = (
                f'For seconds, write "{value} s".' if continuous else "Round it, or give continuous matrices."
            )
            raise LoopmarkError(f"{key} = {value!r} is {samples:.6g} samples, not a whole number. {cure}")
        delays.append(samples)
    return delays


def sampled(system: System, dt: float, continuous: bool, delays: Sequence[float]) -> System:
    """An input that is late by part of a sample acts with its older value for that part."""
    A, B, C, D = system
    held, whole = _hold(A, B, dt) if continuous else (A, B)
    if not any(delays):
        return held, whole, C, D
    (n, q), extra = B.shape, sum(map(math.ceil, delays))
    # Its columns are the plant's states, each input's past from the newest on, and the inputs.
    joint = np.zeros((n + extra + len(C), n + extra + q))
    joint[:n, :n], joint[n + extra :, :n], first = held, C, n
    for j, delay in enumerate(delays):
        ages, part = [n + extra + j, *range(first, first + math.ceil(delay))], delay % 1
        joint[ages[1:], ages[:-1]] = 1.0
        newer = _hold(A, B, dt * (1 - part))[1][:, j] if part else whole[:, j]
        joint[:n, ages[int(delay)]] = newer
        joint[:n, ages[-1]] += whole[:, j] - newer
        joint[n + extra :, ages[-1]] = D[:, j]
        first += len(ages) - 1
    return joint[:first, :first], joint[:first, first:], joint[first:, :first], joint[first:, first:]


def _hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Zero-order-hold discretisation, on a balanced matrix so that units cost no accuracy."""
    states = len(A)
    joint = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))) * dt
    balanced, (scale, _) = matrix_balance(joint, permute=False, separate=True)
    with np.errstate(all="ignore"):
        held = expm(balanced) * scale[:, None] / scale
    if not np.isfinite(held).all():
        raise LoopmarkError(f"plant.A overflows when discretised at dt = {dt:g}. Use a shorter plant.dt.")
    # Where no chain of couplings exists the exact answer is 0, and round-off would look like a path.
    reach = np.linalg.matrix_power((joint != 0) | np.eye(len(joint), dtype=bool), len(joint))
    held = np.where(reach, held, 0.0)
    return held[:states, :states], held[:states, states:]
