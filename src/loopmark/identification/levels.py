"""A log whose watermark was loud at times."""

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError


def checked_level(level: Array, where: str, notes: list[str]) -> Array | None:
    """`None` if the watermark was never loud. `where` names the column."""
    if (wrong := (level < 1) | (level == np.inf)).any():
        raise LoopmarkError(
            f"{where} is {level[wrong][0]:g} at sample {wrong.argmax():,}, but the watermark's level is a "
            "number from 1 up. Log `loop.level` there, or rename that column if it is something else."
        )
    if not (level > 1).any():
        return None
    if not np.mean(level == 1) > 0.25:
        raise LoopmarkError(
            f"{where} is seldom 1, so the quiet watermark cannot be found. Give a longer log of a healthy "
            "loop, with the level in every row."
        )
    notes.append(
        f"The watermark was loud, in a challenge, in {np.mean(level > 1):.1%} of the log. The fit uses all "
        "of it, and the rehearsal only the quiet watermark. The model that the loop ran chose those levels, "
        "so give `detect` that one for this log."
    )
    return level
