"""How a live sensor's response compares with the model's: the source of `changed`.

The residual w and the commands' modelled effect p on it are each correlated with the watermark, lag by
lag. On a plant with a times the model's gain that is d samples later, R_w + R_p = a · R_p(lag - d),
whatever the controller. A *record* holds R_w, then R_p, then two variances of their noise.
"""

import math

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.detection.life.guess import Guess
from loopmark.detection.life.signals import EFFECT, RESIDUAL, TILE, WATERMARK, Signals, correlate, tile_of
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, copy, fill, load, no_unroll, seldom, splat, store, total
from loopmark.native.struct import Floats, Struct

# What each batch leaves of the records before it. The recent record must see a fading gain before the
# watermark test does; the lasting one must give the gain to a few percent (`figures.py changes`).
RECENT, LASTING = 0.55, 0.95
# In squared standard errors: a batch, or the recent record, that is this far from the lasting one ends it.
BATCH_BREAK, RECENT_BREAK = 14.0, 7.0
SAGGING = 0.87  # a recent gain under this needs `spoofed` confirmed. A sound plant's is 1% of the time
COMMANDS = 25.0  # p with this many times the energy of the noise and the watermark is a transient
# A gain that falls under SLUMP at once may be learned before the watermark test goes off. For SLUMP_BATCHES
# that test may then raise one alarm by itself. SLUMP lies between the `scaling` attack's gain and the least
# that the healthy evaporator shows.
SLUMP, SLUMP_BATCHES = 0.62, 12
MISSHAPEN = 0.15  # the share of the response's energy that gain and delay may leave unexplained
NOISY = 5.0  # times its mean, which the noise in that energy hardly ever reaches
LINGERING = 4  # normal batches in a row that end `changed`: fewer let a borderline plant flicker
SETTLING = 8  # batches after `accept` for which what is accepted follows the estimate as it improves
LEAST_TOLERANCE = 0.1  # of the gain: no plant stays closer to its model than this
GAIN, DELAY, MISFIT, SIZE = range(4)  # the figures of a fit


class Comparison(Struct):
    learned = (
        "recent",
        "lasting",
        "fit",
        "normal",
        "normal_shape",
        "settling",
        "differs",
        "differed",
        "changed",
    )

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
        effect_weight=1 / (TILE * COMMANDS * (1 + float(echo @ echo))),
        offsets=np.zeros(2),
        factors=np.zeros(TILE),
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
        c.offsets[k] += c.follow / TILE * total(values)


@inline
def gather_record(c: Comparison, s: Signals, horizon: int, record: Floats) -> None:
    """Add the tile's correlations, with less weight while w or p is unusually large."""
    lags, factors, along = c.lags, c.factors, splat(0.0)
    w, p = tile_of(s, RESIDUAL) - lags, tile_of(s, EFFECT) - lags
    energy = total(load(w + lags) * load(w + lags)) / TILE
    effect = total(load(p + lags) * load(p + lags)) * c.effect_weight
    c.peak = max((1.0 - 2.0 * c.follow) * c.peak, energy / 4, effect, 1.0)
    weighted = load(tile_of(s, WATERMARK) - (horizon + 1)) * splat(1.0 / c.peak)
    store(factors, weighted)
    for k in range(0, lags, LANES):
        no_unroll()
        step = correlate(factors, w + k)
        along = along + step * load(c.template + c.latest + k)
        store(record + k, load(record + k) + step)
        store(record + lags + k, load(record + lags + k) + correlate(factors, p + k))
    record[2 * lags] += total(weighted * weighted) * energy
    record[2 * lags + 1] += total(along) ** 2


@inline
def _inner(a: Floats, b: Floats, lags: int) -> float:
    result = splat(0.0)
    for k in range(0, lags, LANES):
        no_unroll()
        result = result + load(a + k) * load(b + k)
    return total(result)


@helper
def _spread_effect(c: Comparison, record: Floats) -> None:
    """R_p is 0 before its first lag, and is taken to stay as it is after its last."""
    seldom()
    copy(c.effect + c.latest, record + c.lags, c.lags)
    fill(c.effect + c.latest + c.lags, record[2 * c.lags - 1], -c.earliest)


@helper
def _unexplained(c: Comparison, record: Floats, gain: float, delay: int) -> float:
    """Put R_w + R_p - gain · R_p(lag - delay) in `work`, and return its energy. R_p must be in `effect`."""
    seldom()
    for k in range(0, c.lags, LANES):
        delayed = load(c.effect + c.latest - delay + k)
        store(c.work + k, load(record + k) + load(record + c.lags + k) - splat(gain) * delayed)
    return _inner(c.work, c.work, c.lags)


@helper
def _gain(c: Comparison, record: Floats, delay: int) -> float:
    """The template is the instrument, so that noise which w and p share does not bias it."""
    seldom()
    template = c.template + c.latest - delay
    whole = _inner(record, template, c.lags) + _inner(record + c.lags, template, c.lags)
    modelled = _inner(c.effect + c.latest - delay, template, c.lags)
    return whole / modelled if abs(modelled) > 1e-20 else 1.0


