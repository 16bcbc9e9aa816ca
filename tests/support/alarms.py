"""Selecting and comparing alarms, and reading their causes."""

import re
from dataclasses import replace


def kinds(result, kind):
    return [alarm for alarm in result.alarms if alarm.kind == kind]


def figures(cause):
    """The gain and the delay that a cause states."""
    late = re.match(r"(\d+) samples? (late|early)", cause)
    delay = int(late[1]) * (1 if late[2] == "late" else -1) if late else 0
    return int(re.search(r"at (\d+)% of the model's strength", cause)[1]) / 100, delay


def without_causes(alarms):
    return tuple(replace(alarm, cause=None) for alarm in alarms)
