"""A watched loop's levels as notes, which a fault that goes on does not flood."""

from collections.abc import Callable, Sequence

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.detection.challenge.audit import LevelAudit
from loopmark.runtime.level_watch import Finding, LevelWatch, unexplained_note
from loopmark.runtime.samples import Samples

_OVER = 4096  # samples without a fault, after which it is news again


class LevelNews:
    def __init__(self, design: CompiledDesign, emit: Callable[..., None]) -> None:
        self._watch, self._outputs, self._emit = LevelWatch(design), design.outputs, emit
        self._last: dict[str, int] = {}  # the sample at which each kind was last found

    def add(self, samples: Samples, audit: LevelAudit) -> list[Alarm]:
        """After the detector has had them. Returns the anomalies that it could not see."""
        before = self._watch.unexplained
        alarms = self._tell(self._watch.breaches(audit) + self._watch.add(samples))
        if self._watch.unexplained.bit_length() > before.bit_length():
            self._emit("note", message=unexplained_note(self._watch.unexplained))
        return alarms

    def flush(self) -> list[Alarm]:
        return self._tell(self._watch.flush())

    def _tell(self, findings: Sequence[Finding]) -> list[Alarm]:
        for each in findings:
            if abs(each.start - self._last.get(each.kind, -2 * _OVER)) > _OVER:
                self._emit("note", message=each.message, sample=each.start)
            self._last[each.kind] = each.end
        return [Alarm(each.start, each.end, "anomaly", self._outputs) for each in findings if each.alarming]
