"""Absurd values and silent sensors. They are anomalies under every test, so that neither can hide."""

import numpy as np

from loopmark.detection.residuals.block import Block, Scores
from loopmark.native.jit import inline
from loopmark.native.struct import Ints, Struct

FAULT_SCORE = 2.0  # the score of a sample that fails here


class Integrity(Struct):
    limit: int
    relief: int  # what one real sample takes off: a sensor cannot hide behind a rare sign of life
    silence: Ints
    owing: int = 0  # some silence is not yet worked off
    excused: int = 0  # a mask of the sensors whose values a historian lost, and not the loop
    missing: Ints  # totals, for each sensor. A measurement without its input or watermark counts too
    absurd: Ints


def start_integrity(outputs: int, max_silence: int) -> Integrity:
    zeros = np.zeros(outputs)
    return Integrity(
        limit=max_silence, relief=max(1, max_silence // 10), silence=zeros, missing=zeros, absurd=zeros
    )


@inline
def check_integrity(state: Integrity, block: Block, scores: Scores, count: int) -> None:
    """Raise the anomaly scores where the data itself is at fault, and lower them in manual."""
    if not block.faults and not state.owing:
        return
    for t in range(count):
        if block.manuals and block.manual[t]:
            scores.score[t] = 0.0
            continue
        failed, state.owing = block.absurd[t], 0
        for i in range(block.outputs):
            absent = block.missing[t] >> i & 1 | block.blind[t]
            state.missing[i] += absent
            state.absurd[i] += block.absurd[t] >> i & 1
            silence = (
                min(state.silence[i] + 1, 2 * state.limit)
                if absent and not state.excused >> i & 1
                else max(state.silence[i] - state.relief, 0)
            )
            state.silence[i] = silence
            state.owing |= silence > 0
            failed |= (silence > state.limit) << i
        if failed:
            scores.named[t] = failed | (scores.named[t] if scores.score[t] > 1.0 else 0)
            scores.suspect[t] = failed
            scores.score[t] = max(scores.score[t], FAULT_SCORE)
