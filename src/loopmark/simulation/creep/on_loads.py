"""A creep against the balance test. It leans on the limit of whichever estimate has the least room."""

import numpy as np

from loopmark.arrays import Array
from loopmark.design.error_bound import Statistics
from loopmark.detection.evidence.balance.estimator import Estimator
from loopmark.detection.evidence.balance.loads import Balance
from loopmark.detection.evidence.noise.moves import Moves
from loopmark.detection.evidence.noise.test import LoadedGauges
from loopmark.detection.residuals.block import Block
from loopmark.native.jit import kernel
from loopmark.native.struct import Floats, Struct
from loopmark.runtime.checker import Checker, check_sample
from loopmark.runtime.monitor import Monitor
from loopmark.simulation.attacks import Forger

# It keeps an estimate a tenth of its room from the limit, and from 3.3 to 6 standard deviations.
CLEARANCE, NEAREST, FURTHEST = 0.1, 3.3, 6.0
# Where the room is mostly noise, it gives way to that noise this stiffly, and falls this many times as fast
# as it rises. Where it is wide, the slope takes a twentieth of it, and it gives way softly, since a late
# estimate would overshoot.
STIFFNESS, GIVING = 2.0, 4.0
WARY = 0.05  # of the threshold: with this much evidence of an anomaly, it backs off


class Leaning(Struct):
    """`level` is the offset along `direction` or, where no estimate sees that, the offset's slope."""

    checker: Checker
    balance: Balance
    moves: Moves
    gains: Floats  # of each estimate, for a unit of level
    clearance: Floats
    stiffness: float
    direction: Floats
    integrating: int
    step: float  # the most that the level rises in a sample
    fall: float
    top: float
    pace: float
    level: float = 0.0
    settled: float = 0.0  # the level that the estimates have caught up with
    offset: float = 0.0


def start(
    monitor: Monitor, estimator: Estimator, found: Statistics, direction: Array, steepest: float, free: bool
) -> Leaning:
    """A `free` forger may pass the `steepest` slope where only the slope is seen."""
    gains, slopes = (_along(each, direction) for each in (found.gains, found.slopes))
    room, spread, residuals = found.lasting_room, estimator.spread, monitor.states[-1]
    assert monitor.balance and isinstance(residuals, LoadedGauges)
    seen = np.abs(slopes / room).max()  # the share of some estimate's room that a unit of slope takes
    integrating, tightest = not gains.any(), int(np.argmax(np.abs(gains if gains.any() else slopes) / room))
    lag = 10 + (estimator.memory[tightest] if integrating else max(-slopes[tightest] / gains[tightest], 0.0))
    top = 1 / seen if free and seen else steepest
    wide = CLEARANCE * room[tightest] > FURTHEST * spread[tightest]
    step = top / (20 * lag) if integrating else steepest / max((20 if wide else 4) * seen * steepest, 1.0)
    return Leaning(
        checker=monitor.checker,
        balance=monitor.balance,
        moves=residuals.moves,
        gains=slopes if integrating else gains,
        clearance=np.clip(CLEARANCE * room, NEAREST * spread, FURTHEST * spread),
        stiffness=1 / STIFFNESS**2 if wide else STIFFNESS,
        direction=direction,
        integrating=integrating,
        step=step,
        fall=step * (1.0 if wide else GIVING),
        top=top if integrating else np.inf,
        pace=1 / (lag if wide else 3 * lag),
    )


def _along(weights: Array, direction: Array) -> Array:
    total = weights @ direction
    return total * (np.abs(total) > 1e-6 * (np.abs(weights) @ np.abs(direction)))


@kernel
def lean(s: Leaning, block: Block, forger: Forger, t: int) -> None:
    b, ceiling = s.balance, s.top
    check_sample(s.checker, block, t)
    if s.checker.implausible.sample < forger.start:
        return
    for g in range(b.count):
        if s.gains[g] != 0.0:
            value = b.values[g * b.filter.copies]
            room = b.high[g] - value if s.gains[g] > 0.0 else value - b.low[g]
            # The allowance for the gain is counted at what it is about to fall to.
            effect = 0.0
            for k in range(1, b.filter.copies):
                effect += abs(b.values[g * b.filter.copies + k])
            room += b.alarm_margin[g] + b.tolerance * effect - s.clearance[g]
            ceiling = min(ceiling, s.settled + s.stiffness * room / abs(s.gains[g]))
    if s.moves.evidence > WARY * s.moves.threshold:
        ceiling = min(ceiling, max(s.level - s.step, 0.0))
    s.level = max(min(s.level + s.step, ceiling), s.level - s.fall)
    s.settled += s.pace * (s.level - s.settled)
    s.offset = s.offset + s.level if s.integrating else s.level
    for i in range(forger.outputs):
        forger.size[i] = s.offset * s.direction[i]
