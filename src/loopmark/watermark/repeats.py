"""Finding a stretch of watermark that was used before, in the same log or in another, at any offset.

A sketch keeps the signs of 64 samples at places that the signs themselves choose, so two logs choose the same
places. Signs outlast rounding and a change of units.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array

_LENGTH = 64
_DENSE = 2**16  # samples with a place in every 16. After them there is one in every 1,024
_AGREEING = 3  # places that make a repeat. With this many, chance would not do it in a plant's whole life

Repeat = tuple[int, int]  # the sample at which it begins in each


class Sketch:
    def __init__(self) -> None:
        self._signs: list[NDArray[np.uint64]] = [np.zeros(0, np.uint64)]
        self._samples: list[NDArray[np.int64]] = [np.zeros(0, np.int64)]
        self._tail: Array = np.zeros(0)
        self._seen = 0

    def add(self, first: int, watermark: Array) -> None:
        values = np.append(self._tail, watermark)
        first, self._tail, up = first - len(self._tail), values[1 - _LENGTH :], values > 0
        count = len(values) - _LENGTH + 1
        if count < 1:
            return
        chosen = np.ones(count, dtype=bool)
        for k, sign in enumerate((1, 0, 0, 1) if self._seen < _DENSE else (1, 0, 0, 1, 0, 1, 1, 1, 0, 0)):
            chosen &= up[k : k + count] if sign else ~up[k : k + count]
        places = np.flatnonzero(chosen)
        windows = values[places[:, None] + np.arange(_LENGTH)]
        signs = windows > 0
        # Where the watermark is off, missing or slow, unrelated runs would agree.
        lively = ((np.abs(windows) > 0).sum(axis=1) > 0.85 * _LENGTH) & (
            np.diff(signs).sum(axis=1) >= _LENGTH / 4
        )
        self._signs.append(np.packbits(signs[lively], axis=1).view(np.uint64).ravel())
        self._samples.append(first + places[lively])
        self._seen += len(places) * 16

    def own_repeat(self) -> Repeat | None:
        return find_repeats([self], within=True).get((0, 0))


def find_repeats(sketches: Sequence[Sketch], within: bool = False) -> dict[tuple[int, int], Repeat]:
    """By pairs of logs, the earlier of the list first. Each log is paired with the first that it repeats."""
    signs = np.concatenate([part for sketch in sketches for part in sketch._signs])
    samples = np.concatenate([part for sketch in sketches for part in sketch._samples])
    logs = np.repeat(np.arange(len(sketches)), [sum(map(len, sketch._signs)) for sketch in sketches])
    _, firsts, which = np.unique(signs, return_index=True, return_inverse=True)
    later = np.flatnonzero(
        (firsts[which] != np.arange(len(signs))) & (within | (logs[firsts[which]] != logs))
    )
    votes: Counter[tuple[int, int, int]] = Counter()
    starts: dict[tuple[int, int, int], Repeat] = {}
    found: dict[tuple[int, int], Repeat] = {}
    for a, b in zip(firsts[which[later]].tolist(), later.tolist(), strict=True):
        key = int(logs[a]), int(logs[b]), int(samples[b] - samples[a])
        starts.setdefault(key, (int(samples[a]), int(samples[b])))
        votes[key] += 1
        if votes[key] == _AGREEING:
            found.setdefault(key[:2], starts[key])
    return found
