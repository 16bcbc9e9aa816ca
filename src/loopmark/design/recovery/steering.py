"""The tables of the reference governor that steers to a safe target.

Under u = v - K x̂ with a constant v, each signal's future is linear in x̂ and v.
"""

import math
from dataclasses import dataclass

import numpy as np

from loopmark.arrays import Array, spectral_radius
from loopmark.design.recovery.fallback import Fallback
from loopmark.errors import LoopmarkError

_LAGS = 32  # at which the limits are checked, spread evenly on a log scale
_SETTLING = 8.0  # time constants of the closed loop


@dataclass(frozen=True, eq=False)
class SteeringTables:
    """Rows are on [x̂; v], in the fallback's coordinates. A signal is an output, or after those an input."""

    feedback: Array
    inputs: list[int]  # that are steered
    settled: Array  # the outputs in the long run
    aiming: Array  # the change of v that takes away an error in those
    signals: list[int]  # for each row of `ahead`
    ahead: Array  # the signals that have limits, at each lag


def steering_tables(fallback: Fallback) -> SteeringTables:
    plant, channel, recovery = fallback.model.plant, fallback.channel, fallback.model.recovery
    assert recovery
    (m, q), n, K = plant.D.shape, len(plant.A), fallback.feedback / fallback.scale
    aimed = [i for i, target in enumerate(recovery.target) if not math.isnan(target)]
    if not aimed:
        return SteeringTables(K, [], np.zeros((0, n + q)), np.zeros((0, m)), [], np.zeros((0, n + q)))
    closed = np.block([[channel.A - channel.B @ K, channel.B], [np.eye(q, n + q, k=n)]])
    shown = np.block([[channel.C - channel.D @ K, channel.D], [-K, np.eye(q)]])
    own = plant.physical_states
    horizon = math.ceil(_SETTLING / max(1 - spectral_radius(closed[:own, :own]), 1e-5)) + own
    lags = np.unique(np.geomspace(1, horizon + 1, _LAGS).round().astype(int)) - 1
    ahead = np.array([shown @ np.linalg.matrix_power(closed, lag) for lag in lags])
    # The mean over a further horizon, in which a lasting oscillation cancels and a lasting load does not.
    later, total, power = np.linalg.matrix_power(closed, 2 * horizon), shown[:m], closed
    for _ in range(horizon.bit_length()):
        total, power = (total + total @ power) / 2, power @ power
    settled = total @ later
    parts = [fallback.part_of(i) for i in aimed]
    inputs = [
        j
        for j in plant.actuators
        if any(plant.B[list(part.states), j].any() or plant.D[list(part.outputs), j].any() for part in parts)
    ]
    for i in aimed:
        if not (np.abs(settled[i, n:]) > 1e-5 * np.abs(ahead[:, i, n:]).max(axis=0))[inputs].any():
            raise LoopmarkError(
                f"recovery.target names {plant.outputs[i]}, which no input can hold at another value. Leave "
                "it out, and name an output that it feeds."
            )
    weights, aiming = 1 / np.linalg.norm(channel.root[aimed], axis=1), np.zeros((q, m))
    gain = settled[np.ix_(aimed, n + np.array(inputs))] * weights[:, None]
    aiming[np.ix_(inputs, aimed)] = np.linalg.pinv(gain, rcond=1e-8) * weights
    limited = np.flatnonzero(
        np.isfinite(np.hstack([plant.safe, [plant.input_min, plant.input_max]])).any(axis=0)
    )
    return SteeringTables(
        K, inputs, settled, aiming, limited.tolist() * len(lags), ahead[:, limited].reshape(-1, n + q)
    )
