"""The level of a PLC's watermark. The sampler chooses it, from what the checking thread last wanted."""

import math

from loopmark.detection.challenge.audit import GRACE
from loopmark.detection.challenge.level import CALM, LOUD_CAP, Level, take_level
from loopmark.native.struct import altered

_STALE = GRACE // 2  # samples by which the checking thread may be behind, and still be heeded


class Levels:
    """Only `want` is for the checking thread. Whatever that says, the level keeps to its ladder and cap."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._wanted = CALM, -1  # the urge, and the sample that left it. It is replaced whole
        take_level(altered(level), CALM)  # compile now, not while a bias is on the plant

    def want(self, urge: int, sample: int) -> None:
        self._wanted = urge, sample

    def take(self, sample: int) -> tuple[float, bool]:
        """That sample's level, which only earlier ones have a say in, and whether the urge was heeded."""
        urge, since = self._wanted
        heeded = sample - since <= _STALE
        return take_level(self._level, urge if heeded else CALM), heeded

    def rest(self, samples: int) -> None:
        """So many were not taken. No more than these can change anything."""
        for _ in range(min(samples, math.ceil(self._level.most / LOUD_CAP) + 8 * self._level.rungs)):
            take_level(self._level, CALM)
