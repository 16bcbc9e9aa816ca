"""One sensor's bets, a tile at a time: that it is live, and that the response it has shown is gone.

There are two guesses. The *proved* one changes only with batches that were proved live. The *trial* one
follows whatever comes, so that a sensor can prove a new response; it never says what is normal.
Whatever sets the stake on ε_t may depend on the readings up to t + horizon + 1, but on the watermark and
the commands only before t.
"""

import math
from typing import Any

import numpy as np

from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.payoff import growth, winnings
from loopmark.detection.evidence.life.signals import (
    PINNED,
    READING,
    ROUND,
    WATERMARK,
    Signals,
    convolve_twice,
    tile_of,
)
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import (
    LANES,
    correlate,
    lag_one,
    lag_two,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from loopmark.native.struct import Floats, Struct

# The wealth is spread over the proved guess, the same at a cautious stake, the same one sample late and
# one early, and the trial guess. A share of it flows back to PRIOR, so that none is ever ruined.
PRIOR = (0.6, 0.1, 0.1, 0.1, 0.1)
# The stakes on the proved guess, as shares of Kelly's. The evidence that the response is gone weighs USUAL
# of it against CAUTIOUS of it, and so grows once about 40% is missing. A higher USUAL is quicker, and leaves
# less room for error in the learned response (`figures.py changes`).
USUAL, CAUTIOUS = 0.85, 0.3
# In thresholds. On a plant that is known to differ, the watermark test may go off all the time, so this
# evidence stands alone and must be SURE. It is held under CEILING, so that it falls soon after a forgery.
# A lower SURE catches a replay on such a plant sooner, and calls a fading gain forged more often
# (`figures.py evaporator changes`).
SURE, CEILING = 90.0, 300.0
# A sensor that proves itself this many times slower than its model may answer only in fits and starts, as
# behind a sticking valve. Its quiet spells are then no evidence, and only guesses that are wrong count.
FITFUL = 3.5
JOLT = 10.0  # the most that one tile of those counts for, so that a change of set-point is not enough
LOWEST_BAR = 10.0  # for a sensor with time for only a few proofs in the false-alarm interval
SURPRISE = 9.0  # a guess with this many times its usual energy is a transient, and its stake shrinks
HASTE = 4.0  # noise this many times its usual size is followed as much faster, so that a transient soon ends
# Learning slows by GENTLER times the proof's lateness, up to GENTLEST. That finds a sticking valve's faint
# response sooner, and a new delay later (`figures.py changes`).
GENTLER, GENTLEST = 3.0, 6.0
OUTLIER = 4.0  # the largest error, in standard deviations of the watermark, that the trial guess learns from
LEAST_NOISE = 1e-3  # of the model's: a floor that keeps the stakes finite on constant readings
FORGOTTEN = 1e-3  # a share of missing readings that no longer matters
PROVED, TRIAL = 0, 1


class Bets(Struct):
    horizon: int
    taps: int
    proved: Floats
    trial: Floats
    shares: Floats  # of ε_t in each guess
    noises: Floats  # the recent variance of the rest
    usual_noise: float  # the proved guess's, over whole batches
    least_noise: float
    follow: float  # how far a noise moves towards each tile's
    forget: float  # and the trial's share, and the wealth towards PRIOR
    rate: float  # of the trial's learning
    earlier: Floats  # the last tile's two guesses
    errors: Floats
    portions: Floats  # of the wealth
    peak: float = 1.0  # the recent energy of the readings
    decay: float  # of that, and of the next two, in a tile
    dropped: float = 0.0  # the recent share of missing readings
    pinned: float = 0.0  # and of samples at an actuator's limit
    threshold: float
    absence: Floats  # the evidence that the response is gone: as it was, one sample late, one early
    lost: int = 0  # 1 once that is over the threshold, 2 once it is SURE
    shifted: int = 0  # the response has left its place, and was seen a sample away
    exposure: float = 0.0  # this tile's Σ ε², as far as the watermark could get through
    scores: Floats  # this tile's Σ μ ε for each guess, then its Σ (μ - share · ε)²


def _threshold(guess: Guess, interval: float) -> float:
    """The evidence starts afresh about `growth` times a sample, and USUAL squares the odds against it."""
    return math.sqrt(max(interval * guess.growth / 6, LOWEST_BAR**2))


def time_to_lose(guess: Guess, interval: float, sure: bool = False) -> float:
    """The mean samples until the response counts as gone from readings that lack only the watermark."""
    stake = (USUAL - CAUTIOUS) * guess.share / (guess.noise + guess.share**2)
    rate = growth(USUAL * guess.share, guess.noise, stake)
    bar, weights = math.log(_threshold(guess, interval) * SURE**sure), guess.weights
    # The slowest of the three shifts decides. That adds about one standard deviation, if they are unalike.
    alike = float(weights[1:] @ weights[:-1] / (weights @ weights))
    return guess.horizon + ROUND / 2 + (bar + math.sqrt(2 * bar * (1 - alike**2))) / rate


def start_bets(guess: Guess, interval: float) -> Bets:
    weights = guess.weights
    return Bets(
        horizon=guess.horizon,
        taps=len(weights),
        proved=weights,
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
        errors=np.zeros(ROUND),
        portions=PRIOR,
        decay=1 - ROUND / len(weights) / 2,
        threshold=_threshold(guess, interval),
        absence=np.ones(3),
        scores=np.zeros(4),
    )


@inline
def _calm(guess: Any, share: float, noise: float) -> Any:
    """1 for a guess of its usual size, and less for a larger one."""
    most = splat(SURPRISE * (share * share + noise))
    return most / maximum(guess * guess, most)


@inline
def bet(b: Bets, s: Signals, stretch: float, lateness: float) -> float:
    """Settle the bets on the eight samples that end `horizon` + 1 ago. Returns the wealth's factor.

    The sensor has been proving itself `stretch` times slower than the model would, and its proof
    is `lateness` times the usual lag old. Either way it has little to show, so it learns more gently.
    """
    x, now = tile_of(s, READING) + (1 - b.taps), tile_of(s, WATERMARK) - (b.horizon + 1)
    late, tried = convolve_twice(b.proved, b.trial, x, b.taps)
    proved, early, trial = aligned(b.earlier, late, tried)
    z = load(now)

    reach = (1.0 - b.pinned) * (1.0 - _note_dropped(b, s))
    if s.limited:  # it counts from the next tile on, since these commands hold this tile's watermark
        pinned = total(load(tile_of(s, PINNED) - (b.horizon + 1))) / ROUND
        b.pinned += (1.0 - b.decay) * (pinned - b.pinned)
    b.exposure = reach * total(z * z)
    if not b.exposure > 0.0:
        return 1.0

    shares, noises = b.shares, b.noises
    share, noise = reach * max(shares[PROVED], 0.0), max(noises[PROVED], b.usual_noise)
    calm, trial_calm = _calm(proved, share, noise), _calm(trial, shares[TRIAL], noises[TRIAL])
    stake = splat(USUAL * share / noise) * calm * z
    on_time, on_late, on_early = winnings(stake * proved), winnings(stake * late), winnings(stake * early)
    cautious = winnings(splat(CAUTIOUS / USUAL) * stake * proved)
    on_trial = winnings(splat(max(shares[TRIAL], 0.0) / noises[TRIAL]) * trial_calm * z * trial)
    factor = _spread(b, on_time, cautious, on_late, on_early, on_trial)

    bar = b.threshold if stretch == 1.0 else max(b.threshold / math.sqrt(stretch), LOWEST_BAR)
    if stretch < FITFUL:
        stake = splat((USUAL - CAUTIOUS) * share / max(noise, b.usual_noise + share * share)) * calm * z
        due = splat(USUAL * share) * z
        on_time, on_late = winnings(stake * (due - proved)), winnings(stake * (due - late))
        _weigh_absence(b, on_time, on_late, winnings(stake * (due - early)), bar)
    else:
        on_time, on_late = min(cautious / on_time, JOLT), min(cautious / on_late, JOLT)
        _weigh_absence(b, on_time, on_late, min(cautious / on_early, JOLT), bar)

    _score(b, PROVED, proved, calm, z)
    _score(b, TRIAL, trial, trial_calm, z)
    pace = 1.0 / max(stretch, min(GENTLER * lateness, GENTLEST))
    shares[TRIAL] += b.forget * pace * (b.scores[TRIAL] - shares[TRIAL] * b.exposure) / max(b.exposure, ROUND)
    _train(b, x, z - trial, b.rate * pace)
    return factor


@inline
def aligned(earlier: Floats, late: Any, tried: Any) -> tuple[Any, Any, Any]:
    """From guesses that are a sample late: the proved one on time and early, and the trial one on time."""
    before, tried_before = load(earlier), load(earlier + ROUND)
    store(earlier, late)
    store(earlier + ROUND, tried)
    return lag_one(before, late), lag_two(before, late), lag_one(tried_before, tried)


@inline
def _note_dropped(b: Bets, s: Signals) -> float:
    b.dropped = max(b.decay * b.dropped, s.missing / ROUND) if s.missing or b.dropped > FORGOTTEN else 0.0
    return b.dropped


@inline
def _spread(b: Bets, proved: float, cautious: float, late: float, early: float, trial: float) -> float:
    portions = b.portions
    won = (
        portions[0] * proved,
        portions[1] * cautious,
        portions[2] * late,
        portions[3] * early,
        portions[4] * trial,
    )
    factor = won[0] + won[1] + won[2] + won[3] + won[4]
    kept = (1.0 - b.forget) / factor
    for k in range(len(PRIOR)):
        portions[k] = kept * won[k] + b.forget * PRIOR[k]
    return factor


@inline
def _weigh_absence(b: Bets, usual: float, late: float, early: float, bar: float) -> None:
    """Page's recursion. A shifted response can only have gone since the usual one has."""
    absence = b.absence
    usual = absence[0] = min(max(absence[0] * usual, 1.0), CEILING * bar)
    late = absence[1] = min(max(absence[1] * late, 1.0), usual)
    early = absence[2] = min(max(absence[2] * early, 1.0), usual)
    least = min(late, early)
    b.lost = max((least > bar) + (least > SURE * bar), b.lost * (least > 1.0))
    seen = least * least < bar and usual > max(bar, SURE) * least
    b.shifted = usual > 1.0 and (b.shifted != 0 or seen)


@inline
def _score(b: Bets, which: int, guess: Any, calm: Any, z: Any) -> None:
    rest, noise = guess - splat(b.shares[which]) * z, b.noises[which]
    b.scores[which], b.scores[2 + which] = total(calm * guess * z), total(calm * rest * rest)
    follow = b.follow * (HASTE if noise > HASTE * b.usual_noise else 1.0)
    b.noises[which] = max(noise + follow * (b.scores[2 + which] / ROUND - noise), b.least_noise)


@inline
def _train(b: Bets, x: Floats, error: Any, rate: float) -> None:
    """Normalised least mean squares."""
    newest, trial, errors = load(x + b.taps - 1), b.trial, b.errors
    b.peak = max(b.decay * b.peak, total(newest * newest) / (2 * ROUND), 1.0)
    store(errors, splat(rate / b.peak) * minimum(maximum(error, splat(-OUTLIER)), splat(OUTLIER)))
    for k in range(0, b.taps, LANES):
        no_unroll()
        store(trial + k, load(trial + k) + correlate(errors, x + (k - 1)))
