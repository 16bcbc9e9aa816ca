"""Learning a sensor's response from batches of samples that have proved themselves live.

A batch is a run of whole proofs. One that shows less of the response than before waits for the next, or
for two more if much is missing. That leaves the tests time to call a sudden attack `spoofed` before the
attack can become normal.
"""

import math

import numpy as np

from loopmark.detection.evidence.life.bets import PROVED, TRIAL, Bets
from loopmark.detection.evidence.response.changes import RECENT, compare, lacks_response
from loopmark.detection.evidence.response.comparison import Comparison, gather_record
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.payoff import LIVELIER
from loopmark.detection.evidence.life.signals import ROUND, Signals
from loopmark.native.hints import no_unroll, seldom
from loopmark.native.jit import helper, inline
from loopmark.native.simd import LANES, fill, load, store
from loopmark.native.struct import Floats, Struct

PROOF = 1e6  # the least winnings that count as a proof here, whatever risk the user will take
# A batch lasts this many of the model's proofs, and SHORTEST samples. Longer batches follow only slower
# change; with shorter ones, half a response can become normal before it is called `spoofed`.
PROOFS, SHORTEST = 4, 256
# A batch waits if it has under GRADUAL of the response so far, and longer if it has under ABRUPT. Higher
# figures call more sudden attacks `spoofed`, and follow a fading gain less closely (`figures.py changes`).
GRADUAL, ABRUPT = 0.72, 0.6
RISING = 0.85  # what a stronger batch leaves of the share: too high a share would make the response look gone
AVERAGED = 1 / 8  # the trial guess's usual weight in the proved one: averaging takes out its noise
BETTER = 2.0  # a guess with this many times the other's information takes over, or is left alone
STRETCH = 16.0  # the most that proofs may slow down and still be on time. A sticking valve needs about 10
HOPELESS = 100  # a batch in doubt is given up if it wins this many times slower than the model would
EXPOSURE, SAMPLES, WON = 4, 5, 6  # a batch is the bets' four scores, these, the trial's sum, and a record
HEAD = LANES


class Learning(Struct):
    weights: int
    size: int
    least: int  # samples in a batch
    goal: float
    growth: float  # the model's
    patience: float  # what a batch in doubt loses in each tile
    filling: Floats
    waiting: Floats  # the sum of the batches that wait
    waited: int = 0  # how many those are
    won: float = 1.0  # since the last whole proof
    proofs: int = 0
    in_doubt: int = 0  # the response is gone, or the proof is overdue
    began_in_doubt: int = 0
    slowness: float = 1.0  # the model's rate of winning over the batches'


def start_learning(guess: Guess, comparison: Comparison, risk: float, factor: float) -> Learning:
    """The sensor is known to prove itself `factor` times slower than the guess predicts."""
    weights, growth = len(guess.weights), guess.growth / factor
    size = HEAD + weights + 2 * comparison.lags + 2
    return Learning(
        weights=weights,
        size=size,
        least=int(min(max(PROOFS * math.log(PROOF) / growth, SHORTEST), 1e15)),
        goal=max(PROOF, 1 / risk),
        growth=growth,
        patience=math.exp(-ROUND * growth / HOPELESS),
        filling=np.zeros(size),
        waiting=np.zeros(size),
    )


@inline
def learn(n: Learning, b: Bets, c: Comparison, s: Signals, factor: float, overdue: bool) -> None:
    """Take in the tile whose bets have just multiplied the wealth by `factor`."""
    batch, in_doubt = n.filling, b.lost > 0 or overdue
    onset, n.in_doubt = in_doubt and not n.in_doubt, in_doubt
    # A batch that began in doubt and has no whole proof yet must keep ahead. Any other ends at a new doubt.
    on_probation = n.began_in_doubt and not n.proofs
    n.won *= factor * n.patience if on_probation else factor
    if n.won < 1.0 if on_probation else onset or n.won < 1.0 / n.goal:
        n.waited, n.won = 0, 1.0
        _begin_batch(n)
        return
    for k in range(4):
        batch[k] += b.scores[k]
    batch[EXPOSURE] += b.exposure
    batch[SAMPLES] += ROUND
    for k in range(0, n.weights, LANES):
        no_unroll()
        store(batch + HEAD + k, load(batch + HEAD + k) + load(b.trial + k))
    gather_record(c, s, b.horizon, batch + HEAD + n.weights)
    if n.won >= n.goal:
        n.won, n.proofs = n.won / n.goal, n.proofs + 1
        if batch[SAMPLES] >= n.least:
            _end_batch(n, b, c)


