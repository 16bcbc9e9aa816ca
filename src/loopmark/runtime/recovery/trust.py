"""Which sensors to do without, and when to take them back. Every set of sensors is a mask."""

import numpy as np

from loopmark.arrays import bit_mask
from loopmark.design.recovery.fallback import Fallback
from loopmark.detection.evidence.noise.test import Gauges
from loopmark.detection.evidence.sensors import Life
from loopmark.detection.forgery import Forgery
from loopmark.model.recovery import CAUSES
from loopmark.native.hints import no_unroll
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES
from loopmark.native.struct import Ints, Struct
from loopmark.runtime.checker import Checker
from loopmark.runtime.monitor import Monitor

# The first two are also the tests' places.
SPOOFED_CAUSE, ANOMALY_CAUSE, UNVERIFIED_CAUSE, IMPLAUSIBLE_CAUSE = range(len(CAUSES))
QUIET = 50  # samples with nothing against a sensor before it comes back: over twice a gap within one alarm


class Trust(Struct):
    outputs: int
    on: int
    forgeable: int
    provable: int  # those whose proofs of life come in a useful time
    limited: int  # those in a part of the plant that has safe limits
    spare: int  # those that suspicion alone may set aside
    order: Ints  # in which suspects are set aside
    parts: Ints  # for each sensor, the outputs of its part of the plant
    holdings: int
    needs: Ints  # sensors that are enough
    holds: Ints  # for these outputs
    life: Life
    forgery: Forgery
    gauges: Gauges
    climbing: Ints  # the samples for which each CUSUM has been above 0
    called: int = 0  # forged, on their own evidence
    guessed: int = 0  # the likeliest, while an alarm names none
    unnamed: int = 0  # the tests whose alarm that is
    suspects: int = 0  # not proved since the last of either. They include both
    waived: int = 0  # need not agree with the estimate
    silent: int = 0
    out: int = 0
    lost: int = 0  # the outputs that the rest cannot hold
    verified: Ints
    asked: Ints  # the sample from which a suspect must prove itself
    accused: Ints  # the last one that told against it


def start_trust(fallback: Fallback, monitor: Monitor) -> Trust:
    recovery, m, gauges = fallback.model.recovery, len(fallback.floor), monitor.gauges
    assert recovery and monitor.life
    return Trust(
        outputs=m,
        on=bit_mask(map(CAUSES.index, recovery.on)),
        forgeable=bit_mask(fallback.lags),
        provable=bit_mask(fallback.provable),
        limited=bit_mask(filter(fallback.is_limited, range(m))),
        spare=bit_mask(filter(fallback.is_spare, range(m))),
        order=[*fallback.lags, *recovery.trusted],
        parts=[bit_mask(fallback.part_of(i).outputs) for i in range(m)],
        holdings=len(fallback.holdings),
        needs=[bit_mask(used) for used, _ in fallback.holdings],
        holds=[bit_mask(part.outputs) for _, part in fallback.holdings],
        life=monitor.life,
        forgery=monitor.forgery,
        gauges=gauges,
        climbing=np.zeros(gauges.sums.size),
        verified=np.full(m, -1),
        asked=np.zeros(m),
        accused=np.full(m, -1),
    )


@inline
def _cusum_count(t: Trust) -> int:
    return (t.gauges.joint + t.gauges.own + 1) * LANES


