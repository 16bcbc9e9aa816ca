"""The recent past, and the roll-back: a second estimate that runs through it again with other sensors.

That takes a fixed amount of work in each step, until it has caught up with the live estimate and replaces it.
"""

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.native.jit import helper, inline
from loopmark.native.struct import Floats, Ints, Struct
from loopmark.runtime.recovery.estimate import (
    CAREFUL,
    Estimate,
    follow_sample,
    restore,
    save,
    saved_size,
    start_estimate,
)

# Samples run again in each step. More end a roll-back sooner, and lengthen its steps (`run.py recovering`).
PACE = 12
# A roll-back begins at a saved estimate. Those take a quarter of the samples' room, within these bounds.
FEWEST_MARKS, LEAST_SPACING = 32, 32
TAKEN_ON_TRUST = 100  # the most samples at the start of a run that may go into locating the state


class History(Struct):
    outputs: int
    width: int
    size: int  # samples in the ring
    spacing: int
    pitch: int
    rows: Floats  # y and then u, less the operating point
    unused: Ints  # for each sample, a mask of the sensors that were left out
    marks: Floats  # the estimate before every `spacing`th sample, `pitch` apart
    spare: Floats
    live: Estimate
    rerun: Estimate
    earliest: int = 0  # no roll-back goes before this sample
    out: int = 0  # a mask of the sensors to leave out
    pending: int = 0  # and of those whose change has yet to be carried back
    since: Ints  # to this sample
    tainted: int = 0  # and of those that were last clean before the memory begins
    start: int = 0
    position: int = -1  # of the rerun, if one is under way


def start_history(design: CompiledDesign) -> History:
    (m, q), memory, pitch = design.plant.D.shape, design.fallback.memory, saved_size(len(design.L))
    spacing = max(min(4 * pitch // (m + q), memory // FEWEST_MARKS), LEAST_SPACING)
    marks = -(-memory // spacing) + 1
    return History(
        outputs=m,
        width=m + q,
        size=marks * spacing,
        spacing=spacing,
        pitch=pitch,
        rows=np.zeros((marks * spacing, m + q)),
        unused=np.zeros(marks * spacing),
        marks=np.zeros((marks, pitch)),
        spare=np.zeros(pitch),
        live=start_estimate(design),
        rerun=start_estimate(design),
        since=np.zeros(m),
    )


@inline
def sample_row(h: History, sample: int) -> Floats:
    return h.rows + sample % h.size * h.width


@inline
def _mark_of(h: History, sample: int) -> Floats:
    return h.marks + sample % h.size // h.spacing * h.pitch


@inline
def _oldest(h: History, now: int) -> int:
    return max(now - now % h.spacing + h.spacing - h.size, 0)


@inline
def change_sensor(h: History, sensor: int, since: int, now: int) -> None:
    """Leave the sensor out from that sample on or, if it is out, take it in."""
    bit = 1 << sensor
    h.out ^= bit
    h.tainted = h.tainted & ~bit | bit * (since < _oldest(h, now)) & h.out
    h.since[sensor] = min(since, h.since[sensor]) if h.pending & bit else since
    h.pending, h.position = h.pending | bit, -1


@helper
def _feed_estimate(h: History, e: Estimate, sample: int) -> int:
    if sample % h.spacing == 0:
        save(e, _mark_of(h, sample))
    return follow_sample(
        e, sample_row(h, sample), sample_row(h, sample) + h.outputs, h.unused[sample % h.size]
    )


@inline
def take_sample(h: History, now: int) -> None:
    """Its row is filled already. A sensor that is coming back waits for the rerun."""
    h.unused[now % h.size] = h.out | h.pending
    if h.earliest == now < TAKEN_ON_TRUST and not h.live.filter.settled and not h.out:
        h.earliest += 1
    _feed_estimate(h, h.live, now)


@inline
def _begin_rerun(h: History, now: int) -> None:
    """The shortest roll-back goes first, together with any that are up to twice as long."""
    latest = 0
    for i in range(h.outputs):
        latest = max(latest, h.since[i]) if h.pending >> i & 1 else latest
    first = latest
    for i in range(h.outputs):
        if h.pending >> i & 1 and h.since[i] >= 2 * latest - now:
            first = min(first, h.since[i])
    first = max(min(first, now), _oldest(h, now))
    h.position = h.start = first - first % h.spacing
    restore(h.rerun, _mark_of(h, first))
    h.start = h.start if first > _oldest(h, now) else 0


@helper
def catch_up(h: History, now: int) -> bool:
    """Returns whether the rerun has taken sample `now`."""
    if h.position < 0:
        _begin_rerun(h, now)
    work = 0
    while work < PACE * CAREFUL and h.position <= now:
        changed, slot = 0, h.position % h.size
        for i in range(h.outputs):
            changed |= (h.since[i] <= h.position) << i
        changed &= h.pending
        h.unused[slot] = h.unused[slot] & ~changed | h.out & changed
        work += _feed_estimate(h, h.rerun, h.position)
        h.position += 1
    return h.position > now


@inline
def adopt_rerun(h: History) -> None:
    """The rerun becomes the live estimate."""
    save(h.rerun, h.spare)
    restore(h.live, h.spare)
    for i in range(h.outputs):
        h.pending &= ~((h.since[i] >= h.start) << i)
    h.position = -1
