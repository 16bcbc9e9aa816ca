"""Learning a sensor's response from batches of samples that have proved themselves live.

A batch is a run of whole proofs. It is given up when the response seems to go. One that begins while the
response is gone must keep winning until its first proof, so that a forgery's last samples are not in it.
"""

import math

import numpy as np

from loopmark.detection.evidence.life.bets import CAUTIOUS_STAKE, LEARNED, TRIAL, Bets
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.payoff import NOISE_MARGIN
from loopmark.detection.evidence.life.signals import ROUND, Signals
from loopmark.detection.evidence.response.absence import Absence, clear_absence
from loopmark.detection.evidence.response.changes import (
    RECENT_KEPT,
    compare_batch,
    lacks_response,
)
from loopmark.detection.evidence.response.comparison import Comparison, fit_record, gather_record
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, fill, load, store
from loopmark.native.struct import Floats, Struct

LEAST_PROOF = 1e6  # the least winnings that count as a proof here, whatever risk the user will take
# A batch lasts this many of the model's proofs. It is vetted after at least this many samples, since fewer
# could never stand out from the earlier ones.
BATCH_PROOFS, LEAST_VETTED = 4, 224
# What a stronger batch leaves of the learned share. A share that rose as fast as it falls would make the
# response look gone, and double the vehicle's false alarms.
RISING_KEPT = 0.85
# The trial guess's weight in the learned one, unless it has TAKE_OVER times the information. Without the
# first, a replay on a changed plant takes up to 30% longer. Without the second, 15% longer behind backlash.
TRIAL_WEIGHT, TAKE_OVER = 1 / 8, 2.0
MOST_SLOWDOWN = 16.0  # by which proofs may be slower and still on time. A sticking valve needs about 10
# A batch that began with the response gone must win at least this share of the model's rate. Otherwise a
# frozen reading, which neither wins nor loses, could be learned.
LEAST_PACE = 0.01
# A batch is the bets' four scores, these, the trial guess's sum, and a record.
EXPOSURE, SAMPLES, QUIET_SAMPLES = 4, 5, 6
HEAD = LANES
TO_VET, TO_END = 1, 2  # what a batch is ready for
UNVETTED = -1


class Learning(Struct):
    size: int
    vetted_at: int  # quiet samples' worth into a batch
    unsettled: int  # samples that a batch lasts after that
    least: float = 0.0  # samples in this one, once it is vetted
    goal: float
    growth: float  # the model's
    patience: float  # the toll for LEAST_PACE, in a round
    batch: Floats
    won: float = 1.0  # since the last whole proof
    proofs: int = 0
    gone: int = 0  # the response
    began_gone: int = 0
    lacking: int = UNVETTED  # 1 if the batch has a missing or an inverted response
    slowness: float = 1.0  # the model's rate of winning over the batches'


def start_learning(guess: Guess, comparison: Comparison, risk: float, factor: float) -> Learning:
    """The sensor is known to prove itself `factor` times slower than the guess predicts."""
    size, growth = HEAD + len(guess.weights) + len(comparison.recent), guess.growth / factor
    wanted, unsettled = min(BATCH_PROOFS * math.log(LEAST_PROOF) / growth, 1e15), guess.horizon + 1 + ROUND
    vetted_at = int(max(wanted - unsettled, LEAST_VETTED)) // ROUND * ROUND
    return Learning(
        size=size,
        vetted_at=vetted_at,
        unsettled=unsettled,
        goal=max(LEAST_PROOF, 1 / risk),
        growth=growth,
        patience=math.exp(-ROUND * growth * LEAST_PACE),
        batch=np.zeros(size),
    )


@inline
def slowdown_of(n: Learning) -> float:
    """How much longer than the model's this sensor's proofs may take, from the rate that it has proved."""
    return n.slowness if n.slowness > NOISE_MARGIN else 1.0


