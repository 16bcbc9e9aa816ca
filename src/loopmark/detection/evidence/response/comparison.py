"""How a live sensor's response compares with the model's.

The residual w and the commands' modelled effect p on it are each correlated with the watermark, lag by
lag. On a plant with a times the model's gain that is d samples later, R_w + R_p = a · R_p(lag - d),
whatever the controller. A *record* holds R_w, then R_p, then two variances of their noise.
"""

import math

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.signals import EFFECT, RESIDUAL, ROUND, WATERMARK, Signals, tile_of
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, correlate, fill, load, splat, store, total
from loopmark.native.struct import Floats, Struct

COMMANDS = 25.0  # p with this many times the energy of the noise and the watermark is a transient
LEAST_TOLERANCE = 0.1  # of the gain: no plant stays closer to its model than this
GAIN, DELAY, MISFIT, SIZE = range(4)  # the figures of a fit


class Comparison(Struct):
    lags: int
    earliest: int  # the delays that are tried
    latest: int
    template: Floats  # the model's R_p, of length 1, with margins for those delays
    effect: Floats  # a record's R_p, likewise
    tolerance: float
    threshold: float
    follow: float
    offsets: Floats  # of w and p, which are taken out
    effect_weight: float
    peak: float = 1.0  # their recent energy, in units of what is unusual
    factors: Floats
    recent: Floats
    lasting: Floats
    fit: Floats  # of the lasting record
    trial: Floats
    as_modelled: Floats
    normal: Floats  # the fit that was accepted
    normal_shape: Floats  # and what it left unexplained
    work: Floats
    settling: int = 0
    differs: int = 0  # enough that the watermark test may go off on it
    differed: int = 0  # for so many batches in a row
    slumped: int = 0  # batches for which a sudden loss of gain is still owed a `spoofed` alarm
    changed: int = 0  # batches for which the alarm stays on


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
        follow=min(2 / lags, 0.1),
        effect_weight=1 / (ROUND * COMMANDS * (1 + float(echo @ echo))),
        offsets=np.zeros(2),
        factors=np.zeros(ROUND),
        recent=np.zeros(2 * lags + 2),
        lasting=np.zeros(2 * lags + 2),
        fit=as_modelled,
        trial=as_modelled,
        as_modelled=as_modelled,
        normal=as_modelled,
        normal_shape=np.zeros(lags),
        work=np.zeros(lags),
    )


@inline
def centre(c: Comparison, s: Signals) -> None:
    """Take the slow part out of this tile's w and p alike, so that a load does not drown them."""
    for k in range(2):
        row = tile_of(s, RESIDUAL + k)
        values = load(row) - splat(c.offsets[k])
        store(row, values)
        c.offsets[k] += c.follow / ROUND * total(values)


@inline
def gather_record(c: Comparison, s: Signals, horizon: int, record: Floats) -> None:
    """Add the tile's correlations, with less weight while w or p is unusually large."""
    lags, factors, along, noise = c.lags, c.factors, splat(0.0), splat(0.0)
    w, p = tile_of(s, RESIDUAL) - lags, tile_of(s, EFFECT) - lags
    energy = total(load(w + lags) * load(w + lags)) / ROUND
    effect = total(load(p + lags) * load(p + lags)) * c.effect_weight
    c.peak = max((1.0 - 2.0 * c.follow) * c.peak, energy / 4, effect, 1.0)
    weighted = load(tile_of(s, WATERMARK) - (horizon + 1)) * splat(1.0 / c.peak)
    store(factors, weighted)
    for k in range(0, lags, LANES):
        no_unroll()
        step = correlate(factors, w + k)
        noise = noise + load(w + k) * load(w + k)
        along = along + step * load(c.template + c.latest + k)
        store(record + k, load(record + k) + step)
        store(record + lags + k, load(record + lags + k) + correlate(factors, p + k))
    record[2 * lags] += total(weighted * weighted) * total(noise) / lags
    record[2 * lags + 1] += total(along) ** 2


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
    fit[GAIN], fit[DELAY], fit[MISFIT] = 1.0, 0.0, math.inf
    for delay in range(c.earliest, c.latest + 1):
        gain = min(max(gain_at(c, record, delay), 0.0), 100.0)
        misfit = unexplained(c, record, gain, delay)
        if misfit < fit[MISFIT]:
            fit[GAIN], fit[DELAY], fit[MISFIT] = gain, delay, misfit
    fit[SIZE] = max(abs(inner(record + c.lags, c.template + c.latest, c.lags)), 1e-20)


@helper
def distance(
    c: Comparison, record: Floats, fit: Floats, normal: Floats, tolerance: float, shape: float
) -> float:
    """In squared standard errors, from a record to the nearest response within the tolerance of `normal`."""
    seldom()
    gain = gain_at(c, record, int(normal[DELAY]))
    gain = min(max(gain, normal[GAIN] * (1 - tolerance)), normal[GAIN] * (1 + tolerance))
    # Where the commands' own noise makes that gain a poor one, the normal gain is nearer.
    fitted = _distance_at(c, record, fit, gain, int(normal[DELAY]), shape)
    return min(fitted, _distance_at(c, record, fit, normal[GAIN], int(normal[DELAY]), shape))


@helper
def _distance_at(c: Comparison, record: Floats, fit: Floats, gain: float, usual: int, shape: float) -> float:
    """Along two fixed templates, at the usual delay and at the record's own. It leaves the gap in `work`."""
    seldom()
    own = int(fit[DELAY])
    unexplained(c, record, gain, usual)
    for k in range(c.lags):
        c.work[k] -= shape * fit[SIZE] * c.normal_shape[k]
    one, other, lags = c.template + c.latest - usual, c.template + c.latest - own, c.lags
    length, first = max(inner(one, one, lags), 1e-6), inner(c.work, one, lags)
    energy, overlap = first * first / length, inner(one, other, lags) / length
    if own != usual:
        second = inner(c.work, other, lags) - overlap * first
        energy += second * second / max(inner(other, other, lags) - overlap * overlap * length, 1e-6)
    return energy / max(record[2 * c.lags], record[2 * c.lags + 1], 1e-20)
