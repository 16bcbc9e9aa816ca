"""A running detector's state as bytes, and back."""

import hashlib
import json
import zlib
from typing import Any

import numpy as np

from loopmark.detection.detector import Detector
from loopmark.runtime.monitor import Monitor


def _contents(monitor: Monitor) -> dict[str, bytes]:
    return {path: np.asarray(getattr(*place)).tobytes() for path, place in monitor.fields().items()}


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
            {"detector": self._identity, "sizes": {path: len(data) for path, data in changed.items()}}
        )
        return zlib.compress(header.encode() + b"\n" + b"".join(changed.values()), 1)

    def restore(self, monitor: Monitor, snapshot: bytes) -> bool:
        """Returns False, and changes nothing, if the snapshot is of another detector."""
        line, _, data = zlib.decompress(snapshot).partition(b"\n")
        header, places, offset = json.loads(line), monitor.fields(), 0
        if header["detector"] != self._identity:
            return False
        for path, size in header["sizes"].items():
            old: Any = getattr(*places[path])
            new = np.frombuffer(data[offset : offset + size], dtype=np.asarray(old).dtype)
            if isinstance(old, np.ndarray):
                old[...] = new.reshape(old.shape)
            else:
                setattr(*places[path], new.item())
            offset += size
        return True
