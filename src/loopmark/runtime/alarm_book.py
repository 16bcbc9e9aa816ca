"""A monitor's episodes, read as alarms."""

from loopmark.detection.alarms import Alarm, Describe, Episodes, current, finished
from loopmark.detection.test import Kind


class AlarmBook:
    outputs: tuple[str, ...]
    episodes: dict[Kind, Episodes]  # the most urgent first
    _describe: dict[Kind, Describe]  # for the kinds that have a cause

    def take_ended(self) -> list[Alarm]:
        ended = self.ended()
        self.forget_ended()
        return ended

    def forget_ended(self) -> None:
        for episodes in self.episodes.values():
            episodes.finished = 0

    def ended(self) -> list[Alarm]:
        ended = []
        for kind, episodes in self.episodes.items():
            if episodes.finished:
                ended += finished(episodes, kind, self.outputs, self._describe.get(kind))
        return ended

    def active(self) -> list[Alarm]:
        """The alarms that are on now, the most urgent first."""
        found = (
            current(each, kind, self.outputs, self._describe.get(kind))
            for kind, each in self.episodes.items()
        )
        return [alarm for alarm in found if alarm]


def in_order(alarms: list[Alarm]) -> tuple[Alarm, ...]:
    return tuple(sorted(alarms, key=lambda alarm: (alarm.start, alarm.kind)))