@inline
def stretch(n: Learning) -> float:
    """How much longer than the model's this sensor's proofs may take, from the rate that it has proved."""
    return n.slowness if n.slowness > LIVELIER else 1.0


@helper
def _begin_batch(n: Learning) -> None:
    seldom()
    if n.filling[SAMPLES]:
        fill(n.filling, 0.0, n.size)
    n.proofs, n.began_in_doubt = 0, n.in_doubt


@helper
def _end_batch(n: Learning, b: Bets, c: Comparison) -> None:
    seldom()
    batch, pooled = n.filling, n.waiting
    batch[WON] = n.proofs * math.log(n.goal)
    if lacks_response(c, batch + HEAD + n.weights):
        n.waited = 0
        _begin_batch(n)
        return
    slow = batch[SAMPLES] > 2 * n.least * stretch(n)
    sudden = n.began_in_doubt != 0 and (b.lost > 0 or slow)  # the change lies before this batch
    usual = b.shares[PROVED] * batch[EXPOSURE]
    for k in range(n.size):
        pooled[k] = batch[k] + (pooled[k] if n.waited and not sudden else 0.0)
    n.waited += 1
    if sudden or n.waited > (batch[PROVED] < GRADUAL * usual) + (batch[PROVED] < ABRUPT * usual):
        # Where the trial guess has taken over, the batches that waited may hold the old response.
        overtaken = _information(batch, TRIAL) > BETTER * _information(batch, PROVED)
        _adopt(n, b, c, batch if overtaken else pooled, sudden)
        n.waited = 0
    _begin_batch(n)


@inline
def _information(batch: Floats, which: int) -> float:
    return max(batch[which], 0.0) ** 2 / max(batch[2 + which], 1e-30)


@helper
def _adopt(n: Learning, b: Bets, c: Comparison, batch: Floats, sudden: bool) -> None:
    """A guess's share of ε is linear in its weights, so the two are averaged alike."""
    seldom()
    old, new = _information(batch, PROVED), _information(batch, TRIAL)
    step = 1.0 if new > BETTER * old else 0.0 if old > BETTER * new else AVERAGED
    for k in range(n.weights):
        b.proved[k] += step * (batch[HEAD + k] * ROUND / batch[SAMPLES] - b.proved[k])
    kept = 0.0 if sudden else RECENT
    share = batch[PROVED] / batch[EXPOSURE]
    share += (RISING if share > b.shares[PROVED] and not sudden else kept) * (b.shares[PROVED] - share)
    b.shares[PROVED] = share + step * (batch[TRIAL] / batch[EXPOSURE] - share)
    noise = kept * b.usual_noise + (1.0 - kept) * batch[2 + PROVED] / batch[SAMPLES]
    b.usual_noise = max(batch[2 + TRIAL] / batch[SAMPLES] if step == 1.0 else noise, b.least_noise)
    slowness = min(n.growth * batch[SAMPLES] / batch[WON], STRETCH)
    n.slowness = max(kept * n.slowness + (1.0 - kept) * slowness, slowness * n.began_in_doubt)
    if sudden or step == 1.0:  # the evidence was against another response
        fill(b.absence, 1.0, 3)
        b.lost = n.in_doubt = 0
    compare(c, batch + HEAD + n.weights, sudden, stretch(n) > 1.0)
