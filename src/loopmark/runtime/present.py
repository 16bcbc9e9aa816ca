"""How wrong each reading of a running loop, or of a log, could be."""

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.design.error_bound import error_bound
from loopmark.runtime.monitor import Monitor


def present_bound(design: CompiledDesign, monitor: Monitor | None, ever: bool = False) -> Array:
    """With the ranges as `accept` left them, and the inputs as they are or as far as they `ever` went."""
    if monitor and not monitor.detector.life:  # a baseline bounds nothing
        return np.full(len(design.outputs), np.inf)
    if not monitor or not (balance := monitor.balance):
        return design.error_bound.alone
    ranges = np.array([balance.low, balance.high])
    return error_bound(
        design.model, monitor.detector, ranges, balance.peaks if ever else balance.effects
    ).alone
