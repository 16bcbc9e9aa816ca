"""What a monitor knows of its loop, under names that stay the same from one release to the next.

A *memory* is plain data, for JSON. It holds no coefficients, and nothing in the coordinates of a predictor,
which finds the plant's state again in a few samples. So it fits the same model on any processor.
"""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from loopmark.arrays import bit_mask, named
from loopmark.detection.evidence.life.test import TRANSIENT
from loopmark.detection.evidence.response.comparison import FIT_DELAY
from loopmark.detection.evidence.sensors import Life, Sensor
from loopmark.detection.test import Kind
from loopmark.native.struct import Struct, assign
from loopmark.runtime.monitor import Monitor

Memory = dict[str, Any]

# Each table has stored names, which must never change, and the fields that hold them today. A group is
# recalled whole, or not at all if its sizes no longer fit.
_OF_LIFE = {
    "learned": {
        "weights": "bets.learned",
        "trial_weights": "bets.trial",
        "shares": "bets.shares",
        "noises": "bets.noises",
        "usual_noise": "bets.usual_noise",
        "recent_correlations": "comparison.recent",
        "lasting_correlations": "comparison.lasting",
        "accepted_shape": "comparison.normal_shape",
    },
    "response": {
        "slowness": "learning.slowness",
        "fit": "comparison.fit",
        "accepted_fit": "comparison.normal",
        "batches_to_settle": "comparison.settling",
        "differs": "comparison.differs",
        "batches_changed": "comparison.changed",
    },
    "age": {"proved_at": "proof.clock", "due_at": "due"},  # on the clock of watermarked samples
    "proof": {
        "verified": "proof.verified",
        "absence": "absence.sums",
        "absence_peak": "absence.peak",
        "response_shifted": "absence.shifted",
    },
}
_QUIET = {
    "last_reading": "last",
    "least_step": "step",
    "stuck": "stuck",
    "collapsed": "collapse",
    "variance": "level",
    "noise": "noise",
    "price": "price",
    "frames": "frames",
}
_ANGLE = {"last": "last", "earlier": "earlier"}
_COUNTS = {"missing": "missing", "absurd": "absurd", "silence": "silence", "silent": "owing"}
_LOADS = {"low": "low", "high": "high", "estimates": "values", "effects": "effects", "outside": "outside"}
_LASTING = ("learned", "response", "age", "loads")  # the groups that one run of a loop hands to the next


def _groups(monitor: Monitor) -> Iterator[tuple[str, str, Struct, Mapping[str, str]]]:
    """Whose each is, which is a sensor or else "", its name, where it is, and its table."""
    names = monitor.outputs
    for sensor in _sensors(monitor):
        for group, table in _OF_LIFE.items():
            yield names[sensor.signals.sensor], group, sensor, table
    for name, stillness in zip(names, monitor.gauges.stillness, strict=True):
        yield name, "quiet", stillness, _QUIET
    if angles := monitor.angles:
        for i, angle in zip(angles.sensors, angles.angles, strict=True):
            yield names[i], "angle", angle, _ANGLE
    yield "", "counts", monitor.integrity, _COUNTS
    if monitor.balance:
        yield "", "loads", monitor.balance, _LOADS


def _life(monitor: Monitor) -> Life:
    assert monitor.life is not None
    return monitor.life


def _sensors(monitor: Monitor) -> list[Sensor]:
    return _life(monitor).sensors


def remember(monitor: Monitor) -> Memory:
    groups: dict[str, dict[str, Any]] = {}
    for whose, group, owner, table in _groups(monitor):
        values = {name: np.ravel(attrgetter(path)(owner)).tolist() for name, path in table.items()}
        groups.setdefault(whose, {})[group] = values
    return {
        "clock": _life(monitor).clock,
        "groups": groups,
        "alarms": {
            kind: {
                "start": episodes.start,
                "end": episodes.end,
                "sensors": list(named(episodes.named, monitor.outputs)),
                "suspects": list(named(episodes.suspect, monitor.outputs)),
                "cause": episodes.cause.tolist(),
            }
            for kind, episodes in monitor.episodes.items()
            if episodes.active
        },
    }


def recall(monitor: Monitor, memory: Memory, same_run: bool) -> None:
    """Put a memory into a fresh monitor. What it lacks stays as it is.

    A new run does not wind the clock of the proofs back, or a forger would begin one before each deadline.
    """
    life = _life(monitor)
    life.clock = memory["clock"]
    for whose, group, owner, table in _groups(monitor):
        stored = memory["groups"].get(whose, {}).get(group, {}) if same_run or group in _LASTING else {}
        places = {name: f".{table[name]}".rpartition(".")[::2] for name in stored.keys() & table.keys()}
        if _in_reach(owner, stored) and all(
            len(stored[name]) == np.size(attrgetter(table[name])(owner)) for name in places
        ):
            for name, (part, field) in places.items():
                assign(attrgetter(part[1:])(owner) if part else owner, field, stored[name])
    monitor.refresh_findings()
    for kind, episodes in monitor.episodes.items():
        if same_run and (alarm := memory["alarms"].get(kind)):
            episodes.active, episodes.start, episodes.end = 1, alarm["start"], alarm["end"]
            episodes.named, episodes.suspect = (
                bit_mask(map(monitor.outputs.index, alarm[key])) for key in ("sensors", "suspects")
            )
            _keep_on(monitor, kind, alarm["cause"])


def _in_reach(owner: Struct, stored: Mapping[str, list[float]]) -> bool:
    """Kernels use a fit's delay as an offset, and another release may have tried other delays."""
    delays = [
        stored[name][FIT_DELAY] for name in ("fit", "accepted_fit") if len(stored.get(name, ())) > FIT_DELAY
    ]
    return not isinstance(owner, Sensor) or all(
        owner.comparison.earliest <= delay <= owner.comparison.latest for delay in delays
    )


def _keep_on(monitor: Monitor, kind: Kind, cause: list[float]) -> None:
    """Evidence is not stored, so an alarm that rests on it stays on while the tests gather it again."""
    episodes = monitor.episodes[kind]
    if episodes.figures == len(cause):
        episodes.cause = cause
    sensors = episodes.named or episodes.suspect
    lags = [int(each.usual_lag) for each in _sensors(monitor) if sensors >> each.signals.sensor & 1]
    episodes.kept = monitor.sample + (min(lags, default=TRANSIENT) if kind == "spoofed" else TRANSIENT)
    if kind == "implausible" and monitor.balance:
        monitor.balance.blamed = sensors


def inherit(monitor: Monitor, earlier: Monitor) -> None:
    """Take over what an earlier run of the same loop learned, and the time that its proofs have run."""
    recall(monitor, remember(earlier), same_run=False)
