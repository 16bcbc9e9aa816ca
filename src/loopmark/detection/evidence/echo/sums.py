"""The echo test as it runs: a Shiryaev-Roberts sum R of the winnings of each hypothesis.

If the actuators' gains are 1 + δ, then w + Σ δ_j s_j is independent of the whole watermark, where s_j is the
sensitivity that the predictor tracks. So for the true δ each bet has the conditional mean 1, and R(δ) keeps
its false-alarm bound. δ is unknown, so the test carries a plane under log R(δ), and its evidence is the
lowest corner of that plane. Every other rule here only lowers it. docs/method.md gives the proof.
"""

import numpy as np

from loopmark.arrays import Array, to_single
from loopmark.detection.evidence.echo.bets import EchoBet, restake, settle_bet
from loopmark.detection.evidence.echo.filters import FRAME, Taps, filter_rows
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import fill
from loopmark.native.struct import Floats, Struct

# In thresholds. A hypothesis is accepted from 1 until it falls under ECHO_RELEASE, and is held under ECHO_CAP
# so that it falls soon after an attack ends.
ECHO_RELEASE, ECHO_CAP = 0.5, 1.5
# An accepted hypothesis falls as if it had at least this information. Otherwise a faint sensor's false
# alarms never end, and fill 24% of the vehicle's time in place of 0.7%.
LEAST_INFORMATION = 0.003
# When one hypothesis sees an attack end, those with this many times less information start afresh. Without
# that, `spoofed` outlasts the paper's attack five times as long.
SLOWER = 4.0
FIRST_TANGENT, TANGENT_SPACING, TANGENTS = -4.0, 0.25, 64  # where log(1 + eˣ) has one in the table


def tangents() -> Array:
    """Rows (p, c) with p x + c ≤ log(1 + eˣ) for every x. The ends are the two asymptotes."""
    x = FIRST_TANGENT + TANGENT_SPACING * (np.arange(TANGENTS) + 0.5)
    p = to_single(1 / (1 + np.exp(-x)))
    entropy = -p * np.log(p) - (1 - p) * np.log1p(-p)
    table = np.column_stack([p, to_single(entropy * (1 - 1e-6))])
    table[0], table[-1] = (0.0, 0.0), (1.0, 0.0)
    return table


class EchoSum(Struct):
    """One hypothesis: log R(δ) ≥ log_evidence[0] + Σ log_evidence[j] δ_j / tolerance."""

    subject: int  # a sensor, or the number of sensors for all together
    gains: int
    directions: int
    bets: list[EchoBet]
    threshold: float
    scale: float  # 1 / threshold
    information: float
    idle: float  # about where its evidence stays on honest data
    robust: int  # one sample of delay would not feed it
    log_evidence: Floats
    lowest: float = 0.0  # corner of that plane
    peak: float = 0.0  # the most that it has been since it was accepted, in thresholds, or else 0
    steps: Floats  # what this frame's bets add to the plane, FRAME apart


class Echo(Struct):
    taps: Taps
    hypotheses: int
    sums: list[EchoSum]
    tangents: Floats
    phase: int = 0  # samples into the frame
    accepted: int = 0  # some hypothesis is
    subjects: int
    peaks: Floats  # for each subject, the highest of its hypotheses'
    robust_peaks: Floats


@inline
def settle_frame(echo: Echo, rows: Floats, length: int) -> None:
    lines = filter_rows(echo.taps, rows, length)
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        for d in range(own.directions):
            settle_bet(own.bets[d], lines, length, own.gains, own.steps, 1.0 if d else 0.0)


@inline
def add_sample(echo: Echo, t: int) -> float:
    """R ← (1 + R) Λ. Any tangent of log(1 + eˣ) keeps the plane under log R, and the nearest is best.

    Returns the highest evidence, in thresholds.
    """
    highest, table = 0.0, echo.tangents
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        plane, steps = own.log_evidence, own.steps + t
        nearest = int(min(max((own.lowest - FIRST_TANGENT) * (1 / TANGENT_SPACING), 0.0), TANGENTS - 1.0))
        p, lift = table[2 * nearest], table[2 * nearest + 1]
        lowest = plane[0] = p * plane[0] + lift + steps[0]
        for j in range(1, own.gains + 1):
            no_unroll()
            plane[j] = p * plane[j] + steps[j * FRAME]
            lowest -= abs(plane[j])
        own.lowest, highest = lowest, max(highest, lowest * own.scale)
    return highest


@inline
def end_frame(echo: Echo) -> None:
    echo.phase = 0
    for h in range(echo.hypotheses):
        for d in range(echo.sums[h].directions):
            restake(echo.sums[h].bets[d])


@inline
def note_peaks(echo: Echo) -> None:
    """Accept and release hypotheses. Call it at each sample while any is accepted or over its threshold."""
    ended = 0.0
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        if not own.peak and not own.lowest > own.threshold:
            continue
        own.peak = max(own.peak, own.lowest * own.scale)
        leak = 2.0 * max(LEAST_INFORMATION - own.information, 0.0)
        own.log_evidence[0] -= leak
        own.lowest -= leak
        if own.lowest > ECHO_CAP * own.threshold:
            scale_sum(own, ECHO_CAP * own.threshold / own.lowest)
        elif own.lowest < ECHO_RELEASE * own.threshold:
            ended, own.peak = max(ended, own.information if own.peak > ECHO_CAP else 0.0), 0.0
            fill(own.log_evidence, 0.0, own.gains + 1)  # so that it is under the release at the true δ too
            own.log_evidence[0] = own.lowest
    echo.accepted = 0
    for subject in range(echo.subjects):
        no_unroll()
        echo.peaks[subject] = echo.robust_peaks[subject] = 0.0
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        if SLOWER * own.information < ended and own.lowest > 0.0:
            scale_sum(own, 0.0)
            own.peak = 0.0
        echo.accepted |= own.peak > 0.0
        echo.peaks[own.subject] = max(echo.peaks[own.subject], own.peak)
        echo.robust_peaks[own.subject] = max(echo.robust_peaks[own.subject], own.peak * own.robust)


@inline
def restart_echo(echo: Echo, subject: int) -> None:
    for h in range(echo.hypotheses):
        own = echo.sums[h]
        if own.subject == subject and own.peak:
            scale_sum(own, 0.0)
            own.peak = 0.0


@inline
def scale_sum(own: EchoSum, factor: float) -> None:
    for j in range(own.gains + 1):
        no_unroll()
        own.log_evidence[j] *= factor
    own.lowest *= factor