@inline
def judge_sensors(t: Trust, checker: Checker, disagreeing: int, now: int) -> None:
    """Follow this sample's alarms and proofs."""
    fresh = silent = 0
    for k in range(t.life.count):
        i, verified = t.life.sensors[k].signals.sensor, t.life.sensors[k].proof.verified
        fresh |= (verified > t.verified[i] and verified >= t.asked[i]) << i
        t.verified[i] = verified
    for k in range(_cusum_count(t) if t.on >> ANOMALY_CAUSE & 1 else 0):
        t.climbing[k] = (t.climbing[k] + 1) * (t.gauges.sums[k] > 0.0)
    against = _hear_alarms(t, checker, now) | disagreeing & ~t.waived
    if not t.suspects:
        return
    for i in range(t.outputs):
        no_unroll()
        silent |= (checker.integrity.silence[i] > checker.integrity.limit) << i
        if against >> i & 1:
            t.accused[i] = now
        elif (fresh | ~t.provable) >> i & 1 and now - t.accused[i] > QUIET and now > t.asked[i]:
            t.suspects &= ~(1 << i)
    t.called, t.waived, t.silent = t.called & t.suspects, t.waived & t.suspects, silent
    _choose_sensors(t)


@helper
def _hear_alarms(t: Trust, checker: Checker, now: int) -> int:
    """Returns the sensors that the alarms tell against."""
    alarmed = t.on >> UNVERIFIED_CAUSE & t.forgery.unverified.active
    named = t.forgery.verdict.overdue if alarmed else 0
    if t.on >> IMPLAUSIBLE_CAUSE & 1:
        alarmed, named = alarmed | (checker.balanced.named[0] != 0), named | checker.balanced.named[0]
    for k in (SPOOFED_CAUSE, ANOMALY_CAUSE):
        episodes = checker.running[k].episodes
        if t.on >> k & episodes.active:
            alarmed = 1
            named |= checker.running[k].scores.named[0] if episodes.end == now else 0
    begun = named & t.forgeable & ~t.called
    t.called |= begun
    likeliest = 0
    for k in (SPOOFED_CAUSE, ANOMALY_CAUSE):
        episodes = checker.running[k].episodes
        if not t.on >> k & episodes.active or episodes.named or t.called:
            t.unnamed &= ~(1 << k)
        elif episodes.start == now:
            begun, t.unnamed = 1, t.unnamed | 1 << k
        likeliest |= episodes.suspect if t.unnamed >> k & 1 else 0
    t.guessed = (t.guessed | likeliest) & t.forgeable if t.unnamed else 0
    for i in range(t.outputs if begun else 0):
        t.asked[i] = now
    t.suspects |= t.forgeable if begun else t.guessed
    # A sensor that cannot prove itself waits until all the trouble is over.
    return named | t.guessed | (~t.provable if alarmed or t.called & t.provable else 0)


@inline
def _held_by(t: Trust, used: int) -> int:
    held = 0
    for k in range(t.holdings):
        no_unroll()
        held |= 0 if t.needs[k] & ~used else t.holds[k]
    return held


@helper
def _choose_sensors(t: Trust) -> None:
    """Suspicion alone takes a part's last sensor only where safe limits say that it can run blind."""
    out, touched = t.called | t.guessed, 0
    for k in range(t.outputs):
        i = t.order[k]
        rest = ~(out | t.silent | 1 << i)
        if rest & t.parts[i] or t.limited >> i & 1:
            out |= 1 << i & t.suspects & t.spare & _held_by(t, rest)
        touched |= t.parts[i] if out >> i & 1 else 0
    t.out, t.lost = out, touched & ~_held_by(t, ~(out | t.silent))


@inline
def clean_until(t: Trust, checker: Checker, sensor: int, now: int) -> int:
    """The earliest sample at which a forgery of this sensor can have begun.

    An addition to true readings leaves them live. It began when the highest CUSUM last left 0 or, if it
    crept up to `implausible`, at any time.
    """
    if t.on >> IMPLAUSIBLE_CAUSE & checker.balanced.named[0] >> sensor & 1:
        return 0
    if not t.on >> ANOMALY_CAUSE & checker.running[ANOMALY_CAUSE].episodes.active:
        return t.verified[sensor]
    highest = 0
    for k in range(_cusum_count(t)):
        no_unroll()
        highest = k if t.gauges.sums[k] > t.gauges.sums[highest] else highest
    onset = min(now + 1 - t.climbing[highest], now)
    return min(onset, t.verified[sensor]) if t.provable >> sensor & 1 else onset