@helper
def _fit(c: Comparison, record: Floats, fit: Floats) -> None:
    """It leaves the record's R_p in `effect`."""
    seldom()
    _spread_effect(c, record)
    fit[GAIN], fit[DELAY], fit[MISFIT] = 1.0, 0.0, math.inf
    for delay in range(c.earliest, c.latest + 1):
        gain = min(max(_gain(c, record, delay), 0.0), 100.0)
        misfit = _unexplained(c, record, gain, delay)
        if misfit < fit[MISFIT]:
            fit[GAIN], fit[DELAY], fit[MISFIT] = gain, delay, misfit
    fit[SIZE] = max(abs(_inner(record + c.lags, c.template + c.latest, c.lags)), 1e-20)


@helper
def _distance(
    c: Comparison, record: Floats, fit: Floats, normal: Floats, tolerance: float, shape: float
) -> float:
    """In squared standard errors, from a record to the nearest response within the tolerance of `normal`."""
    seldom()
    gain = _gain(c, record, int(normal[DELAY]))
    gain = min(max(gain, normal[GAIN] * (1 - tolerance)), normal[GAIN] * (1 + tolerance))
    # Where the commands' own noise makes that gain a poor one, the normal gain is nearer.
    fitted = _distance_at(c, record, fit, gain, int(normal[DELAY]), shape)
    return min(fitted, _distance_at(c, record, fit, normal[GAIN], int(normal[DELAY]), shape))


@helper
def _distance_at(c: Comparison, record: Floats, fit: Floats, gain: float, usual: int, shape: float) -> float:
    """Along two fixed templates, at the usual delay and at the record's own. It leaves the gap in `work`."""
    seldom()
    own = int(fit[DELAY])
    _unexplained(c, record, gain, usual)
    for k in range(c.lags):
        c.work[k] -= shape * fit[SIZE] * c.normal_shape[k]
    one, other, lags = c.template + c.latest - usual, c.template + c.latest - own, c.lags
    length, first = max(_inner(one, one, lags), 1e-6), _inner(c.work, one, lags)
    energy, overlap = first * first / length, _inner(one, other, lags) / length
    if own != usual:
        second = _inner(c.work, other, lags) - overlap * first
        energy += second * second / max(_inner(other, other, lags) - overlap * overlap * length, 1e-6)
    return energy / max(record[2 * c.lags], record[2 * c.lags + 1], 1e-20)


@helper
def _is_misshapen(c: Comparison, record: Floats, fit: Floats, misfit: float) -> bool:
    seldom()
    noise = NOISY * c.lags * record[2 * c.lags]
    return misfit > max(MISSHAPEN * (fit[GAIN] * fit[SIZE]) ** 2, noise)


@inline
def _blend(c: Comparison, record: Floats, kept: float, batch: Floats) -> None:
    for k in range(2 * c.lags + 2):
        record[k] = (kept if k < 2 * c.lags else kept * kept) * record[k] + batch[k]


@helper
def compare(c: Comparison, batch: Floats, sudden: bool, slowed: bool) -> None:
    """Take in a batch that was proved live. After a `sudden` change, the ones before it no longer count."""
    seldom()
    _fit(c, batch, c.trial)
    broken = _distance(c, batch, c.trial, c.fit, 0.0, 0.0) > BATCH_BREAK
    c.slumped -= c.slumped > 0
    if (broken or sudden) and c.trial[GAIN] < SLUMP and c.differed <= 1 and not slowed:
        c.slumped = SLUMP_BATCHES
    sudden = sudden or broken
    _blend(c, c.recent, 0.0 if sudden else RECENT, batch)
    _blend(c, c.lasting, 0.0 if sudden else LASTING, batch)
    _fit(c, c.recent, c.trial)
    if _distance(c, c.recent, c.trial, c.fit, 0.0, 0.0) > RECENT_BREAK:
        copy(c.lasting, c.recent, 2 * c.lags + 2)
    sagging = _gain(c, c.recent, 0) < SAGGING
    shifted = c.trial[DELAY] != 0 and _distance(c, c.recent, c.trial, c.as_modelled, 1.0, 0.0) > RECENT_BREAK
    c.differs = sagging or shifted or _is_misshapen(c, c.recent, c.trial, c.trial[MISFIT])
    _fit(c, c.lasting, c.fit)
    if c.settling:
        c.settling -= 1
        _take_as_normal(c)
    distance = _distance(c, c.lasting, c.fit, c.normal, c.tolerance, 1.0)
    misfit = min(c.fit[MISFIT], _inner(c.work, c.work, c.lags))
    # The alarm begins on strong evidence, and ends only when the best estimate has been normal for a while.
    if distance > (1.0 if c.changed else c.threshold) or _is_misshapen(c, c.lasting, c.fit, misfit):
        c.changed = LINGERING
    else:
        c.changed = max(c.changed - 1, 0)
    c.differs |= c.changed > 0 or slowed
    c.differed = min(c.differed + 1, 2) * c.differs


@helper
def _take_as_normal(c: Comparison) -> None:
    seldom()
    copy(c.normal, c.fit, SIZE + 1)
    _spread_effect(c, c.lasting)
    _unexplained(c, c.lasting, c.fit[GAIN], int(c.fit[DELAY]))
    for k in range(c.lags):
        c.normal_shape[k] = c.work[k] / c.fit[SIZE]


@inline
def accept(c: Comparison) -> None:
    if c.changed:
        _take_as_normal(c)
        c.changed, c.settling = 0, SETTLING
