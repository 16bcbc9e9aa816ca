"""One watched loop: its detector, its counts, and the events that come of them."""

import time
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.logs.calendar import Times
from loopmark.monitoring.level_news import LevelNews
from loopmark.monitoring.telemetry import WELL, Recovery
from loopmark.runtime.alarm_book import in_order
from loopmark.runtime.dating import Dater
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.present import present_bound
from loopmark.runtime.samples import Samples
from loopmark.watermark import audit

Emit = Callable[[dict[str, Any]], None]
COUNTS = (
    "samples",
    "missing",
    "lost",
    "late",
    "duplicate",
    "malformed",
    "replayed",
    "runs",
    "spoofed",
    "anomaly",
    "unverified",
    "changed",
    "implausible",
    "manual",
    "loud",
    "unwritten",
    "unusable",
)
_REPORT_EVERY = 60.0  # seconds between `verified` events
# Samples in each look at whether the commands carry the watermark. A smooth one has less to show in each.
_AUDITED, _MOST_AUDITED = 256, 4096


class Watched:
    def __init__(self, name: str, design: CompiledDesign, emit: Emit, silence: float | None) -> None:
        self.name, self.design, self._emit = name, design, emit
        self.counts = dict.fromkeys(COUNTS, 0)
        self.monitor: Monitor | None = None
        self.silent = self.unmarked = self.ever_unmarked = False
        self.patience = silence or max(5.0, 20 * design.dt)
        self.heard = time.monotonic()
        self._announced: dict[str, Alarm] = {}
        self._dater = Dater()
        self._unaudited = array("d")  # rows of u and e. A message's own arrays would take forty times as much
        self._unaudited_count = 0
        self._audited = min(_AUDITED / design.watermark.fresh.min(), _MOST_AUDITED)
        self.manual, self.recovery, self.level = False, WELL, 1.0
        self._levels = LevelNews(design, self.emit) if design.watermark.boost > 1 else None
        self.sound_from = 0.0  # before this sample, a logged watermark was predictable
        self._reported = self.heard
        self.cause: Callable[[], str | None] = lambda: None  # of samples that are lost now
        self._told: str | None = None
        self.unmarked_cause = "The key or the model is wrong, or the telemetry is forged."

    def emit(self, event: str, **fields: Any) -> None:
        self._emit({"event": event, **fields, "loop": self.name})

    def count(self, what: str, amount: int = 1, **fields: Any) -> None:
        """Count a fault. It is an event each time the count has doubled, so that a flood stays readable."""
        before = self.counts[what]
        self.counts[what] += amount
        if self.counts[what].bit_length() > before.bit_length():
            self.emit(what, total=self.counts[what], **fields)

    def lose(self, sample: int, count: int) -> None:
        """A loss with a new cause is always an event."""
        cause, before = self.cause(), self.counts["lost"]
        self.counts["lost"] += count
        if cause != self._told or self.counts["lost"].bit_length() > before.bit_length():
            self.emit("lost", total=self.counts["lost"], sample=sample, **({"cause": cause} if cause else {}))
        self._told = cause

    @property
    def checked(self) -> int:
        return (
            self.counts["samples"]
            - self.counts["missing"] // len(self.design.outputs)
            - self.counts["manual"]
        )

    def begin(self, monitor: Monitor) -> None:
        """Go on with a new detector, or with a restored one whose alarms are already known."""
        self.end()
        self.monitor, self._announced = monitor, {alarm.kind: alarm for alarm in monitor.active()}

    def end(self) -> None:
        self._pass_on_belied(self._levels.flush() if self._levels else [])
        for alarm in self._announced.values():
            self.emit("alarm_end", **alarm.as_dict(), interrupted=True)
        self._announced = {}

    def announce(self, alarm: Alarm, **fields: Any) -> None:
        known = {name: text for name in ("cause", "time") if (text := getattr(alarm, name))}
        self.raise_alarm(alarm.start, alarm.kind, alarm.sensors, **known, **fields)

    def raise_alarm(self, start: int, kind: str, sensors: tuple[str, ...], **fields: Any) -> None:
        self.counts[kind] += 1
        self.emit("alarm", start=start, kind=kind, sensors=list(sensors), **fields)

    def check(self, samples: Samples, arrived: bool = True) -> None:
        """Samples that have not `arrived` stand for ones that could not be taken."""
        monitor = self.monitor
        assert monitor is not None
        self.heard = time.monotonic() if arrived else self.heard
        if self.silent and arrived:
            self.silent = False
            self.emit("resumed", sample=samples.first)
        monitor.skip_to(samples.first)
        monitor.excuse(samples.excused)
        missing_before = int(monitor.integrity.missing.sum())
        ended = monitor.feed(samples.y, samples.u, samples.e, manual=samples.manual, level=samples.level)
        self._follow_mode(samples)
        self.counts["samples"] += len(samples.y)
        self.counts["missing"] += int(monitor.integrity.missing.sum()) - missing_before
        self._pass_on(ended, samples.times)
        if samples.level is not None:
            self.level = float(samples.level[-1])
            self.counts["loud"] += int(np.count_nonzero(samples.level > 1))
        if self._levels and monitor.rule.audit.on:
            self._pass_on_belied(self._levels.add(samples, monitor.rule.audit))
        if arrived:
            rows = np.concatenate([samples.u, samples.steady], axis=1, dtype=float)
            self._unaudited.frombytes((rows if samples.manual is None else rows[~samples.manual]).tobytes())
            self._unaudited_count += len(samples.y)
        if self._unaudited_count >= self._audited:
            self.audit()

    def _pass_on(self, ended: list[Alarm], times: Times | None = None) -> None:
        assert self.monitor is not None
        for alarm in in_order(self._dater.date(ended + self.monitor.active(), times)):
            known = self._announced.get(alarm.kind)
            if known is None:
                self.announce(alarm)
            elif (known.sensors, known.cause) != (alarm.sensors, alarm.cause) and alarm not in ended:
                self.emit("alarm_update", **alarm.as_dict())
            self._announced[alarm.kind] = alarm
            if alarm in ended:
                self.emit("alarm_end", **self._announced.pop(alarm.kind).as_dict())

    def _pass_on_belied(self, alarms: list[Alarm]) -> None:
        """They are over by the time that they are found."""
        for alarm in () if self.is_on("anomaly") else alarms:
            self.announce(alarm)
            self.emit("alarm_end", **alarm.as_dict())

    def _follow_mode(self, samples: Samples) -> None:
        """Nothing is checked in manual, so each change of mode is an event."""
        if samples.manual is None or not (self.manual or samples.manual.any()):
            return
        self.counts["manual"] += int(samples.manual.sum())
        for row in np.flatnonzero(np.diff(samples.manual, prepend=self.manual)).tolist():
            self.manual = not self.manual
            self.emit("manual" if self.manual else "automatic", sample=samples.first + row)

    def follow_recovery(self, recovery: Recovery, sample: int) -> None:
        if recovery != self.recovery:
            self.recovery, names = recovery, [self.design.outputs[i] for i in recovery.distrusted]
            self.emit("recovery", sample=sample, distrusted=names, held=recovery.held)

    @property
    def acceptable(self) -> bool:
        return self.is_on("changed") or self.is_on("implausible")

    @property
    def max_error(self) -> dict[str, float | None]:
        return self.design.by_sensor(present_bound(self.design, self.monitor))

    def accept(self) -> None:
        if self.monitor and self.acceptable:
            self.emit("accepted", sample=self.monitor.sample)
            self.monitor.accept()
            self._pass_on(self.monitor.take_ended())

    @property
    def verified(self) -> dict[str, int | None]:
        monitor = self.monitor
        return monitor.verified_from(self.sound_from) if monitor else dict.fromkeys(self.design.outputs)

    def report(self) -> None:
        if self.monitor:
            self.emit(
                "verified", sample=self.monitor.sample - 1, verified=self.verified, max_error=self.max_error
            )

    def audit(self) -> None:
        """It spans runs, so that telemetry cannot dodge it by changing its nonce every few samples."""
        u, e = np.hsplit(np.array(self._unaudited).reshape(-1, 2 * len(self.design.inputs)), 2)
        self._unaudited, self._unaudited_count = array("d"), 0
        if not len(e):
            return
        watermark = self.design.watermark
        absent = audit.absent_from_commands(*audit.marked_rows(u, e, watermark)[:2], watermark)
        unmarked = bool(absent) or (len(e) > 1 and not np.nan_to_num(e).any() and not np.isnan(e).all())
        if unmarked and not self.unmarked:
            self.emit(
                "unchecked",
                message="The commands do not carry the watermark, so the sensors are not being checked. "
                + self.unmarked_cause,
            )
        self.unmarked, self.ever_unmarked = unmarked, self.ever_unmarked or unmarked

    def listen(self, now: float) -> None:
        if now - self._reported > _REPORT_EVERY:
            self._reported = now
            self.report()
        if not self.silent and now - self.heard > self.patience:
            self.silent = True
            self.emit("silence", seconds=round(now - self.heard, 1))

    def is_on(self, kind: str) -> bool:
        return kind in self._announced
