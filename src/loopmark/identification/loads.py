"""The loads of an identified model: where they enter, how fast they are followed, and how well known.

A log rarely shows every way in which a load can move. So the model gets one for each output, which between
them can explain any lasting offset. Each actuator that moves the outputs in a way of its own has one. Offsets
of some sensors make up the number, and their ranges are narrow wherever no real load goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from loopmark.arrays import Array, impulse_response, spectral_radius
from loopmark.identification.evidence import jackknife
from loopmark.identification.fit import Fit
from loopmark.identification.predictor import Predictor
from loopmark.identification.record import Record

# The time in which the predictors follow a load, in samples and in lengths of the watermark's echo. A shorter
# one hides a small bias, and takes 1 / (1 + ECHOES) of the echo's energy with it.
SHORTEST, ECHOES = 30.0, 5.0
_DISTINCT = 0.03  # an actuator gets a load if the part of it that no other has is followed this share as fast
_SOONEST = 8.0  # samples: a sensor's offset has at least this time constant, so that a jump stays an anomaly
_APART = 3.0  # times as slow as the plant, a mode that no input reaches is taken for a load
_ANGLES = np.geomspace(1e-6, np.pi, 160)


@dataclass(frozen=True, eq=False)
class Loads:
    """In the log's units. `signals` counts the inputs and then the outputs, and so do the arrays' columns.

    In the long run the loads are `weights` [u; y], to within `doubt` at 95% confidence.
    """

    signals: list[int]
    variances: Array
    weights: Array
    doubt: Array
    time_constant: float

    def tables(self, record: Record, ranges: Array, usual: Array | None = None) -> list[dict[str, Any]]:
        """The [[disturbance]] tables. `ranges` and `usual` have a row for each load."""
        q = len(record.inputs)
        tables: list[dict[str, Any]] = []
        shares = self.doubt[:, q:] / np.maximum(np.abs(self.weights[:, q:]), 1e-300)
        for signal, variance, ends, share in zip(self.signals, self.variances, ranges, shares, strict=True):
            entry = (
                {"input": record.inputs[signal]}
                if signal < q
                else {"enters_outputs": np.eye(len(share))[signal - q], "time_constant": self.time_constant}
            )
            uncertainty = np.ceil(1000 * share.clip(max=1.0).round(6)) / 1000
            tables.append(
                {
                    "kind": "drift",
                    **entry,
                    "range": ends,
                    **({} if usual is None else {"usual": usual[len(tables)]}),
                    "variance": variance,
                    "gain_uncertainty": uncertainty,
                }
            )
        return tables


def find_loads(
    fit: Fit, others: Sequence[Fit], record: Record, noise: Array, actuators: Sequence[int]
) -> Loads:
    """`others` each leave a stretch of the log out, and `noise` is the residual's covariance.

    Earlier `actuators` have the first claim to a load.
    """
    model, q = fit.model, len(record.inputs)
    white = np.linalg.inv(np.linalg.cholesky(noise)) * record.output_scale
    memory = _memory(model, white, q)
    heard = np.array(
        [np.sum(np.abs(white @ model.response(np.exp(1j * each))) ** 2, axis=0) for each in _ANGLES]
    )
    variances = np.array([_variance(each, memory) for each in heard.T])
    signals = _distinct(white @ model.response(1.0) * np.sqrt(variances) * memory, actuators, q)
    scales = np.append(record.input_scale, record.output_scale)

    def weights(model: Predictor) -> Array:
        lasting = model.response(1.0)
        signs = np.where(np.array(signals) < q, -1.0, 1.0)[:, None]  # a load does what the command did not
        return signs * np.linalg.lstsq(lasting[:, signals], lasting)[0] * scales[signals, None] / scales

    doubt = jackknife([weights(each.model) for each in others])
    slowest = min(spectral_radius(model.F + model.G[:, model.y_columns] @ model.C), 1 - 1 / memory)
    lag = round(max(1 / (1 - slowest), _SOONEST))
    return Loads(signals, (variances * scales**2)[signals], weights(model), doubt, lag)


def hand_over(fit: Fit, plant: dict[str, Any], process: Array, loads: Loads) -> tuple[Array, Loads]:
    """The plant's A and the loads, once these do the wandering that the fit's slow modes did.

    As noise, such a mode would widen the balance's margins by several times its whole swing. So it is made as
    quick as the plant. That takes away as much at each frequency as a random walk on an input puts back.
    """
    n, variances = len(fit.model.F), loads.variances
    A, (poles, shapes) = plant["A"].copy(), np.linalg.eig(plant["A"][:n, :n])
    slow = sorted({int(np.abs(poles - mode.pole).argmin()) for mode in fit.unreached})
    quick = np.abs(np.delete(poles, slow)).max()
    for k in slow:
        if poles[k].imag == 0 and _APART * (1 - poles[k].real) < 1 - quick:
            right, left = shapes[:, k].real, np.linalg.pinv(shapes)[k].real
            A[:n, :n] += (quick - poles[k].real) * np.outer(right, left)
            shares = loads.weights[:, -len(variances) :] @ plant["C"][:, :n] @ right
            variances = np.maximum(variances, shares**2 * (left @ process[:n, :n] @ left))
    return A, replace(loads, variances=variances)


def _memory(model: Predictor, white: Array, inputs: int) -> float:
    echo = white @ impulse_response(model.F, model.G[:, :inputs], model.C, model.H[:, :inputs], 8192)
    # For a first-order echo, its energy at zero frequency over its whole energy is twice its time constant.
    lengths = np.sum(echo.sum(axis=0) ** 2, axis=0) / np.maximum(2 * np.sum(echo**2, axis=(0, 1)), 1e-300)
    return max(SHORTEST, ECHOES * float(lengths.max()))


def _variance(heard: Array, memory: float) -> float:
    """Of a random walk that adds 1 / memory to the residual's variance, by Kolmogorov's formula.

    Where the residual hears it evenly, that is the one that a Kalman predictor follows in `memory` samples.
    """
    spectrum = np.maximum(heard, 1e-30) / (2 * np.sin(_ANGLES / 2)) ** 2

    def excess(log_variance: float) -> float:
        return float(np.trapezoid(np.log1p(np.exp(log_variance) * spectrum), _ANGLES) / np.pi - 1 / memory)

    return float(np.exp(brentq(excess, -200.0, 100.0, xtol=1e-9)))


def _distinct(lasting: Array, actuators: Sequence[int], inputs: int) -> list[int]:
    """Columns that span the rest, by Gram-Schmidt. Of two sensors that are alike, the later one is taken."""
    chosen: list[int] = []

    def take(column: int) -> None:
        unit = lasting[:, column] / np.linalg.norm(lasting[:, column])
        lasting[...] -= np.outer(unit, unit @ lasting)
        chosen.append(column)

    for j in actuators:
        if len(chosen) < len(lasting) and np.linalg.norm(lasting[:, j]) > _DISTINCT:
            take(j)
    while len(chosen) < len(lasting):
        sizes = np.linalg.norm(lasting[:, inputs:], axis=0)
        take(inputs + int(np.flatnonzero(sizes >= sizes.max() / 2)[-1]))
    return sorted(chosen)
