"""A running detector's state as bytes, and back.

A snapshot has the model's meaning and the monitor's memory, which any later release can read. Behind them
comes the working state, with which an identical detector goes on exactly where it stopped.
"""

import hashlib
import json
import zlib

import numpy as np

from loopmark.design.compiled import CompiledDesign
from loopmark.monitoring.early_snapshots import early_memory
from loopmark.monitoring.meaning import differences, meaning_of
from loopmark.native.struct import assign
from loopmark.runtime.memory import recall, remember
from loopmark.runtime.monitor import Monitor

_VERSION = 3


def _contents(monitor: Monitor) -> dict[str, bytes]:
    return {path: np.asarray(getattr(*place)).tobytes() for path, place in monitor.fields.items()}


class Snapshots:
    def __init__(self, design: CompiledDesign) -> None:
        self._meaning, self._fresh = meaning_of(design), _contents(Monitor(design.detector()))
        self._identity = hashlib.sha256(
            b"".join(path.encode() + data for path, data in self._fresh.items())
        ).hexdigest()

    def take(self, monitor: Monitor, working: bool = True) -> bytes:
        """The `working` state is the fields that differ from a fresh detector's."""
        fields = _contents(monitor) if working else {}
        changed = {path: data for path, data in fields.items() if data != self._fresh[path]}
        header = {
            "version": _VERSION,
            "model": self._meaning,
            "memory": remember(monitor),
            "detector": self._identity if working else None,
            "sizes": {path: len(data) for path, data in changed.items()},
        }
        return zlib.compress(json.dumps(header).encode() + b"\n" + b"".join(changed.values()), 1)

    def restore(self, monitor: Monitor, snapshot: bytes, same_run: bool) -> str | None:
        """Fill a fresh monitor. If that cannot be done, it stays fresh, and this returns a note on why."""
        try:
            line, _, data = zlib.decompress(snapshot).partition(b"\n")
            header = json.loads(line)
            version, sizes = header.get("version", 1), header.get("sizes", {})
        except (zlib.error, ValueError):
            return "This loop's saved detector is damaged, so it starts afresh, without its alarms."
        if version > _VERSION:
            return "A later loopmark saved this loop's detector, so it starts afresh, without its alarms."
        ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
        saved = {path: data[end - size : end] for (path, size), end in zip(sizes.items(), ends, strict=True)}
        if version < _VERSION and monitor.detector.challenge:  # no watermark had a boost then
            memory, changes = None, ["watermark"]
        elif version < _VERSION:
            memory = early_memory(monitor, saved)
            changes = [] if memory else ["size"]
        else:
            memory, changes = header["memory"], differences(header["model"], self._meaning)
        if changes or not memory:
            alarms = ", ".join(memory["alarms"]) if memory else ""
            return (
                f"The model has changed (its {', '.join(changes)}), so the detector starts afresh."
                + f" These alarms were on, and have been dropped: {alarms}." * bool(alarms)
            )
        if same_run and header.get("detector") == self._identity:
            for path, value in saved.items():
                place = monitor.fields[path]
                assign(*place, np.frombuffer(value, dtype=np.asarray(getattr(*place)).dtype))
        else:
            recall(monitor, memory, same_run)
        return None
