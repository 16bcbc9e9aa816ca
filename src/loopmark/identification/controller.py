"""The user's controller, as a closed-loop log shows it: PIDs if it is those, or else any linear law."""

from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.identification.glitches import Mask
from loopmark.identification.pid import Pid, fit_pid
from loopmark.identification.record import Record
from loopmark.identification.regression import lagged, robust_fit

_ORDERS = (1, 2, 3, 4)  # a PI controller needs 1, and a filtered PID 2
_MOST_STATES = 100
# Typical errors, as shares of the command's usual move and beyond its rounding. Under the first, a law is
# the controller's own. Over the second, no linear controller made the commands.
_EXACT, _UNEXPLAINED = 0.02, 0.1
_IDLE = 0.002  # an input that moves in a smaller share of the samples has no controller


def controller_table(record: Record, feedthrough: bool) -> tuple[dict[str, Any], bool]:
    """The keys of [controller] that describe it, or none if nothing fits. And whether they are exact."""
    commands = (record.u if record.e is None else record.u - record.e)[:, record.actuators]
    logged = record.logged[:, len(record.outputs) :][:, record.actuators]
    free = (logged > record.input_min[record.actuators]) & (logged < record.input_max[record.actuators])
    rows = record.valid & record.automatic & free.all(axis=1)
    others = np.delete(record.u, record.actuators, axis=1)
    others = others if record.setpoints is None else np.hstack([others, record.setpoints])
    pids = [] if feedthrough else _pids(record, commands, others, rows)
    exact = bool(pids) and all(pid.error < _EXACT for _, _, pid in pids)
    if not exact:
        law, error = _linear_law(record, commands, others, rows, feedthrough)
        if error < _EXACT or not pids:
            return law, error < _EXACT
    tables = [
        {"input": record.inputs[j], "output": record.outputs[i]}
        | pid.table(record.input_scale[j] / record.output_scale[i], record.dt, 4 if exact else 2)
        for j, i, pid in pids
    ]
    return {"pid": tables}, exact


def _pids(record: Record, commands: Array, others: Array, rows: Mask) -> list[tuple[int, int, Pid]]:
    """Each input that moves by more than its watermark, with its output and its PID. Or none at all."""
    m, q, steps, found = len(record.outputs), len(record.inputs), record.steps, []
    moves = np.diff(record.y, axis=0)[rows[1:] & rows[:-1]]
    for j, command in zip(record.actuators, commands.T, strict=True):
        step, own = np.hypot(steps[m + j], steps[m + q + j]), np.diff(command)[rows[1:] & rows[:-1]]
        if np.mean(np.abs(own) > 1.5 * step + 1e-9) < _IDLE:
            continue
        together = np.abs(np.sign(own) @ np.sign(moves))
        i = int(together.argmax())
        pid = fit_pid(command, record.y[:, i], others, rows, (step, steps[i]))
        if not pid or min(pid.error, pid.slow_error) >= _UNEXPLAINED or pid.idle:
            return []
        found.append((j, i, pid))
    return found


def _linear_law(
    record: Record, commands: Array, others: Array, rows: Mask, feedthrough: bool
) -> tuple[dict[str, Array], float]:
    """A, B, C and D from the outputs to the commands before the watermark, and their error."""
    # In changes from sample to sample, a step of the set-point is one outlier and not a lasting offset.
    commands, outputs, others = (
        np.diff(signal, axis=0, prepend=signal[:1]) for signal in (commands, record.y, others)
    )
    moves = np.abs(commands[rows]) if rows.any() else np.abs(commands)
    moving, usual = np.mean(moves > 1e-9, axis=0), np.maximum(np.median(moves, axis=0), 1e-12)
    if ((moving >= _IDLE) & (moving <= 0.5)).any():  # a relay's typical move is none, which any law explains
        return {}, np.inf
    for order in _ORDERS:
        own = np.column_stack(
            [lagged(np.hstack([commands, outputs]), range(1, order + 1)), outputs * (not feedthrough)]
        )
        kept = rows & (np.arange(len(rows)) > order)
        if own.shape[1] - outputs.shape[1] > _MOST_STATES or kept.sum() < 10 * own.shape[1]:
            break
        regressors = np.hstack([own, lagged(others, range(order + 1))])
        weights, errors = robust_fit(regressors[kept], commands[kept] / usual)
        if errors.max() < _UNEXPLAINED:
            return _state_space(record, (weights[: own.shape[1]] * usual).T), float(errors.max())
    return {}, np.inf


def _state_space(record: Record, weights: Array) -> dict[str, Array]:
    """The states are the past commands and outputs, in the record's scales."""
    q, m = len(record.actuators), len(record.outputs)
    C, D = np.split(weights, [-m], axis=1)
    A, B = np.eye(C.shape[1], k=-(q + m)), np.zeros((C.shape[1], m))
    A[:q], B[: q + m] = C, np.vstack([D, np.eye(m)])
    scale = record.input_scale[record.actuators, None]
    return {"A": A, "B": B / record.output_scale, "C": scale * C, "D": scale * D / record.output_scale}
