"""Which spans of a log were not proved live, and why."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from loopmark.arrays import true_runs
from loopmark.detection.life.standing import Sensor, allowed_lag
from loopmark.runtime.monitor import Monitor

Reason = Literal[
    "too short",
    "missing",
    "saturated",
    "manual",
    "watermark off",
    "no proof",
    "unreachable",
    "predictable watermark",
]
_SPELL = 16  # samples in a row without a reading or a watermark that are worth naming
_MOST = 1000  # spans of one sensor; the last one then grows to cover all that follow
_BLAME = 0.25  # the share of a span that missing readings or a saturated actuator must have to be its reason


@dataclass(frozen=True)
class Span:
    """Samples `start` to `end`, both included, in which `sensor` was not proved live."""

    sensor: str
    start: int
    end: int
    reason: Reason

    def as_dict(self) -> dict[str, Any]:
        return dict(vars(self))


class Coverage:
    """Follows a monitor block by block."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._first = monitor, monitor.sample
        self._spells: dict[tuple[int, Reason], list[list[int]]] = {}

    def after_block(self, count: int) -> None:
        monitor, block = self._monitor, self._monitor.block
        if not monitor.life or not (monitor.life.lapsed or block.faults):
            return
        first = monitor.sample - count
        for sensor, before, after, missing, pinned in monitor.life.lapses[: monitor.life.lapsed].tolist():
            start, end = max(int(before) + 1, self._first), int(after) - 1
            self._add(int(sensor), _blame(end - start + 1, missing, pinned), start, end, gap=_SPELL)
        if block.faults:
            manual = (block.manual[:count] != 0) & bool(block.manuals)
            self._add_runs(range(block.outputs), "manual", first, manual)
            self._add_runs(
                range(block.outputs), "watermark off", first, (block.unmarked[:count] != 0) & ~manual
            )
            for i in range(block.outputs):
                self._add_runs([i], "missing", first, (block.missing[:count] >> i & 1 != 0) & ~manual)

    def skip_to(self, sample: int) -> None:
        for i in range(len(self._monitor.outputs)):
            self._add(i, "missing", self._monitor.sample, sample - 1)

    def _add_runs(self, sensors: Any, reason: Reason, first: int, flags: np.ndarray) -> None:
        edges = true_runs(flags)
        # A run at either end of the block may be part of a longer one.
        kept = (
            (edges[:, 1] - edges[:, 0] >= _least(reason)) | (edges[:, 0] == 0) | (edges[:, 1] == len(flags))
        )
        for start, stop in edges[kept].tolist():
            for sensor in sensors:
                self._add(sensor, reason, first + start, first + stop - 1)

    def _add(self, sensor: int, reason: Reason, start: int, end: int, gap: int = 0) -> None:
        if end < start:
            return
        spells = self._spells.setdefault((sensor, reason), [])
        if spells and start > spells[-1][1] + 1 + gap and spells[-1][1] - spells[-1][0] + 1 < _least(reason):
            spells.pop()
        if spells and (start <= spells[-1][1] + 1 + gap or len(spells) == _MOST):
            spells[-1][:] = min(spells[-1][0], start), max(spells[-1][1], end)
        else:
            spells.append([start, end])

    def spans(self, predictable: bool) -> tuple[Span, ...]:
        """At the end of the log. Under a `predictable` watermark nothing was proved."""
        monitor, last = self._monitor, self._monitor.sample - 1
        if not monitor.life:
            return ()
        if predictable:
            return tuple(Span(name, self._first, last, "predictable watermark") for name in monitor.outputs)
        provable = {each.signals.sensor: each for each in monitor.life.sensors}
        for i in range(len(monitor.outputs)):
            if i not in provable:
                self._add(i, "unreachable", self._first, last)
            elif reason := self._open_end(provable[i]):
                start = max(provable[i].proof.verified + 1, self._first)
                self._add(i, reason, start, last, gap=_SPELL)
        for i in provable:
            self._blame_gaps(i)
        found = [
            Span(monitor.outputs[i], start, end, reason)
            for (i, reason), spells in self._spells.items()
            for start, end in spells
            if end - start + 1 >= _least(reason)
        ]
        return tuple(
            sorted(found, key=lambda span: (monitor.outputs.index(span.sensor), span.start, span.end))
        )

    def _blame_gaps(self, sensor: int) -> None:
        """A proof that spans a long gap is late because of the gap."""
        gaps, late = self._spells.pop((sensor, "missing"), []), self._spells.get((sensor, "no proof"), [])
        blamed = [
            [start, end]
            for start, end in late
            if sum(max(min(end, b) - max(start, a) + 1, 0) for a, b in gaps) > _BLAME * (end - start + 1)
        ]
        late[:] = [spell for spell in late if spell not in blamed]
        for start, end in sorted(gaps + blamed):
            self._add(sensor, "missing", start, end)

    def _open_end(self, sensor: Sensor) -> Reason | None:
        """Why the samples since the last proof are in doubt, if they are."""
        assert self._monitor.life
        age = self._monitor.life.clock - sensor.proof.clock
        late = age > allowed_lag(sensor) or sensor.bets.lost
        if not late and sensor.proof.verified >= 0:
            return None
        reason = _blame(age, sensor.missing, sensor.pinned)
        return reason if late or reason != "no proof" else "too short"


def _least(reason: Reason) -> int:
    return _SPELL if reason in ("missing", "watermark off") else 1


def _blame(length: int, missing: float, pinned: float) -> Reason:
    if max(missing, pinned) <= _BLAME * length:
        return "no proof"
    return "missing" if missing >= pinned else "saturated"
