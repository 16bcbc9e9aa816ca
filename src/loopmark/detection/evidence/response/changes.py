"""Whether a live sensor differs from its model, batch by batch. The newest batch's fit is in `trial`."""

from loopmark.detection.evidence.response.comparison import (
    FIT_DELAY,
    FIT_GAIN,
    FIT_SIZE,
    MISFIT,
    Comparison,
    distance,
    fit_record,
    gain_at,
    inner,
    unexplained,
)
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import copy
from loopmark.native.struct import Floats

# What each batch leaves of the records before it. The recent record must see a fading gain before the echo
# test does, and the lasting one must give the gain to a few percent.
RECENT_KEPT, LASTING_KEPT = 0.55, 0.95
# In squared standard errors. A batch, or the recent record, that is this far from the lasting one ends it.
# Without them, `changed` comes later as a gain fades, and ends later when a plant is mended.
BATCH_BREAK, RECENT_BREAK = 14.0, 7.0
# A sensor whose recent gain at the model's delay is under this differs from its model. A sound plant's is 1%
# of the time. Without it, a gain that fades to half is called forged.
DIFFERING_GAIN = 0.87
# Between the gain of the `scaling` attack and the least that the healthy evaporator shows. Without it, a
# third of those attacks on one sensor are learned and never called `spoofed`.
SLUMPED_GAIN = 0.62
LEAST_GAIN = 0.02  # a response under this is missing, and not changed
# A response has changed its shape if gain and delay leave this share of its energy unexplained, and that is
# this many times what noise leaves. Without them, a new resonance is noticed six times later.
MISSHAPEN_SHARE, MISSHAPEN_NOISE = 0.15, 5.0
NORMAL_BATCHES = 4  # in a row, that end a change. With one, a rate limit raises half as many alarms again
SETTLING_BATCHES = 8  # after `accept`, for which what is accepted follows the estimate as it improves


@inline
def lacks_response(c: Comparison, batch: Floats) -> bool:
    """An inverted response has none of the model's either, though a little of it fits at some delay."""
    return c.trial[FIT_GAIN] < max(LEAST_GAIN, -gain_at(c, batch, 0))


@inline
def blend_record(c: Comparison, record: Floats, kept: float, batch: Floats) -> None:
    for k in range(2 * c.lags + 2):
        no_unroll()
        record[k] = (kept if k < 2 * c.lags else kept * kept) * record[k] + batch[k]


@inline
def compare_batch(c: Comparison, batch: Floats, sudden: bool) -> None:
    """Take in a batch that was proved live. After a `sudden` change, the ones before it no longer count."""
    sudden = sudden or distance(c, batch, c.trial, c.fit, 0.0, 0.0) > BATCH_BREAK
    c.slumped = sudden and c.trial[FIT_GAIN] < SLUMPED_GAIN <= c.fit[FIT_GAIN]
    blend_record(c, c.recent, 0.0 if sudden else RECENT_KEPT, batch)
    blend_record(c, c.lasting, 0.0 if sudden else LASTING_KEPT, batch)
    fit_record(c, c.recent, c.trial)
    c.differs = gain_at(c, c.recent, 0) < DIFFERING_GAIN
    if distance(c, c.recent, c.trial, c.fit, 0.0, 0.0) > RECENT_BREAK:
        copy(c.lasting, c.recent, 2 * c.lags + 2)
    fit_record(c, c.lasting, c.fit)
    c.settling = 0 if sudden else c.settling  # what was accepted does not cover a new change
    if c.settling:
        c.settling -= 1
        take_as_normal(c)
    # A change begins on strong evidence, and ends only when the best estimate has been normal for a while.
    apart = distance(c, c.lasting, c.fit, c.normal, c.tolerance, 1.0) > (1.0 if c.changed else c.threshold)
    size, noise = c.fit[FIT_GAIN] * c.fit[FIT_SIZE], c.lags * c.lasting[2 * c.lags]
    misfit = min(c.fit[MISFIT], inner(c.work, c.work, c.lags))
    misshapen = misfit > max(MISSHAPEN_SHARE * size * size, MISSHAPEN_NOISE * noise)
    unusual = (apart or misshapen) and c.fit[FIT_GAIN] >= LEAST_GAIN
    c.changed = NORMAL_BATCHES if unusual else max(c.changed - 1, 0)


@inline
def take_as_normal(c: Comparison) -> None:
    """The lasting record's R_p must be in `effect`."""
    copy(c.normal, c.fit, FIT_SIZE + 1)
    unexplained(c, c.lasting, c.fit[FIT_GAIN], int(c.fit[FIT_DELAY]))
    for k in range(c.lags):
        no_unroll()
        c.normal_shape[k] = c.work[k] / c.fit[FIT_SIZE]
