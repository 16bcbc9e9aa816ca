"""A running detector's state as bytes, and back."""

import hashlib
import json
import re
import zlib

import numpy as np

from loopmark.detection.detector import Detector
from loopmark.detection.spoofed.kernel import keep_alarms
from loopmark.native.struct import assign
from loopmark.runtime.monitor import Monitor

_VERSION = 2
# What carries over from version 1, whose detector had no proof of life: the totals of missing and absurd
# values, each test's evidence, and the alarms. The predictors locate the state again in a few samples.
_KEPT = re.compile(
    r"1\.\w+|2\.alarms|2\.accounts\.\d+\.(alarm|plane|worst)|3\.sums|[45]\.(sample|active|start|end|named|suspect|peak)"
)


def _contents(monitor: Monitor) -> dict[str, bytes]:
    return {path: np.asarray(getattr(*place)).tobytes() for path, place in monitor.fields.items()}


class Snapshots:
    """A snapshot holds the fields that differ from a fresh detector's, and fits only an identical one."""

    def __init__(self, detector: Detector) -> None:
        self._fresh = _contents(Monitor(detector))
        self._identity = hashlib.sha256(
            b"".join(path.encode() + data for path, data in self._fresh.items())
        ).hexdigest()

    def take(self, monitor: Monitor) -> bytes:
        changed = {path: data for path, data in _contents(monitor).items() if data != self._fresh[path]}
        header = json.dumps(
            {
                "version": _VERSION,
                "detector": self._identity,
                "sizes": {path: len(data) for path, data in changed.items()},
            }
        )
        return zlib.compress(header.encode() + b"\n" + b"".join(changed.values()), 1)

    def restore(self, monitor: Monitor, snapshot: bytes) -> bool:
        """Returns False, and changes nothing, if the snapshot is of another detector."""
        line, _, data = zlib.decompress(snapshot).partition(b"\n")
        header, places = json.loads(line), monitor.fields
        ends = np.cumsum(list(header["sizes"].values())).tolist()
        saved = {
            path: data[end - size : end]
            for (path, size), end in zip(header["sizes"].items(), ends, strict=True)
        }
        if "version" not in header:
            states = {
                path: value for path, value in saved.items() if re.fullmatch(r"0\.filters\.\d+\.x", path)
            }
            saved = {path: value for path, value in saved.items() if _KEPT.fullmatch(path)}
            if not all(
                len(self._fresh.get(path, b"")) == len(value) for path, value in (saved | states).items()
            ):
                return False
        elif header["detector"] != self._identity:
            return False
        for path, value in saved.items():
            assign(*places[path], np.frombuffer(value, dtype=np.asarray(getattr(*places[path])).dtype))
        if "version" not in header:
            keep_alarms(monitor.states[0])
        return True
