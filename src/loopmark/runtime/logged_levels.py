"""A log's levels, for the result of its scan."""

from collections.abc import Sequence

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.challenge.audit import LevelAudit
from loopmark.runtime.dating import Dater
from loopmark.runtime.level_watch import Finding, LevelWatch, unexplained_note
from loopmark.runtime.levels import Ladder
from loopmark.runtime.loudness import Loudness
from loopmark.runtime.samples import Samples


class LoggedLevels:
    def __init__(self, design: CompiledDesign, first: int) -> None:
        self.loudness, self._watch = Loudness(first), LevelWatch(design)
        self._outputs, self._ladder = design.outputs, Ladder(design.watermark)
        self._notes: dict[str, str] = {}  # the first of each kind
        self._alarms: list[Alarm] = []
        self._last: Samples | None = None

    def add(self, samples: Samples) -> None:
        assert samples.level is not None
        self._last, level = samples, self._ladder.usable(samples.level)[:, 0]
        self.loudness.add(
            samples.first, level if samples.manual is None else np.where(samples.manual, np.nan, level)
        )
        self._take(self._watch.add(samples))

    def after_block(self, audit: LevelAudit) -> None:
        self._take(self._watch.breaches(audit))

    def _take(self, findings: Sequence[Finding]) -> None:
        for each in findings:
            self._notes.setdefault(each.kind, each.message)
        found = [Alarm(each.start, each.end, "anomaly", self._outputs) for each in findings if each.alarming]
        self._alarms += Dater().date(found, self._last.times if self._last else None)

    def finish(self, raised: Sequence[Alarm]) -> tuple[list[Alarm], list[str]]:
        """The alarms that are not among those `raised`, and the notes."""
        self._take(self._watch.flush())
        known = np.array([(each.start, each.end) for each in raised if each.kind == "anomaly"]).reshape(-1, 2)
        more = [x for x in self._alarms if not ((known[:, 0] <= x.end) & (x.start <= known[:, 1])).any()]
        idle = self._watch.unexplained
        return more, [*self._notes.values(), *[unexplained_note(idle)] * (idle > 0 and not self._notes)]
