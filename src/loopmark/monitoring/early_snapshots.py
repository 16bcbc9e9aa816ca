"""Reading a detector of version 1 or 2, which stored its fields by their paths at the time.

Those name the model only by a hash that depends on the processor. So any model of the right size is taken
for the same one: it is better to keep an alarm too long than to drop it. Version 1 had no proof of life.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopmark.arrays import named
from loopmark.runtime.memory import Memory
from loopmark.runtime.monitor import Monitor

# A path that ends in # held whole numbers. A field that was as in a fresh detector was left out.
_OF_LIFE = {
    "learned": {
        "weights": "bets.0.proved",
        "trial_weights": "bets.0.trial",
        "shares": "bets.0.shares",
        "noises": "bets.0.noises",
        "usual_noise": "bets.0.usual_noise",
        "recent_correlations": "comparison.0.recent",
        "lasting_correlations": "comparison.0.lasting",
        "accepted_shape": "comparison.0.normal_shape",
    },
    "response": {
        "slowness": "learning.0.slowness",
        "fit": "comparison.0.fit",
        "accepted_fit": "comparison.0.normal",
        "batches_to_settle": "comparison.0.settling#",
        "differs": "comparison.0.differs#",
        "batches_changed": "comparison.0.changed#",
    },
    "age": {"proved_at": "proof.0.clock#", "due_at": "due#"},
    "proof": {
        "verified": "proof.0.verified#",
        "absence": "bets.0.absence",
        "response_shifted": "bets.0.shifted#",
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
    "frames": "frames#",
}
_COUNTS = {"missing": "missing#", "absurd": "absurd#", "silence": "silence#", "silent": "owing#"}
_LOADS = {"low": "low", "high": "high", "estimates": "values", "effects": "effects", "outside": "outside#"}
_EPISODES = {
    "spoofed": "4",
    "anomaly": "5",
    "unverified": "6.unverified.0",
    "changed": "6.changed.0",
    "implausible": "7.episodes.0",
}
_CAUSES = {"changed": ("6", 10), "implausible": ("7", 104)}  # where each ring was, and its length


class _Saved:
    def __init__(self, fields: Mapping[str, bytes]) -> None:
        self._fields = fields

    def values(self, path: str) -> list[Any]:
        data = self._fields.get(path.removesuffix("#"), b"")
        return np.frombuffer(data, np.int64 if path.endswith("#") else np.float64).tolist()

    def number(self, path: str) -> int:
        return next(iter(self.values(f"{path}#")), 0)

    def group(self, root: str, table: Mapping[str, str]) -> dict[str, list[Any]]:
        return {name: values for name, path in table.items() if (values := self.values(f"{root}.{path}"))}


def early_memory(monitor: Monitor, fields: Mapping[str, bytes]) -> Memory | None:
    """`None` if the fields are of a model of another size."""
    saved, names = _Saved(fields), monitor.outputs
    sizes = {"0.y_now": len(names), "0.u_now": monitor.block.inputs}
    sizes |= {f"0.filters.{c}.x": each.x.size for c, each in enumerate(monitor.block.filters)}
    if not monitor.life or any(len(saved.values(path)) not in (0, size) for path, size in sizes.items()):
        return None
    gauges, angles = ("3.gauges.0", "8") if monitor.balance else ("3", "7")
    groups = {name: {"quiet": saved.group(f"{gauges}.stillness.{i}", _QUIET)} for i, name in enumerate(names)}
    groups[""] = {"counts": saved.group("1", _COUNTS), "loads": saved.group("7", _LOADS)}
    for k, sensor in enumerate(monitor.life.sensors):
        for group, table in _OF_LIFE.items():
            groups[names[sensor.signals.sensor]][group] = saved.group(f"6.sensors.{k}", table)
    for k, i in enumerate(monitor.angles.sensors if monitor.angles else ()):
        groups[names[i]]["angle"] = saved.group(
            f"{angles}.angles.{k}", {"last": "last", "earlier": "earlier"}
        )
    return {
        "clock": saved.number("6.clock"),
        "groups": groups,
        "alarms": {
            kind: {
                "start": saved.number(f"{root}.start"),
                "end": saved.number(f"{root}.end"),
                "sensors": list(named(saved.number(f"{root}.named"), names)),
                "suspects": list(named(saved.number(f"{root}.suspect"), names)),
                "cause": _cause(saved, *_CAUSES[kind]) if kind in _CAUSES else [],
            }
            for kind, root in _EPISODES.items()
            if saved.number(f"{root}.active")
        },
    }


def _cause(saved: _Saved, root: str, length: int) -> list[float]:
    ring = np.reshape(saved.values(f"{root}.causes") or [0.0] * length, (length, -1))
    return ring[saved.number(f"{root}.onsets") % length].tolist()
