"""Whether a log's inputs move in enough ways to tell the plant from them, and if not, why."""

import math

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.identification.glitches import Mask, resolution
from loopmark.identification.record import Record
from loopmark.identification.regression import LONGEST_DEAD_TIME, regress, unexplained

EXPERIMENT = (
    "Run this experiment: with the controller on, add independent white noise (or a random binary signal) to "
    "each input, large enough to show in the outputs, for at least 1,000 samples and ten settling times. Log "
    "that noise as e_<input>."
)
_WHITE = 0.93  # the share of a white signal that a long regression leaves, at least
_ALIKE = 0.9  # the correlation of a signal with itself a period later
_LINES, _WIDTH = 7, 4  # sinusoids that count as a few; and the bins to each side that one takes


def check_excitation(
    record: Record, rows: Mask, past_u: Array, past_y: Array, surprise_u: Array, surprise_y: Array
) -> list[bool]:
    """Whether each input is plainly an experiment. A surprise is what all the past leaves of a signal."""
    unforeseen, experiments = unexplained(past_u, record.u[rows]), []
    for name, column in zip(record.outputs, record.y.T, strict=True):
        if not np.ptp(column):
            raise LoopmarkError(
                f"The output {name} never changes in {record.source}: too little excitation, or a dead "
                f"sensor. Leave it out. Or: {EXPERIMENT}"
            )
    for j in np.flatnonzero(record.e.any(axis=0)).tolist() if record.e is not None else ():
        _check_carried(record, j)
    free, regular = unexplained(surprise_y, surprise_u), "is too regular, like a ramp or a few sinusoids"
    for j, name in enumerate(record.inputs):
        u = record.u[:, j]
        # Steps of the set-point can dwarf the watermark's many moves.
        moves = max(_moves(unforeseen[:, j]), 0.0 if record.e is None else _moves(np.diff(record.e[:, j])))
        experiments.append(_is_experiment(record, j, rows, surprise_u, surprise_y))
        if experiments[j]:
            free[:, j] = surprise_u[:, j]
        share = np.std(free[:, j]) / (np.std(unforeseen[:, j]) + 1e-300)
        doubted = share < 0.7 and not experiments[j] and record.instruments is None
        own = unexplained(np.delete(free, j, axis=1), free[:, [j]])
        faults = (
            (not np.ptp(u), "never changes"),
            (np.std(unforeseen[:, j]) < 1e-4, regular),
            (moves < 2.5, "moves only once or twice"),
            (record.setpoints is None and _is_tonal(u, record.y), regular),
            (
                share < 1e-3 or (doubted and _is_rounding(record, j, rows, past_u, past_y, free[:, j])),
                "is set by feedback alone, so a fit would find the controller and not the plant (a "
                "simulation with feedthrough and no noise looks the same: give it some)",
            ),
            (np.std(own) < 1e-2 * np.std(free[:, j]), "moves only together with other inputs"),
        )
        for fault, words in faults:
            if fault:
                raise LoopmarkError(
                    f"{record.source} has too little excitation: the input {name} {words}. {EXPERIMENT}"
                )
    return experiments


def _check_carried(record: Record, j: int) -> None:
    """A command's moves go with its watermark's, one for one."""
    assert record.e is not None
    u, e = (np.diff(each[:, j])[record.valid[1:] & record.automatic[1:]] for each in (record.u, record.e))
    if (abs(u @ e) + 5 * np.std(u) * np.linalg.norm(e)) < 0.1 * e @ e:
        name = record.inputs[j]
        raise LoopmarkError(
            f"In {record.source}, {name} does not carry e_{name}. It must be the whole command as applied, "
            "with the watermark in it, in the same row and the same units."
        )


