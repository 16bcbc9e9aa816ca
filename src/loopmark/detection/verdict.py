"""Each sensor's state, and the moves between states. This is the only place where the tests meet.

The controller adds a secret signal, the watermark, to its commands, and three tests look for it in each
sensor's readings. The echo test says whether the effect that the model predicts, its *echo*, is missing.
Proof of life says how long ago the readings last showed that they know the watermark. The response test says
whether the sensor still answers the watermark as it used to, and as the model says.

A worn plant can fail any one of these, so the states below say what they amount to together. A *subject* is
one sensor or, after the last of those, all the sensors together. Sets of sensors are bit masks. Evidence is
given in multiples of its threshold, so over 1 it counts.

`forgery.py` raises `spoofed` while a subject has that state. It raises `unverified` while a proof is overdue
and `changed` while a response is not the normal one, whatever the state is.
"""

import math

import numpy as np

from loopmark.detection.evidence.echo.sums import Echo, restart_echo
from loopmark.detection.evidence.findings import (
    ABSENCE,
    AGE,
    CHANGED,
    DIFFERS,
    FINDINGS,
    SLUMPED,
    SURE,
    TIME_LEFT,
)
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.struct import Floats, Ints, Struct

STATES = (
    "trusted",  # nothing tells against it
    "doubted",  # its echo is missing, which a changed plant could explain
    "weakened",  # it is live, but lost much of its gain at once. A missing echo makes it spoofed, briefly
    "unverified",  # it has gone too long without a proof of life
    "spoofed",  # its readings are forged. The alarm of that name is on
)
TRUSTED, DOUBTED, WEAKENED, UNVERIFIED, SPOOFED = range(len(STATES))
ANY = -1
CONDITIONS = (
    "the echo is missing",
    "the proof is overdue",
    "a forgery is shown",
    "the gain has just slumped",
    "the sensor differs from its model",
)
ECHO_MISSING, OVERDUE, FORGERY, SLUMP, DIFFERING = range(len(CONDITIONS))

# From, to, and the condition that must hold or not hold. They are all tried, in this order, at each sample.
MOVES = (
    (SPOOFED, TRUSTED, FORGERY, False),
    (UNVERIFIED, TRUSTED, OVERDUE, False),
    (WEAKENED, TRUSTED, DIFFERING, False),
    (DOUBTED, TRUSTED, ECHO_MISSING, False),
    (TRUSTED, DOUBTED, ECHO_MISSING, True),
    (TRUSTED, UNVERIFIED, OVERDUE, True),
    (DOUBTED, UNVERIFIED, OVERDUE, True),
    (ANY, WEAKENED, SLUMP, True),
    (WEAKENED, SPOOFED, ECHO_MISSING, True),
    (ANY, SPOOFED, FORGERY, True),
)


class Verdict(Struct):
    outputs: int
    states: Ints  # of each subject
    moves: Ints
    count: int  # of the sensors that can prove themselves
    sensors: Ints  # the place of each among the outputs
    findings: Floats  # on each
    impatient: int  # those whose `max_unverified` is "auto", and whose late proof no challenge will bring
    waited: int = 0  # watermarked samples since those findings
    calm: float = 0.0  # until so many have passed, there is no need to read them
    differing: int = 0  # those that answer so unlike the model that a missing echo says little
    gone: int = 0  # those that no longer answer as they used to
    overdue: int = 0  # those whose proof of life is too old
    changed: int = 0  # those that are live, but outside the gain tolerance or of another delay or shape
    slumped: int = 0  # those whose gain has just fallen at once, while no subject was spoofed
    spoofed: int = 0  # in that state
    any_spoofed: int = 0  # some subject is
    all_trusted: int = 1


def start_verdict(outputs: int, sensors: list[int], impatient: int) -> Verdict:
    return Verdict(
        outputs=outputs,
        states=np.zeros(outputs + 1),
        moves=MOVES,
        count=len(sensors),
        sensors=sensors,
        findings=np.zeros(len(sensors) * FINDINGS),
        impatient=impatient,
    )


@inline
def hear_findings(v: Verdict, findings: Floats) -> None:
    v.waited, v.calm = 0, math.inf
    for i in range(v.count):
        own = v.findings + i * FINDINGS
        for k in range(FINDINGS):
            own[k] = findings[i * FINDINGS + k]
        no_unroll()
        urgent = own[ABSENCE] > SURE or own[CHANGED] or own[SLUMPED]
        v.calm = min(v.calm, -1.0 if urgent else own[TIME_LEFT])


@inline
def read_findings(v: Verdict) -> None:
    """Once a response is surely gone, an impatient sensor's proof is overdue as soon as it is older than an
    honest one's mean, and stays so until the response is back."""
    was_overdue = v.overdue
    v.differing = v.gone = v.overdue = v.changed = 0
    for i in range(v.count):
        own, sensor = v.findings + i * FINDINGS, 1 << v.sensors[i]
        v.differing |= sensor if own[DIFFERS] else 0
        v.gone |= sensor if own[ABSENCE] > (SURE if own[DIFFERS] else 1.0) else 0
        v.overdue |= sensor if v.waited > own[TIME_LEFT] else 0
        if own[ABSENCE] > SURE and (own[AGE] > 1.0 or sensor & was_overdue):
            v.overdue |= sensor & v.impatient
        v.changed |= sensor if own[CHANGED] else 0
        v.slumped |= sensor if own[SLUMPED] and not v.any_spoofed else 0
        own[SLUMPED] = 0.0


@inline
def conditions_of(v: Verdict, echo: Echo, subject: int) -> int:
    """A bit for each that holds.

    A changed plant can lack the echo too. So that shows a forgery only if the learned response is gone as
    well, or if the sensor has fitted its model and the evidence is *robust*: of a kind that an honest plant
    does not give when its dead time moves by a sample.
    """
    sensors = 1 << subject if subject < v.outputs else -1
    missing, plainly_missing = echo.peaks[subject] > 1.0, echo.robust_peaks[subject] > 1.0
    differing = v.differing & sensors != 0
    forgery = (missing and v.gone & sensors != 0) or (plainly_missing and not differing)
    return (
        missing << ECHO_MISSING
        | (v.overdue & sensors != 0) << OVERDUE
        | forgery << FORGERY
        | (subject < v.outputs and v.slumped & sensors != 0) << SLUMP
        | differing << DIFFERING
    )


@inline
def move_states(v: Verdict, echo: Echo) -> None:
    v.spoofed, v.any_spoofed, v.all_trusted = 0, 0, 1
    for subject in range(v.outputs + 1):
        state, conditions = v.states[subject], conditions_of(v, echo, subject)
        for k in range(len(MOVES)):
            no_unroll()
            move = v.moves + 4 * k
            if (move[0] == state or move[0] == ANY) and conditions >> move[2] & 1 == move[3]:
                state = move[1]
        if v.states[subject] == SPOOFED and state != SPOOFED:
            restart_echo(echo, subject)  # each alarm needs new evidence, which the bound on false ones counts
        v.states[subject] = state
        v.spoofed |= 1 << subject if state == SPOOFED and subject < v.outputs else 0
        v.any_spoofed |= state == SPOOFED
        v.all_trusted &= state == TRUSTED
    v.slumped = 0
