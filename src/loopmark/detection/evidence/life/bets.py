"""One sensor's bets that it is live, a round at a time.

There are two guesses of the watermark. The *learned* one changes only with batches that were proved live. The
*trial* one follows whatever comes, so that a sensor can prove a new response; it never says what is normal.
Whatever sets the stake on ε_t may depend on the readings up to t + horizon + 8, but on the watermark and
the commands only before t, and on the levels only up to t.
"""

from typing import Any

import numpy as np

from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.payoff import winnings
from loopmark.detection.evidence.life.signals import (
    DAMPING,
    READING,
    ROUND,
    SATURATED,
    WATERMARK,
    WORTH,
    Signals,
    row_of,
)
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import LANES, correlate, lag_one, lag_two, load, maximum, splat, store, total
from loopmark.native.struct import Floats, Struct

# The stakes on the learned guess, as shares of Kelly's. Without the cautious bet, a valve with backlash is
# called forged twice as long.
USUAL_STAKE, CAUTIOUS_STAKE = 0.85, 0.3
# The wealth is spread over the usual bet, the same a sample late and early, the cautious one, and one on the
# trial guess. Some of it flows back to these shares in each round, so that none is ever ruined. Without the
# shifted bets, a fast loop is called `unverified` when its delay moves by a sample.
WEALTH_SHARES = (0.6, 0.1, 0.1, 0.1, 0.1)
# A guess with this many times its usual energy is a transient, and its stake shrinks. Without that, a valve
# that saturates raises four times the false alarms.
TRANSIENT_ENERGY = 9.0
# Noise of this many times its usual size is followed as much faster. Otherwise one absurd reading shrinks the
# stakes for so long that the sensor is called `unverified`.
TRANSIENT_NOISE = 4.0
LEAST_NOISE = 1e-3  # of the model's: a floor that keeps the stakes finite on constant readings
LEARNED, TRIAL = 0, 1
CAUTIOUS_BET, TRIAL_BET = 3, 4  # the first three are on time, late and early


class Bets(Struct):
    horizon: int
    taps: int
    learned: Floats
    trial: Floats
    shares: Floats  # of ε_t in each guess
    noises: Floats  # the recent variance of the rest
    usual_noise: float  # the learned guess's, over whole batches
    least_noise: float
    follow: float  # how far a noise moves towards each round's
    forget: float  # and the trial's share, and the wealth towards WEALTH_SHARES
    rate: float  # of the trial's learning
    earlier: Floats  # the last round's two guesses
    errors: Floats
    portions: Floats  # of the wealth
    peak: float = 1.0  # the recent energy of the readings
    decay: float  # of that, and of the next two, in a round
    dropped: float = 0.0  # the recent share of missing readings, which are no evidence
    saturated: float = 0.0  # and of samples at an actuator's limit
    # The rest describes the round that was last settled.
    worth: float = 0.0  # in quiet samples
    exposure: float = 0.0  # Σ ε², as far as the watermark could get through
    scores: Floats  # Σ μ ε for each guess, then its Σ (μ - share · ε)²
    watermark: Floats
    calm_watermark: Floats  # shrunk where the learned guess was a transient
    guesses: Floats  # the learned one: on time, a sample late, and a sample early
    won: Floats  # by each bet
    share_now: float = 0.0  # what set the stakes on the learned guess
    noise_now: float = 1.0


def start_bets(guess: Guess) -> Bets:
    weights, zeros = guess.weights, np.zeros(ROUND)
    return Bets(
        horizon=guess.horizon,
        taps=len(weights),
        learned=weights,
        trial=weights,
        shares=np.full(2, guess.share),
        noises=np.full(2, guess.noise),
        usual_noise=guess.noise,
        least_noise=LEAST_NOISE * guess.noise,
        follow=1 / max(guess.horizon - guess.dead_time, 10),
        forget=ROUND * min(guess.growth, 0.1) / 40,
        # Least mean squares then wastes an eighth of the information, and is far from unstable.
        rate=min(guess.share / 4, 0.1) / len(weights),
        earlier=np.zeros((2, ROUND)),
        errors=zeros,
        portions=WEALTH_SHARES,
        decay=1 - ROUND / len(weights) / 2,
        scores=np.zeros(4),
        watermark=zeros,
        calm_watermark=zeros,
        guesses=np.zeros((3, ROUND)),
        won=np.ones(len(WEALTH_SHARES)),
    )


