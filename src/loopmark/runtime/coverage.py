"""Which spans of a log were not proved live, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import joined, true_runs
from loopmark.detection.alarms import Alarm
from loopmark.detection.evidence.sensors import Sensor, allowed_lag
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.saturation import is_saturated, stopped_inputs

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
Proofs = NDArray[np.int64]  # rows as in `Life.proofs`
_SPELL = 16  # samples in a row without a reading or a watermark that are worth naming
_MOST = 1000  # spans of one sensor; the last one then grows to cover all that follow
_BLAME = (
    0.25  # the share of a stretch that missing readings or a saturated actuator must have to be its reason
)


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
        self._late: dict[tuple[int, Reason], list[list[int]]] = {}  # spells in which a proof was late
        # Stretches that may explain a late proof: the first and last sample, and how many had the fault.
        self._faulty: dict[tuple[int, Reason], list[list[int]]] = {}
        self._heard: dict[tuple[str, str], int] = {}  # the start of each sensor's last alarm of each kind
        self._accused: dict[int, int] = {}  # by sensor: the start of an alarm that no proof has passed yet
        self._caught: list[tuple[int, int, int]] = []  # sensors, and the samples between those two proofs
        self._sensors = {each.signals.sensor: each for each in monitor.life.sensors} if monitor.life else {}

    def after_block(self, count: int) -> Proofs:
        monitor, block = self._monitor, self._monitor.block
        if not monitor.life:
            return np.zeros((0, 4), np.int64)
        first = monitor.sample - count
        if block.faults:
            manual = (block.manual[:count] != 0) & bool(block.manuals)
            self._add_runs(range(block.outputs), "manual", first, manual)
            self._add_runs(
                range(block.outputs), "watermark off", first, (block.unmarked[:count] != 0) & ~manual
            )
            for i in range(block.outputs):
                self._note_fault(i, "missing", first, (block.missing[:count] >> i & 1 != 0) & ~manual)
        stopped = stopped_inputs(block, count, monitor.life.sensors[0].signals) if self._sensors else None
        if stopped is not None:
            for i, sensor in self._sensors.items():
                self._note_fault(i, "saturated", first, is_saturated(stopped, sensor.signals))
        proofs = monitor.life.proofs[: monitor.life.proved].copy()
        for i, before, after, _ in proofs[proofs[:, 3] != 0].tolist():
            self._explain(i, max(before + 1, self._first), after - 1, "no proof")
        for (i, _), stretches in self._faulty.items():
            proved = self._sensors[i].proof.verified if i in self._sensors else monitor.sample
            stretches[:] = [each for each in stretches if each[1] > proved]
        return proofs

    def after_alarms(self, alarms: Sequence[Alarm], proofs: Proofs) -> None:
        """A forgery that was caught began after the proof before its alarm, however soon the next one came.

        It takes a block's alarms and what `after_block` returned, and may be called from another thread.
        """
        for alarm in alarms:
            for name in alarm.sensors if alarm.kind in ("spoofed", "unverified") else ():
                if alarm.start > self._heard.get((alarm.kind, name), -1):
                    self._heard[alarm.kind, name] = alarm.start
                    self._accused.setdefault(self._monitor.outputs.index(name), alarm.start)
        for i, before, after, late in proofs.tolist() if self._accused else ():
            if after >= self._accused.get(i, math.inf):
                del self._accused[i]
                self._caught += [(i, max(before + 1, self._first), after - 1)] * (not late)

    def skip_to(self, sample: int) -> None:
        first = self._monitor.sample
        for i in range(len(self._monitor.outputs)) if sample > first else ():
            self._add(i, "missing", first, sample - 1)
            self._add_stretch(i, "missing", first, sample - 1, sample - first)

    def _note_fault(self, sensor: int, reason: Reason, first: int, flags: NDArray[np.bool_]) -> None:
        self._add_runs([sensor], reason, first, flags)
        samples = first + np.flatnonzero(flags)
        for part in np.split(samples, np.flatnonzero(np.diff(samples) > _SPELL) + 1) if len(samples) else ():
            self._add_stretch(sensor, reason, int(part[0]), int(part[-1]), len(part))

    def _add_stretch(self, sensor: int, reason: Reason, start: int, end: int, count: int) -> None:
        stretches = self._faulty.setdefault((sensor, reason), [])
        if stretches and start > stretches[-1][1] + _SPELL and not _explains(*stretches[-1]):
            stretches.pop()
        if stretches and (start <= stretches[-1][1] + _SPELL or len(stretches) == _MOST):
            stretches[-1][1:] = end, stretches[-1][2] + count
        else:
            stretches.append([start, end, count])

    def _explain(self, sensor: int, start: int, end: int, otherwise: Reason) -> None:
        """Give each part of an unproved span the fault that it had, or `otherwise`."""
        faults: tuple[Reason, ...] = ("missing", "saturated")
        parts = sorted(
            (max(each[0], start), min(each[1], end), reason)
            for reason in faults
            for each in self._faulty.get((sensor, reason), ())
            if _explains(*each) and min(each[1], end) - max(each[0], start) + 1 >= _SPELL
        )
        for first, last, reason in parts:
            if first - start >= _SPELL:
                self._add(sensor, otherwise, start, first - 1, gap=_SPELL)
                start = first
            last = end if end - last < _SPELL else last
            self._add(sensor, reason, start, last, late=True)
            start = max(start, last + 1)
        self._add(sensor, otherwise, start, end, gap=_SPELL)

    def _add_runs(self, sensors: Any, reason: Reason, first: int, flags: NDArray[np.bool_]) -> None:
        edges = true_runs(flags)
        lengths, at_edge = edges[:, 1] - edges[:, 0], (edges[:, 0] == 0) | (edges[:, 1] == len(flags))
        for sensor in sensors:
            # A run at either end of the block may be part of a longer one.
            for start, stop in edges[(lengths >= self._least(sensor, reason)) | at_edge].tolist():
                self._add(sensor, reason, first + start, first + stop - 1)

    def _add(
        self, sensor: int, reason: Reason, start: int, end: int, gap: int = 0, late: bool = False
    ) -> None:
        """A span in which a proof was `late` counts however short it is."""
        if end < start:
            return
        spells = (self._late if late else self._spells).setdefault((sensor, reason), [])
        short = not late and spells and spells[-1][1] - spells[-1][0] + 1 < self._least(sensor, reason)
        if short and start > spells[-1][1] + 1 + gap:
            spells.pop()
        if spells and (start <= spells[-1][1] + 1 + gap or len(spells) == _MOST):
            spells[-1][:] = min(spells[-1][0], start), max(spells[-1][1], end)
        else:
            spells.append([start, end])

    def _least(self, sensor: int, reason: Reason) -> int:
        """The shortest span that is named. Actuators often touch a limit, so that must cost a whole proof."""
        if reason == "saturated":
            return max(self._sensors[sensor].usual_age, _SPELL)
        return _SPELL if reason in ("missing", "watermark off") else 1

    def spans(self, guessable: list[tuple[int, int]]) -> tuple[Span, ...]:
        """At the end of the log. Nothing was proved where the watermark was `guessable`."""
        monitor, last = self._monitor, self._monitor.sample - 1
        if not monitor.life:
            return ()
        if (self._first, last) in guessable:
            return tuple(Span(name, self._first, last, "predictable watermark") for name in monitor.outputs)
        for i in range(len(monitor.outputs)):
            for start, end in guessable:
                self._add(i, "predictable watermark", start, end)
            if i not in self._sensors:
                self._add(i, "unreachable", self._first, last)
            elif reason := self._open_end(self._sensors[i]):
                self._explain(i, max(self._sensors[i].proof.verified + 1, self._first), last, reason)
        for i, start, end in self._caught:
            self._late.setdefault((i, "no proof"), []).append([start, end])
        found = []
        for i, reason in self._spells | self._late:
            # A log that ends with the actuator at its limit has no later proof to vouch for those samples.
            least = self._least(i, reason)
            named = [
                [start, end]
                for start, end in self._spells.get((i, reason), ())
                if end - start + 1 >= (min(least, _SPELL) if end == last else least)
            ]
            whole = joined(named + self._late.get((i, reason), []))
            found += [Span(monitor.outputs[i], start, end, reason) for start, end in whole]
        return tuple(
            sorted(found, key=lambda span: (monitor.outputs.index(span.sensor), span.start, span.end))
        )

    def _open_end(self, sensor: Sensor) -> Reason | None:
        """Why the samples since the last proof are in doubt, if they are."""
        assert self._monitor.life
        if self._monitor.life.clock - sensor.proof.clock > allowed_lag(sensor) or sensor.absence.peak > 1:
            return "no proof"
        return "too short" if sensor.proof.verified < 0 else None


def _explains(start: int, end: int, count: int) -> bool:
    return end - start + 1 >= _SPELL and count > _BLAME * (end - start + 1)
