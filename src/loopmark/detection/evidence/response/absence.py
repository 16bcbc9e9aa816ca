"""The evidence that a sensor's learned response is gone: CUSUMs for it on time, a sample late and early."""

import math

import numpy as np

from loopmark.detection.evidence.findings import SURE
from loopmark.detection.evidence.life.bets import CAUTIOUS_BET, CAUTIOUS_STAKE, USUAL_STAKE, Bets
from loopmark.detection.evidence.life.guess import Guess
from loopmark.detection.evidence.life.payoff import growth, winnings
from loopmark.detection.evidence.life.signals import ROUND
from loopmark.native.hints import no_unroll
from loopmark.native.jit import inline
from loopmark.native.simd import load, splat
from loopmark.native.struct import Floats, Struct

ABSENCE_CAP = 300.0  # thresholds. The evidence is held under it, so that it falls soon after a forgery
LEAST_THRESHOLD = 10.0  # for a sensor that has time for only a few proofs in the false-alarm interval
# A sensor that proves itself this many times slower than its model may answer only in fits and starts, as
# behind a sticking valve. Its quiet spells are then no evidence. Otherwise stiction raises 45% more alarms.
STICKING_SLOWDOWN = 3.5


class Absence(Struct):
    threshold: float
    sums: Floats  # as factors, from 1 up
    peak: float = 0.0  # the most that all three have been since one was last at 1, in thresholds
    shifted: int = 0  # it was seen a sample away. Ignoring that, a new dead time is called forged 10% longer


def _threshold(guess: Guess, interval: float) -> float:
    """The evidence starts afresh about `growth` times a sample, and the usual stake squares its odds."""
    return math.sqrt(max(interval * guess.growth / 6, LEAST_THRESHOLD**2))


def time_to_lose(guess: Guess, interval: float, thresholds: float = 1.0) -> float:
    """The mean samples until the evidence is so many thresholds, on readings that lack only the watermark."""
    stake = (USUAL_STAKE - CAUTIOUS_STAKE) * guess.share / (guess.noise + guess.share**2)
    rate = growth(USUAL_STAKE * guess.share, guess.noise, stake)
    bar, weights = math.log(_threshold(guess, interval) * thresholds), guess.weights
    # The slowest of the three shifts decides. That adds about one standard deviation, if they are unalike.
    alike = float(weights[1:] @ weights[:-1] / (weights @ weights))
    return guess.horizon + ROUND / 2 + (bar + math.sqrt(2 * bar * (1 - alike**2))) / rate


def start_absence(guess: Guess, interval: float) -> Absence:
    return Absence(threshold=_threshold(guess, interval), sums=np.ones(3))


@inline
def weigh_absence(a: Absence, b: Bets, slowdown: float) -> None:
    """Weigh the usual share of the learned guess against the cautious one, on the round just settled.

    A shifted response can only have gone since the one in its usual place has.
    """
    sums, share, noise, calm_watermark = a.sums, b.share_now, b.noise_now, load(b.calm_watermark)
    # A slow sensor has fewer chances to err. Without this, a replay behind backlash takes 10% longer.
    threshold = max(a.threshold / math.sqrt(slowdown), LEAST_THRESHOLD)
    for k in range(3):
        no_unroll()
        if slowdown < STICKING_SLOWDOWN:
            stake = (USUAL_STAKE - CAUTIOUS_STAKE) * share / max(noise, b.usual_noise + share * share)
            shortfall = splat(USUAL_STAKE * share) * load(b.watermark) - load(b.guesses + k * ROUND)
            factor = winnings(splat(stake) * calm_watermark * shortfall)
        else:
            factor = b.won[CAUTIOUS_BET] / b.won[k]
        sums[k] = min(max(sums[k] * factor, 1.0), sums[0] if k else ABSENCE_CAP * threshold)
    least = min(sums[1], sums[2])
    a.peak = max(a.peak, least / threshold) if least > 1.0 else 0.0
    seen_shifted = least * least < threshold and sums[0] > max(threshold, SURE) * least
    a.shifted = sums[0] > 1.0 and (a.shifted != 0 or seen_shifted)


@inline
def clear_absence(a: Absence) -> None:
    a.peak, a.shifted = 0.0, 0
    a.sums[0] = a.sums[1] = a.sums[2] = 1.0