@inline
def guess_round(b: Bets, newest: Floats, earlier: Floats) -> tuple[Any, Any, Any, Any]:
    """From a row's newest round: the learned guess on time, late and early, and the trial one on time."""
    late = tried = splat(0.0)
    for k in range(0, b.taps, LANES):
        no_unroll()
        x = newest + (1 - b.taps + k)
        late, tried = late + correlate(b.learned + k, x), tried + correlate(b.trial + k, x)
    before, tried_before = load(earlier), load(earlier + ROUND)
    store(earlier, late)
    store(earlier + ROUND, tried)
    return lag_one(before, late), late, lag_two(before, late), lag_one(tried_before, tried)


@inline
def bet_on_life(b: Bets, s: Signals) -> float:
    """Settle the bets on the eight samples that end `horizon` + 1 ago. Returns the wealth's factor."""
    learned, late, early, trial = guess_round(b, row_of(s, READING), b.earlier)
    z, damping = load(row_of(s, WATERMARK) - (b.horizon + 1)), load(row_of(s, DAMPING) - (b.horizon + 1))
    learned, late, early, trial = damping * learned, damping * late, damping * early, damping * trial
    b.worth = total(load(row_of(s, WORTH) - (b.horizon + 1)))
    b.dropped = max(b.decay * b.dropped, s.missing / ROUND) if s.missing or b.dropped > 1e-3 else 0.0
    reach = (1.0 - b.saturated) * (1.0 - b.dropped)
    if s.limited:  # it counts from the next round on, since these commands hold this round's watermark
        saturated = total(load(row_of(s, SATURATED) - (b.horizon + 1))) / ROUND
        b.saturated += (1.0 - b.decay) * (saturated - b.saturated)
    b.exposure = reach * total(z * z)
    if not b.exposure > 0.0:
        return 1.0

    shares, noises, portions = b.shares, b.noises, b.portions
    share, noise = reach * max(shares[LEARNED], 0.0), max(noises[LEARNED], b.usual_noise)
    calm, trial_calm = calm_of(learned, share, noise), calm_of(trial, shares[TRIAL], noises[TRIAL])
    kelly, won, factor = splat(share / noise) * calm * z, b.won, 0.0
    usual = USUAL_STAKE * kelly
    won[0], won[1], won[2] = winnings(usual * learned), winnings(usual * late), winnings(usual * early)
    won[CAUTIOUS_BET] = winnings(CAUTIOUS_STAKE * kelly * learned)
    won[TRIAL_BET] = winnings(splat(max(shares[TRIAL], 0.0) / noises[TRIAL]) * trial_calm * z * trial)
    for k in range(len(WEALTH_SHARES)):
        factor += portions[k] * won[k]
    for k in range(len(WEALTH_SHARES)):
        portions[k] = (1.0 - b.forget) / factor * portions[k] * won[k] + b.forget * WEALTH_SHARES[k]

    b.share_now, b.noise_now = share, noise
    store(b.watermark, z)
    store(b.calm_watermark, calm * z)
    store(b.guesses, learned)
    store(b.guesses + ROUND, late)
    store(b.guesses + 2 * ROUND, early)
    score_guess(b, LEARNED, learned, calm, z)
    score_guess(b, TRIAL, trial, trial_calm, z)
    shares[TRIAL] += b.forget * (b.scores[TRIAL] - shares[TRIAL] * b.exposure) / max(b.exposure, ROUND)
    train_trial(b, row_of(s, READING), damping * (z - trial))
    return factor


@inline
def calm_of(guess: Any, share: float, noise: float) -> Any:
    """1 for a guess of its usual size, and less for a larger one."""
    most = splat(TRANSIENT_ENERGY * (share * share + noise))
    return most / maximum(guess * guess, most)


@inline
def score_guess(b: Bets, which: int, guess: Any, calm: Any, z: Any) -> None:
    rest, noise = guess - splat(b.shares[which]) * z, b.noises[which]
    b.scores[which], b.scores[2 + which] = total(calm * guess * z), total(calm * rest * rest)
    follow = b.follow * (TRANSIENT_NOISE if noise > TRANSIENT_NOISE * b.usual_noise else 1.0)
    b.noises[which] = max(noise + follow * (b.scores[2 + which] / ROUND - noise), b.least_noise)


@inline
def train_trial(b: Bets, newest: Floats, error: Any) -> None:
    """Normalised least mean squares."""
    trial, errors = b.trial, b.errors
    b.peak = max(b.decay * b.peak, total(load(newest) * load(newest)) / (2 * ROUND), 1.0)
    store(errors, splat(b.rate / b.peak) * error)
    for k in range(0, b.taps, LANES):
        no_unroll()
        store(trial + k, load(trial + k) + correlate(errors, newest + (k - b.taps)))
