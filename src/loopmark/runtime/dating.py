"""Giving alarms the dates and times of a log that is read a piece at a time."""

from collections.abc import Sequence
from dataclasses import replace

from loopmark.detection.alarms import Alarm
from loopmark.logs.calendar import Times


class Dater:
    """It must see the alarms that are on after each piece, since their ends may lie in earlier ones."""

    def __init__(self) -> None:
        self._times: Times | None = None
        self._known: dict[int, str | None] = {}

    def date(self, alarms: Sequence[Alarm], times: Times | None) -> list[Alarm]:
        times = self._times = times or self._times
        if not times:
            return list(alarms)
        ends = (sample for alarm in alarms for sample in (alarm.start, alarm.end))
        known = self._known = {sample: self._known.get(sample) or times.text(sample) for sample in ends}
        return [replace(alarm, time=known[alarm.start], end_time=known[alarm.end]) for alarm in alarms]
