"""The samples in which a sensor's actuators sat at a limit, and so passed no watermark."""

import numpy as np
from numpy.typing import NDArray

from loopmark.detection.evidence.life.signals import Signals
from loopmark.detection.residuals.block import Block

_STRIDE = 8  # a spell at a limit that is worth naming has two samples this far apart
_MOST = 0.9  # of the watermark that a sensor hears


def stopped_inputs(block: Block, count: int, signals: Signals) -> NDArray[np.bool_] | None:
    """For each sample and input, or `None` if there is no such spell. A model need not know the limit."""
    u, e = block.u[:count], block.e[:count]
    if count > 2 * _STRIDE and not (u[_STRIDE::_STRIDE] == u[:-_STRIDE:_STRIDE]).any():
        return None
    extreme = (u == np.fmin.reduce(u)) | (u == np.fmax.reduce(u))
    still = np.pad((u[1:] == u[:-1]) & (e[1:] != e[:-1]), ((1, 1), (0, 0)))
    stopped = (u <= signals.low) | (u >= signals.high) | (extreme & (still[1:] | still[:-1]))
    return stopped & (block.unmarked[:count, None] == 0)


def is_saturated(stopped: NDArray[np.bool_], signals: Signals) -> NDArray[np.bool_]:
    return stopped @ signals.importance > _MOST
