"""The user's controller, as a closed-loop log shows it. It only makes proofs of life come sooner."""

import numpy as np

from loopmark.arrays import Array
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, regress

_ORDERS = (1, 2, 3, 4)  # a PI controller needs 1, and a filtered PID 2
_MOST_STATES = 100
_UNEXPLAINED = 0.1  # of the command's usual change. With more, no linear controller made it
_OUTLIER = 5.0  # typical errors. Steps of the set-point and saturation lie beyond this


def controller_tables(record: Record, actuators: list[int], feedthrough: bool) -> dict[str, Array]:
    """A, B, C and D from the outputs to the commands before the watermark, or nothing if none fits."""
    if record.e is None:
        return {}
    # In changes from sample to sample, a step of the set-point is one outlier and not a lasting offset.
    signals = (record.u - record.e)[:, actuators], record.y
    commands, outputs = (np.diff(signal, axis=0, prepend=signal[:1]) for signal in signals)
    usual = np.maximum(np.median(np.abs(commands), axis=0), 1e-12)
    for order in _ORDERS:
        if order * (len(actuators) + len(record.outputs)) > _MOST_STATES:
            break
        past = lagged(np.hstack([commands, outputs]), range(1, order + 1))
        regressors = np.column_stack([past, outputs * (not feedthrough)])
        rows = record.valid & (np.arange(len(past)) > order)
        weights, errors = _robust_fit(regressors[rows], commands[rows] / usual)
        if errors.max() < _UNEXPLAINED:
            return _state_space(record, actuators, (weights * usual).T)
    return {}


def _robust_fit(regressors: Array, targets: Array) -> tuple[Array, Array]:
    """The weights, and each target's median error."""
    kept = np.ones(len(targets), dtype=bool)
    for _ in range(8):
        weights = regress(regressors[kept], targets[kept])
        errors = np.abs(targets - regressors @ weights)
        typical = np.median(errors, axis=0)
        kept = (errors <= _OUTLIER * typical + 1e-9).all(axis=1)
    return weights, typical


def _state_space(record: Record, actuators: list[int], weights: Array) -> dict[str, Array]:
    """The states are the past commands and outputs, in the record's scales."""
    q, m = len(actuators), len(record.outputs)
    C, D = np.split(weights, [-m], axis=1)
    A, B = np.eye(C.shape[1], k=-(q + m)), np.zeros((C.shape[1], m))
    A[:q], B[: q + m] = C, np.vstack([D, np.eye(m)])
    scale = record.input_scale[actuators, None]
    return {"A": A, "B": B / record.output_scale, "C": scale * C, "D": scale * D / record.output_scale}
