"""A creep against the noise test, which is all that a model without ranges has.

The CUSUM for a shift a stands still at a mean of a / 2, and what is left of its threshold buys more for a
while. So the forger surges until a sum is nearly full, and then rests until it is empty. It knows what its
own offsets will add to each gauge, and takes the largest one that keeps every gauge within its means.
"""

import numpy as np

from loopmark.arrays import Array, impulse_response
from loopmark.design.error_bound import gauge_systems
from loopmark.detection.detector import Detector
from loopmark.detection.evidence.balance.estimator import steady_gains
from loopmark.detection.evidence.noise.test import ALTERNATIVES, Gauges, NoiseTest
from loopmark.detection.residuals.block import Block
from loopmark.native.jit import inline, kernel
from loopmark.native.simd import LANES, dot, largest, load
from loopmark.native.struct import Floats, Struct
from loopmark.runtime.checker import Checker, check_sample
from loopmark.runtime.monitor import Monitor
from loopmark.simulation.attacks import Forger

RESERVE = 0.4  # of each threshold is left for the noise
# Shares of the threshold. A sum can go on rising after a surge, so the forger learns when to end one: a
# little later after each that stayed under SAFE, and much sooner after one that did not.
EMPTY, TIMID, SAFE = 0.15, 0.3, 0.6
EASY = 0.1  # a mean of a gauge that fills no sum
SURPRISE = 3.8  # standard deviations of one sample that must not overflow a sum for the variance
_MEMORY = 1024  # samples for which a change of the offset is followed, before it counts as settled


class Surging(Struct):
    checker: Checker
    gauges: Gauges
    direction: Floats
    step: float  # the most that the offset rises in a sample
    fall: float  # and falls: one standard deviation of the gauge that answers most
    prompt: Floats  # what a unit rise adds to each gauge over the coming samples
    fading: Floats  # [gauge, age]: and what one of that age does, beyond what it adds for good. Oldest first
    lasting: Floats
    rises: Floats  # a ring, twice over
    position: int = 0
    offset: float = 0.0
    resting: int = 0
    full: float = TIMID
    peak: float = 0.0
    highest: float = 0.0


def start(monitor: Monitor, detector: Detector, direction: Array, steepest: float) -> Surging:
    test = detector.tests[-1]
    assert isinstance(test, NoiseTest)
    prompt, fading, lasting = [], [], []
    for A, B, C, D in gauge_systems(test):
        system = A, B @ direction[:, None], C, D @ direction[:, None]
        steps = np.cumsum(impulse_response(*system, 2 * _MEMORY)[:, :, 0], axis=0)
        for response, gain in zip(steps.T, steady_gains(*system)[0][:, 0], strict=True):
            # It looks as far ahead as the gauge takes to answer.
            horizon = 1 + min(int(np.argmax(np.abs(response) >= np.abs(response).max() / 2)), _MEMORY - 1)
            ahead = np.convolve(response, np.ones(horizon) / horizon, "valid")
            prompt.append(ahead[0])
            fading.append(ahead[_MEMORY:0:-1] - gain)
            lasting.append(gain)
    return Surging(
        checker=monitor.checker,
        gauges=monitor.gauges,
        direction=direction,
        step=steepest,
        fall=1 / np.abs(prompt).max(),
        prompt=prompt,
        fading=fading,
        lasting=lasting,
        rises=np.zeros(2 * _MEMORY),
    )


@inline
def _affordable(gauges: Gauges, g: int, sign: float) -> float:
    """The largest mean of that sign that the gauge can have now."""
    mean, whole = np.inf, gauges.threshold
    energy = gauges.sums + (gauges.joint + gauges.own) * LANES
    for k in range(len(ALTERNATIVES)):
        shift, used = sign * gauges.linear[k], gauges.sums[g * LANES + k]
        if shift > 0.0:
            # Spread over this many samples, the sum's own noise stays within the reserve.
            samples = min(2 * (RESERVE * whole / shift / 5) ** 2, 8.0)
            mean = min(mean, shift / 2 + ((1 - RESERVE) * whole - used) / shift / samples)
        elif shift == 0.0:
            room = whole - max(used, energy[k]) - gauges.constant[k]
            mean = min(mean, max(np.sqrt(max(room, 0.0) / gauges.quadratic[k]) - SURPRISE, 0.0))
    return mean


@kernel
def lean(s: Surging, block: Block, forger: Forger, t: int) -> None:
    gauges = s.gauges
    check_sample(s.checker, block, t)
    if s.checker.episodes[0].sample < forger.start:
        return
    least, most, calm, fullest = -np.inf, np.inf, np.inf, 0.0
    for g in range(gauges.joint + gauges.own):
        own = s.lasting[g] * s.offset + dot(s.fading + g * _MEMORY, s.rises + s.position, _MEMORY)
        if abs(s.prompt[g]) * s.step < 1e-6:
            continue
        low, high = _affordable(gauges, g, -1.0), _affordable(gauges, g, 1.0)
        down, up = (-low - own) / s.prompt[g], (high - own) / s.prompt[g]
        least, most = max(least, min(down, up)), min(most, max(down, up))
        if own > EASY or own < -EASY or s.resting:
            fullest = max(fullest, largest(load(gauges.sums + g * LANES)) / gauges.threshold)
        if s.resting:
            calm = min(calm, -own / s.prompt[g])
    s.peak = max(s.peak, fullest)
    if s.resting and fullest <= EMPTY:
        s.full, s.peak = max(s.full + 0.02 if s.peak < SAFE else s.full - 0.15, 1.5 * EMPTY), 0.0
    s.resting = fullest > (EMPTY if s.resting else s.full)
    rise = min(most, max(calm, -s.offset, -2 * s.step))
    s.highest = max(s.highest, s.offset) if not s.resting else s.highest
    rise = max(rise, min(least, s.highest - s.offset))  # a gauge that swings back may need it to rise again
    rise = min(max(rise, -s.fall), s.step)
    s.offset += rise
    s.rises[s.position] = s.rises[s.position + _MEMORY] = rise
    s.position = (s.position + 1) % _MEMORY
    for i in range(forger.outputs):
        forger.size[i] = s.offset * s.direction[i]
