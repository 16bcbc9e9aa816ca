"""Whether a live sensor differs from its model, batch by batch: the source of `changed`."""

from loopmark.detection.evidence.response.comparison import (
    DELAY,
    GAIN,
    MISFIT,
    SIZE,
    Comparison,
    distance,
    fit_record,
    gain_at,
    inner,
    spread_effect,
    unexplained,
)
from loopmark.native.hints import seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import copy
from loopmark.native.struct import Floats

# What each batch leaves of the records before it. The recent record must see a fading gain before the
# watermark test does; the lasting one must give the gain to a few percent (`figures.py changes`).
RECENT, LASTING = 0.55, 0.95
# In squared standard errors: a batch, or the recent record, that is this far from the lasting one ends it.
BATCH_BREAK, RECENT_BREAK = 14.0, 7.0
SAGGING = 0.87  # a recent gain under this needs `spoofed` confirmed. A sound plant's is 1% of the time
# A gain that falls under SLUMP at once may be learned before the watermark test goes off. For SLUMP_BATCHES
# that test may then raise one alarm by itself. SLUMP lies between the `scaling` attack's gain and the least
# that the healthy evaporator shows.
SLUMP, SLUMP_BATCHES = 0.62, 12
NOTHING = 0.02  # of the model's gain: a response under this is missing, and not changed
MISSHAPEN = 0.15  # the share of the response's energy that gain and delay may leave unexplained
NOISY = 5.0  # times its mean, which the noise in that energy hardly ever reaches
LINGERING = 4  # normal batches in a row that end `changed`: fewer let a borderline plant flicker
SETTLING = 8  # batches after `accept` for which what is accepted follows the estimate as it improves


@helper
def _is_misshapen(c: Comparison, record: Floats, fit: Floats, misfit: float) -> bool:
    seldom()
    noise = NOISY * c.lags * record[2 * c.lags]
    return misfit > max(MISSHAPEN * (fit[GAIN] * fit[SIZE]) ** 2, noise)


@inline
def lacks_response(c: Comparison, batch: Floats) -> bool:
    """An inverted response has none of the model's either, though a little of it fits at some delay.

    Lively commands can drown the comparison, so it must also be far from the model's, in standard errors.
    """
    fit_record(c, batch, c.trial)
    if c.trial[GAIN] >= max(NOTHING, -gain_at(c, batch, 0)):
        return False
    return distance(c, batch, c.trial, c.as_modelled, 0.0, 0.0) > BATCH_BREAK


@inline
def _blend(c: Comparison, record: Floats, kept: float, batch: Floats) -> None:
    for k in range(2 * c.lags + 2):
        record[k] = (kept if k < 2 * c.lags else kept * kept) * record[k] + batch[k]


@helper
def compare(c: Comparison, batch: Floats, sudden: bool, slowed: bool) -> None:
    """Take in a batch that was proved live. After a `sudden` change, the ones before it no longer count."""
    seldom()
    fit_record(c, batch, c.trial)
    broken = distance(c, batch, c.trial, c.fit, 0.0, 0.0) > BATCH_BREAK
    c.slumped -= c.slumped > 0
    if (broken or sudden) and c.trial[GAIN] < SLUMP and c.differed <= 1 and not slowed:
        c.slumped = SLUMP_BATCHES
    sudden = sudden or broken
    _blend(c, c.recent, 0.0 if sudden else RECENT, batch)
    _blend(c, c.lasting, 0.0 if sudden else LASTING, batch)
    fit_record(c, c.recent, c.trial)
    if distance(c, c.recent, c.trial, c.fit, 0.0, 0.0) > RECENT_BREAK:
        copy(c.lasting, c.recent, 2 * c.lags + 2)
    sagging = gain_at(c, c.recent, 0) < SAGGING
    shifted = c.trial[DELAY] != 0 and distance(c, c.recent, c.trial, c.as_modelled, 1.0, 0.0) > RECENT_BREAK
    c.differs = sagging or shifted or _is_misshapen(c, c.recent, c.trial, c.trial[MISFIT])
    fit_record(c, c.lasting, c.fit)
    if c.settling:
        c.settling -= 1
        _take_as_normal(c)
    apart = distance(c, c.lasting, c.fit, c.normal, c.tolerance, 1.0)
    misfit = min(c.fit[MISFIT], inner(c.work, c.work, c.lags))
    # The alarm begins on strong evidence, and ends only when the best estimate has been normal for a while.
    unusual = apart > (1.0 if c.changed else c.threshold) or _is_misshapen(c, c.lasting, c.fit, misfit)
    if unusual and c.fit[GAIN] >= NOTHING:
        c.changed = LINGERING
    else:
        c.changed = max(c.changed - 1, 0)
    c.differs |= c.changed > 0 or slowed
    c.differed = min(c.differed + 1, 2) * c.differs


@helper
def _take_as_normal(c: Comparison) -> None:
    seldom()
    copy(c.normal, c.fit, SIZE + 1)
    spread_effect(c, c.lasting)
    unexplained(c, c.lasting, c.fit[GAIN], int(c.fit[DELAY]))
    for k in range(c.lags):
        c.normal_shape[k] = c.work[k] / c.fit[SIZE]


@inline
def accept(c: Comparison) -> None:
    if c.changed:
        _take_as_normal(c)
        c.changed, c.settling = 0, SETTLING