@inline
def add_to_batch(n: Learning, b: Bets, c: Comparison, s: Signals, factor: float, gone: bool) -> int:
    """Take in the round whose bets have just won `factor`. Returns what the batch is ready for, or 0."""
    batch, just_gone, on_probation = n.batch, gone and not n.gone, n.began_gone and not n.proofs
    n.gone = gone
    n.won *= factor * n.patience if on_probation else factor
    if n.won < 1.0 if on_probation else just_gone or n.won < 1.0 / n.goal:
        n.won = 1.0
        begin_batch(n)
        return 0
    for k in range(4):
        batch[k] += b.scores[k]
    batch[EXPOSURE] += b.exposure
    batch[SAMPLES] += ROUND
    batch[QUIET_SAMPLES] += b.worth
    for k in range(0, b.taps, LANES):
        no_unroll()
        store(batch + HEAD + k, load(batch + HEAD + k) + load(b.trial + k))
    gather_record(c, s, b.horizon, batch + HEAD + b.taps)
    proved = n.won >= n.goal
    if proved:
        n.won, n.proofs = n.won / n.goal, n.proofs + 1
    if n.lacking == UNVETTED:
        n.least = batch[SAMPLES] + n.unsettled
        return TO_VET * (batch[QUIET_SAMPLES] >= n.vetted_at and batch[SAMPLES] >= LEAST_VETTED)
    return TO_END * (proved and batch[SAMPLES] >= n.least)


@inline
def begin_batch(n: Learning) -> None:
    fill(n.batch, 0.0, n.size if n.batch[SAMPLES] else 0)
    n.proofs, n.began_gone, n.lacking = 0, n.gone, UNVETTED


@inline
def review_batch(n: Learning, b: Bets, c: Comparison, a: Absence, ready: int) -> None:
    """The record holds the commands, and so watermarks that are still to be bet on. What it decides about the
    stakes is therefore decided early enough for those bets to be over when the batch ends."""
    record = n.batch + HEAD + b.taps
    fit_record(c, record, c.trial)
    if ready == TO_VET:
        # Lively commands can drown the record, so the learned guess must have failed as well.
        failed = n.batch[LEARNED] < CAUTIOUS_STAKE * b.shares[LEARNED] * n.batch[EXPOSURE]
        n.lacking = failed and lacks_response(c, record)
        return
    if not n.lacking:
        sudden = n.began_gone != 0 and n.gone != 0  # the change lies before this batch
        if adopt_batch(n, b, sudden) or sudden:  # the evidence was against another response
            clear_absence(a)
            n.gone = 0
        compare_batch(c, record, sudden)
    begin_batch(n)


@inline
def information_of(batch: Floats, which: int) -> float:
    score = max(batch[which], 0.0)
    return score * score / max(batch[2 + which], 1e-30)


@inline
def adopt_batch(n: Learning, b: Bets, sudden: bool) -> bool:
    """A guess's share of ε is linear in its weights, so the two are averaged alike.

    Returns whether the trial guess has taken over.
    """
    batch, kept = n.batch, 0.0 if sudden else RECENT_KEPT
    replaced = information_of(batch, TRIAL) > TAKE_OVER * information_of(batch, LEARNED)
    weight = 1.0 if replaced else TRIAL_WEIGHT
    for k in range(b.taps):
        no_unroll()
        b.learned[k] += weight * (batch[HEAD + k] * ROUND / batch[SAMPLES] - b.learned[k])
    share = batch[LEARNED] / batch[EXPOSURE]
    share += (RISING_KEPT if share > b.shares[LEARNED] and not sudden else kept) * (b.shares[LEARNED] - share)
    b.shares[LEARNED] = share + weight * (batch[TRIAL] / batch[EXPOSURE] - share)
    noise = kept * b.usual_noise + (1.0 - kept) * batch[2 + LEARNED] / batch[SAMPLES]
    b.usual_noise = max(batch[2 + TRIAL] / batch[SAMPLES] if replaced else noise, b.least_noise)
    slowness = min(n.growth * batch[QUIET_SAMPLES] / (n.proofs * math.log(n.goal)), MOST_SLOWDOWN)
    n.slowness = kept * n.slowness + (1.0 - kept) * slowness
    return replaced
