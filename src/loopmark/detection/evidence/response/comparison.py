"""How a live sensor's response compares with the model's.

The residual w and the commands' modelled effect p on it are each correlated with the watermark, lag by
lag. On a plant with a times the model's gain that is d samples later, R_w + R_p = a · R_p(lag - d),
whatever the controller. A *record* holds R_w, then R_p, then two variances of their noise.
"""

import math

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.signals import EFFECT, RESIDUAL, WATERMARK, Signals, row_of
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, correlate, fill, load, splat, store, total
from loopmark.native.struct import Floats, Struct

LEAST_TOLERANCE = 0.1  # of the gain: no plant stays closer to its model than this
FIT_GAIN, FIT_DELAY, MISFIT, FIT_SIZE = range(4)  # the figures of a fit


class Comparison(Struct):
    lags: int
    earliest: int  # the delays that are tried
    latest: int
    template: Floats  # the model's R_p, of length 1, with margins for those delays
    effect: Floats  # a record's R_p, likewise
    tolerance: float
    threshold: float
    recent: Floats
    lasting: Floats
    fit: Floats  # of the lasting record
    trial: Floats
    normal: Floats  # the fit that was accepted
    normal_shape: Floats  # and what it left unexplained
    work: Floats
    settling: int = 0
    differs: int = 0  # from the model, by enough that the echo may seem to be missing
    slumped: int = 0  # until that is reported
    changed: int = 0  # batches until its response counts as normal again


def start_comparison(guess: Guess, echo: Array, tolerance: float, interval: float) -> Comparison:
    """`echo` is the residual's response to ε, were the sensor forged."""
    early = min(guess.slack, guess.dead_time)
    template = -np.pad(echo, (0, guess.horizon + 1))[guess.dead_time - early : guess.horizon + 1]
    lags, as_modelled = len(template), (1.0, 0.0, 0.0, 0.0)
    latest = min(2 * guess.slack, lags - early - 2)
    template = to_single(template / (np.linalg.norm(template) + 1e-300))
    return Comparison(
        lags=lags,
        earliest=-early,
        latest=latest,
        template=np.concatenate([np.zeros(latest), template, np.full(early, template[-1])]),
        effect=np.zeros(latest + lags + early),
        tolerance=max(tolerance, LEAST_TOLERANCE),
        threshold=2 * math.log(interval),
        recent=np.zeros(2 * lags + 2),
        lasting=np.zeros(2 * lags + 2),
        fit=as_modelled,
        trial=as_modelled,
        normal=as_modelled,
        normal_shape=np.zeros(lags),
        work=np.zeros(lags),
    )


@inline
def gather_record(c: Comparison, s: Signals, horizon: int, record: Floats) -> None:
    """Add the round's correlations."""
    lags, factors, along, noise = c.lags, row_of(s, WATERMARK) - (horizon + 1), splat(0.0), splat(0.0)
    w, p = row_of(s, RESIDUAL) - lags, row_of(s, EFFECT) - lags
    for k in range(0, lags, LANES):
        no_unroll()
        step = correlate(factors, w + k)
        noise = noise + load(w + k) * load(w + k)
        along = along + step * load(c.template + c.latest + k)
        store(record + k, load(record + k) + step)
        store(record + lags + k, load(record + lags + k) + correlate(factors, p + k))
    record[2 * lags] += total(load(factors) * load(factors)) * total(noise) / lags
    record[2 * lags + 1] += total(along) * total(along)


@inline
def inner(a: Floats, b: Floats, lags: int) -> float:
    result = splat(0.0)
    for k in range(0, lags, LANES):
        no_unroll()
        result = result + load(a + k) * load(b + k)
    return total(result)


@helper
def spread_effect(c: Comparison, record: Floats) -> None:
    """R_p is 0 before its first lag, and is taken to stay as it is after its last."""
    seldom()
    copy(c.effect + c.latest, record + c.lags, c.lags)
    fill(c.effect + c.latest + c.lags, record[2 * c.lags - 1], -c.earliest)


@helper
def unexplained(c: Comparison, record: Floats, gain: float, delay: int) -> float:
    """Put R_w + R_p - gain · R_p(lag - delay) in `work`, and return its energy. R_p must be in `effect`."""
    seldom()
    for k in range(0, c.lags, LANES):
        delayed = load(c.effect + c.latest - delay + k)
        store(c.work + k, load(record + k) + load(record + c.lags + k) - splat(gain) * delayed)
    return inner(c.work, c.work, c.lags)


@helper
def gain_at(c: Comparison, record: Floats, delay: int) -> float:
    """The template is the instrument, so that noise which w and p share does not bias it."""
    seldom()
    template = c.template + c.latest - delay
    whole = inner(record, template, c.lags) + inner(record + c.lags, template, c.lags)
    modelled = inner(c.effect + c.latest - delay, template, c.lags)
    return whole / modelled if abs(modelled) > 1e-20 else 1.0


@helper
def fit_record(c: Comparison, record: Floats, fit: Floats) -> None:
    """It leaves the record's R_p in `effect`."""
    seldom()
    spread_effect(c, record)
    fit[FIT_GAIN], fit[FIT_DELAY], fit[MISFIT] = 1.0, 0.0, math.inf
    for delay in range(c.earliest, c.latest + 1):
        gain = min(max(gain_at(c, record, delay), 0.0), 100.0)
        misfit = unexplained(c, record, gain, delay)
        if misfit < fit[MISFIT]:
            fit[FIT_GAIN], fit[FIT_DELAY], fit[MISFIT] = gain, delay, misfit
    fit[FIT_SIZE] = max(abs(inner(record + c.lags, c.template + c.latest, c.lags)), 1e-20)


@helper
def distance(
    c: Comparison, record: Floats, fit: Floats, normal: Floats, tolerance: float, shape: float
) -> float:
    """In squared standard errors, from a record to the nearest response within the tolerance of `normal`."""
    seldom()
    usual = int(normal[FIT_DELAY])
    gain = gain_at(c, record, usual)
    gain = min(max(gain, normal[FIT_GAIN] * (1 - tolerance)), normal[FIT_GAIN] * (1 + tolerance))
    # Lively commands can make that gain a poor one. Without the second try, the car's bends raise `changed`.
    fitted = distance_at(c, record, fit, gain, usual, shape)
    return min(fitted, distance_at(c, record, fit, normal[FIT_GAIN], usual, shape))


@helper
def distance_at(c: Comparison, record: Floats, fit: Floats, gain: float, usual: int, shape: float) -> float:
    """Along the template at the usual delay and at the record's own. It leaves the gap in `work`."""
    seldom()
    own = int(fit[FIT_DELAY])
    unexplained(c, record, gain, usual)
    for k in range(c.lags):
        c.work[k] -= shape * fit[FIT_SIZE] * c.normal_shape[k]
    one, other, lags = c.template + c.latest - usual, c.template + c.latest - own, c.lags
    length, first = max(inner(one, one, lags), 1e-6), inner(c.work, one, lags)
    energy, overlap = first * first / length, inner(one, other, lags) / length
    if own != usual:
        second = inner(c.work, other, lags) - overlap * first
        energy += second * second / max(inner(other, other, lags) - overlap * overlap * length, 1e-6)
    return energy / max(record[2 * c.lags], record[2 * c.lags + 1], 1e-20)
