"""What the tests on windows that do not overlap share: their tally, and calibration."""

import math

import numpy as np

from loopmark.arrays import Array
from loopmark.detection.residuals.block import CAPACITY, Block, Scores, every_sensor
from loopmark.detection.test import Baseline, Options
from loopmark.errors import LoopmarkError
from loopmark.native.jit import inline
from loopmark.native.struct import Floats, Struct


class Tally(Struct):
    scratch = ("statistics",)

    window: int
    threshold: float
    scale: float  # 1 / (threshold - floor), a hair less so that the threshold itself passes
    floor: float  # the statistic's least value, which scores 0
    filled: int = 0
    tainted: int = 0  # the window has an absurd sample
    windows: int = 0
    rejected: int = 0
    recent: int = 0  # windows that ended in this block
    statistics: Floats
    resting: float = 0.0  # the score shown between the ends of windows


class Windowed(Baseline):
    """A baseline that takes a window and an alpha, and can be calibrated. Its state has a `tally`."""

    window: int
    alpha: float  # the chance that a healthy window is rejected

    def choose_window(self, options: Options, default: int, least: int, interval: float) -> None:
        window = max(default, least) if options.window is None else options.window
        if not isinstance(window, int | np.integer) or not least <= window <= 10**7:
            raise LoopmarkError(f"The window must be a whole number from {least} to 1e7 here, not {window}.")
        if options.alpha is None and window >= interval:
            raise LoopmarkError(
                f"The window ({window}) must be shorter than the false-alarm interval ({interval:g})."
            )
        self.window, self.alpha = int(window), window / interval if options.alpha is None else options.alpha
        if not 1e-15 <= self.alpha < 1:
            raise LoopmarkError(
                f"alpha is a probability from 1e-15 to below 1, such as 0.05, not {self.alpha}."
            )

    def start_tally(self, floor: float) -> Tally:
        return Tally(
            window=self.window,
            threshold=self.threshold,
            scale=(1 - 1e-12) / (self.threshold - floor),
            floor=floor,
            statistics=np.zeros(CAPACITY),
        )


@inline
def admit(tally: Tally, block: Block, scores: Scores, t: int) -> bool:
    """Whether sample t joins the window. One with a missing sensor or an unknown state does not."""
    scores.score[t] = tally.resting
    tally.tainted |= block.absurd[t] != 0
    return block.telling[t] != 0


@inline
def close(tally: Tally, statistic: float, block: Block, scores: Scores, t: int) -> None:
    """Judge a full window. These tests pool the sensors, so they implicate them all."""
    score = (statistic - tally.floor) * tally.scale
    score = max(score, 2.0) if tally.tainted else score
    scores.score[t] = score
    if score > 1.0:
        scores.named[t], scores.suspect[t] = 0, every_sensor(block)
        tally.rejected += 1
    tally.statistics[tally.recent] = statistic
    tally.resting = min(score, 1.0)
    tally.recent += 1
    tally.windows += 1
    tally.filled = tally.tainted = 0


def calibrated_threshold(statistics: Array, alpha: float, window: int) -> float:
    """The order statistic that a further healthy window exceeds with probability at most `alpha`."""
    rank = math.ceil((len(statistics) + 1) * (1 - alpha) - 1e-9)
    if rank > len(statistics):
        needed = math.ceil(1 / alpha - 1 - 1e-9)
        raise LoopmarkError(
            f"The calibration log is too short for alpha = {alpha:g}: it has {len(statistics)} windows of "
            f"{window} samples and that rate needs {needed:,}. Give a longer healthy log, a larger alpha "
            "or a shorter window, or leave calibration out."
        )
    threshold = float(np.sort(statistics)[rank - 1])
    if not math.isfinite(threshold):
        raise LoopmarkError(
            "The calibration log is not healthy: a sensor or the watermark stands still in it."
        )
    return threshold
