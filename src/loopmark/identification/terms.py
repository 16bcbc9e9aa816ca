"""A fit in an engineer's terms: the gain, time constant and dead time of each output against each input.

They are read off the step response by the two-point method, so they are exact for a first-order lag with a
dead time. Any further lag shows partly in each of the two times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopmark.arrays import Array
from loopmark.identification.evidence import jackknife, plant_of
from loopmark.identification.fit import Fit
from loopmark.identification.record import Record

Kind = Literal["settles", "integrates", "accelerates", "none"]
Figure = tuple[float, float]

_DENSE = 32  # points of the response for each doubling of its time
_CLEAR = 1.7  # margins, or 4 standard errors: an effect must stand out by this much somewhere
_KNOWN = 0.5  # the response counts as known while its margin is under this share of it
_LOPSIDED = 0.75  # the most doubt in a rate that is carried over to its inverse
_SETTLED, _RAMP = 0.3, 1.5  # powers of time by which it may still be growing, there


@dataclass(frozen=True)
class Response:
    """How one output answers a step of one input. Each figure comes with half the width of its 95% range.

    One that `integrates` has its gain a second, and one that `accelerates` has only a dead time.
    """

    input: str
    output: str
    kind: Kind
    gain: Figure | None = None
    time_constant: Figure | None = None  # seconds
    dead_time: Figure | None = None
    overshoot: float = 0.0


def responses(fit: Fit, others: Sequence[Fit], record: Record) -> list[Response]:
    """`others` are the refits that each leave a stretch out."""
    found = []
    with np.errstate(all="ignore"):
        for j, name in enumerate(record.inputs):
            steps = [_step(each, j, len(record.y) // 2) for each in (fit, *others)]
            curves = np.stack([each for _, each in steps]) * record.output_scale / record.input_scale[j]
            for i, output in enumerate(record.outputs):
                kind, figures = _read(steps[0][0], curves[:, :, i], fit.dead_time[j], record.dt)
                found.append(Response(name, output, kind, *figures))
    return sorted(found, key=lambda each: record.outputs.index(each.output))


def _step(fit: Fit, j: int, length: int) -> tuple[Array, Array]:
    """Ever sparser times from the end of the dead time, and each output's response then."""
    A, B, C, D = plant_of(fit)
    times, states, stride, push = [0], [np.zeros(len(A))], 1, B[:, j]
    while times[-1] < length and np.abs(states[-1]).max() < 1e60:
        if times[-1] == 2 * _DENSE * stride:
            A, push, stride = A @ A, A @ push + push, 2 * stride
        times.append(times[-1] + stride)
        states.append(A @ states[-1] + push)
    while times[-1] < length:  # it has overflowed
        stride *= 1 + (times[-1] == 2 * _DENSE * stride)
        times.append(times[-1] + stride)
        states.append(np.full(len(A), np.nan))
    return np.array(times, float), np.array(states) @ C.T + D[:, j]


def _read(times: Array, curves: Array, late: int, dt: float) -> tuple[Kind, tuple]:
    """`curves` has the fit's response, and then the refits'."""
    sizes, margins = np.abs(curves[0]), np.nan_to_num(jackknife(curves[1:]), nan=np.inf)
    sureness = np.nan_to_num(sizes / (margins + 1e-300))
    if sureness.max() < _CLEAR:
        return "none", ()
    last = int(np.flatnonzero(sureness > min(1 / _KNOWN, sureness.max() / 2))[-1])
    growth = np.log2(sizes[last] / sizes[np.searchsorted(times, times[last] / 2)])
    peak, ended = int(sizes[: last + 1].argmax()), last == len(times) - 1
    if growth > _RAMP and (ended or not sizes[-1] < 10 * sizes[last]):
        return "accelerates", (None, None, (late * dt, dt / 2))
    if growth < -_SETTLED and margins[-1] < _KNOWN * sizes[peak]:  # it surely falls back
        return "settles", (_figure(curves[:, -1]), None, (late * dt, dt / 2), sizes[peak] / sizes[-1] - 1)
    if abs(growth) <= _SETTLED and margins[-1] < sizes[peak]:
        return "settles", _settling(times, curves, last, late, dt)
    if growth > _RAMP or sizes[min(_DENSE, len(times) - 1)] > 0.63 * sizes[peak:].max():  # soon, but unsurely
        return "settles", _settling(times, curves, last if growth <= _SETTLED else len(times) - 1, late, dt)
    return "integrates", _ramping(times, curves, times[peak] / 8, late, dt)


def _settling(times: Array, curves: Array, last: int, late: int, dt: float) -> tuple:
    """The times are those in which it gets to where it is at point `last`."""
    shares = curves[:, : last + 1] / curves[:, [last]]
    (gain, doubt), ((lag, margin), dead_time) = _figure(curves[:, -1]), _times(times, shares, late, dt)
    # Both go as one over the rate of settling, so they can be further too low than too high.
    wider = 1 / (1 - min(margin / lag, _LOPSIDED)) if margin > dt / 2 and lag > 0 else 1.0
    return (gain, wider * doubt), (lag, wider * margin), dead_time, float(shares[0].max() - 1)


def _ramping(times: Array, curves: Array, until: float, late: int, dt: float) -> tuple:
    """Its slope is what settles, and that is read before the doubt in its slowest pole tells."""
    end = max(int(np.searchsorted(times, until)), 1) + 1
    slopes = np.pad(np.diff(curves[:, :end]) / np.diff(times[:end]) / dt, ((0, 0), (1, 0)))
    end = int(np.abs(slopes[0]).argmax()) + 1
    slopes, middles = slopes[:, :end], np.append(0.0, (times[1:end] + times[: end - 1]) / 2)
    return _figure(slopes[:, -1]), *_times(middles, slopes / slopes[:, -1:], late, dt)


def _times(times: Array, shares: Array, late: int, dt: float) -> tuple[Figure, Figure]:
    """The time constant and the dead time, of curves that end at 1. Each is in doubt by half a sample."""
    early, later = (np.array([_crossing(times, each, lags) for each in shares]) for lags in (1 / 3, 1.0))
    lag = 1.5 * (later - early)
    return _figure(dt * lag, dt / 2), _figure(dt * (late + np.maximum(later - lag, 0.0)), dt / 2)


def _crossing(times: Array, shares: Array, lags: float) -> float:
    """When it has gone as far as a first-order lag does in so many time constants."""
    gone = -np.log(np.maximum(1 - shares, 1e-9))
    after = int(np.argmax(gone >= lags))
    return float(np.interp(lags, gone[max(after - 1, 0) : after + 1], times[max(after - 1, 0) : after + 1]))


def _figure(values: Array, least: float = 0.0) -> Figure:
    return float(values[0]), max(float(np.nan_to_num(jackknife(values[1:]), nan=np.inf)), least)