def _is_rounding(record: Record, j: int, rows: Mask, past_u: Array, past_y: Array, free: Array) -> bool:
    """Whether the log's last digits account for what the readings and the past leave `free` of input j."""
    (m, q), lags = (record.y.shape[1], record.u.shape[1]), past_u.shape[1] // record.u.shape[1]
    regressors = np.hstack([past_u, past_y, record.y[rows]])
    weights = regress(regressors - regressors.mean(axis=0), record.u[rows, j])
    of_y, of_u = np.split(record.steps[: m + q], [m])
    steps = np.append(np.tile(of_u, lags), np.tile(of_y, lags + 1))
    variance = float(np.sum((weights * steps) ** 2) + of_u[j] ** 2) / 12
    return bool(np.var(free) < 2 * variance and np.sum(free**2 > 25 * variance) < 3)  # as a set-point's steps


def period(signal: Array, longest: int) -> int | None:
    """The samples after which a signal's moves come again, as they are or upside down."""
    moves = np.diff(signal)
    power = np.fft.irfft(np.abs(np.fft.rfft(moves, 2 * len(moves))) ** 2)[: min(longest, len(moves) // 2) + 1]
    alike = np.abs(power) / (len(moves) - np.arange(len(power))) * len(moves) > _ALIKE * power[0]
    later = alike & (np.cumsum(~alike) > 0)  # a smooth signal is like itself at first
    return int(later.argmax()) if later.any() else None


def _moves(changes: Array) -> float:
    return float(np.sum(changes**2) ** 2 / (np.sum(changes**4) + 1e-300))


def _is_experiment(record: Record, j: int, rows: Mask, surprise_u: Array, surprise_y: Array) -> bool:
    """Outputs without noise give the input away through feedthrough, as they do under feedback alone. But no
    controller turns outputs that have a memory into an input that is white, stepped or the watermark."""
    u = record.u[rows, j]
    if (
        record.e is not None
        and abs(record.e[rows, j] @ surprise_u[:, j]) > 0.5 * surprise_u[:, j] @ surprise_u[:, j]
    ):
        return True
    white = np.var(surprise_u[:, j]) > _WHITE * np.var(u)
    remembered = (np.var(surprise_y, axis=0) < _WHITE**2 * np.var(record.y[rows], axis=0)).any()
    return bool(remembered and (white or is_stepped(u, record.y[rows])))


def is_stepped(u: Array, y: Array) -> bool:
    """Whether an input has far fewer moves or levels than the outputs, as in a test."""
    held = 5 * np.mean(np.diff(u) != 0) < np.mean(np.diff(y, axis=0) != 0)
    return bool(held or 10 * len(np.unique(u)) < len(np.unique(y)))


def _is_tonal(u: Array, y: Array) -> bool:
    """Whether it is a few sinusoids or a ramp, and otherwise only rounding or noise that moves no output."""
    if not np.ptp(u):
        return False
    count = len(u)
    window = np.blackman(count)
    spectra = np.fft.rfft(np.column_stack([u, y]) * window[:, None], axis=0)
    power, between = np.abs(spectra[:, 0]) ** 2, np.ones(len(spectra), dtype=bool)
    for _ in range(_LINES):
        peak = int((power * between).argmax())
        between[max(peak - _WIDTH, 0) : peak + _WIDTH + 1] = False
    if between.mean() < 0.6 or power[between].sum() > 0.05 * power.sum():
        return False
    rest = 2 * power[between].sum() / (count * window @ window)
    if len(np.unique(u)) > 4 and rest < 1.5 * resolution(u) ** 2 / 12 and np.mean(np.diff(u) != 0) > 0.02:
        return True
    # Between the lines, phases that agree with some delay show an effect, however faint.
    together = spectra[:, 1:] * spectra[:, [0]].conj()
    together *= between[:, None] / np.maximum(np.abs(together), 1e-300)
    agreement = np.abs(np.fft.ifft(together, 2 * count, axis=0)[: 2 * LONGEST_DEAD_TIME]) * 2 * count
    return bool(agreement.max() < 4 * math.sqrt(2.35 * between.sum()))  # the window ties 2.35 bins together
