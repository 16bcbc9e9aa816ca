"""The shaped watermark that `identify` proposes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopmark import progress
from loopmark.api.design import Design, build, unwrap
from loopmark.identification.tables import table_of, with_tasks

_WANTED_DELAY = 300  # samples, where the log has no watermark to match
_LARGEST = 0.8**2  # of the inputs' own variance, then
_SIZES = 15  # that are tried, each with √2 times less variance than the last


def propose(tables: Mapping[str, Any], logged: Design, fit: bool) -> Design:
    """The smallest whose slowest forgery is caught as soon as the logged one's, and is no larger than it."""
    covariance = logged.watermark_covariance if fit else _LARGEST * np.diag(logged.watermark_covariance)

    def sized(rung: int) -> Design:
        return build(
            **{**tables, "watermark": {"covariance": covariance * 2 ** (-rung / 2), "shape": "auto"}}
        )

    reached = [i for i, delay in enumerate(logged.expected_delay.values()) if delay < np.inf]

    def delay(design: Design) -> float:
        return unwrap(design).slowest(reached) if reached else np.inf

    best = None if fit else sized(0)  # no other is kept, since one can take hundreds of megabytes
    wanted = delay(logged) if best is None else max(_WANTED_DELAY, 1.2 * delay(best))
    # The answer lies from `quick` to just before `slow`. A delay goes about as one over the variance.
    quick, slow, rung = 0, _SIZES + 1, 1
    while slow - quick > 1 and wanted < np.inf:
        progress.tell("Sizing the watermark", 1 - (slow - quick) / (_SIZES + 1))
        room = wanted / delay(tried := sized(rung))
        quick, slow, best = (rung, slow, tried) if room >= 1 else (quick, rung, best)
        del tried
        guess = rung + math.floor(2 * math.log2(max(room, 1e-9)))
        rung = min(max(guess, quick + 1, min(2 * quick, (quick + slow) // 2)), slow - 1)
    return best or sized(0)


def proposed_tables(tables: Mapping[str, Any], proposal: Design) -> dict[str, Any]:
    detector = {key: value for key, value in tables["detector"].items() if key != "inputs_are_watermark"}
    design = unwrap(proposal)
    changed = {**tables, "watermark": table_of(design.watermark), "detector": detector}
    return with_tasks(changed, design.model.rehearsed.to_do if design.model.rehearsed else ())
