"""A log that grows by a row a sample, across restarts, and that `detect` can read at any time."""

import csv
import io
import math
import os
from datetime import UTC, datetime
from pathlib import Path

from loopmark.errors import LoopmarkError
from loopmark.logs.names import level_column
from loopmark.logs.write import as_text
from loopmark.plc.wiring import MANUAL, Wiring
from loopmark.runtime.samples import Samples

_LONGEST_ROW = 2**16  # bytes


class RunningLog:
    """The file is opened for each write, so it can be moved away at any time, and a new one begins."""

    def __init__(self, path: Path, wiring: Wiring, boosted: bool = False) -> None:
        self._path, self._dt = path, wiring.dt
        self._biased = [wiring.inputs.index(name) for name in wiring.limits]
        self._has_mode, self._failing = wiring.has(MANUAL), False
        names = ["time", *wiring.outputs, *wiring.inputs, *wiring.biases]
        names += [level_column(wiring.inputs, wiring.outputs)] * boosted + [MANUAL] * self._has_mode
        self._restarted = False
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(map(as_text, names))
        self._header = header.getvalue().encode()
        if path.suffix.lower() != ".csv" or (path.exists() and not path.is_file()):
            raise LoopmarkError(f"Cannot keep a log in {path}. Name a .csv file.")
        try:
            if path.exists():
                self._continue()
            self._append(b"")
        except OSError as error:
            raise LoopmarkError(f"Cannot write {path}: {error.strerror}. Check its folder.") from error

    def _continue(self) -> None:
        """Half a row, from a power cut, would run into the next."""
        with open(self._path, "r+b") as file:
            if file.read(len(self._header)) not in (b"", self._header):
                raise LoopmarkError(
                    f"{self._path} is not a log of this loop's signals, and was left alone. Name another."
                )
            start = file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_ROW, 0))
            file.truncate(start + file.read().rfind(b"\n") + 1)
            self._restarted = file.seek(0, os.SEEK_END) > len(self._header)

    def _append(self, text: bytes) -> None:
        """All of it or none. Only its owner can read it, since it holds the live watermark."""
        with open(self._path, "ab", 0, opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            size = file.seek(0, os.SEEK_END)
            text = text if size else self._header + text
            if file.write(text) < len(text):
                file.truncate(size)
                raise OSError(0, "the disk is full")

    def add(self, began: float, samples: Samples) -> str | None:
        """A disk that fails does not stop the protection. Returns what there is to say."""
        lines = []
        for row, (y, u, e) in enumerate(zip(samples.y, samples.u, samples.e, strict=True)):
            moment = datetime.fromtimestamp(began + (samples.first + row) * self._dt, UTC)
            cells = [moment.isoformat(timespec="microseconds").replace("+00:00", "Z")]
            cells += ["" if math.isnan(x) else repr(float(x)) for x in (*y, *u, *e[self._biased])]
            if samples.level is not None:  # the levels of one run do not follow from those of the last
                unknown, self._restarted = self._restarted or math.isnan(samples.level[row]), False
                cells.append("" if unknown else repr(float(samples.level[row])))
            cells += [str(int(samples.manual is not None and samples.manual[row]))] * self._has_mode
            lines.append(",".join(cells) + "\n")
        failed, self._failing = self._failing, False
        try:
            self._append("".join(lines).encode())
        except OSError as error:
            self._failing = True
            if not failed:
                return f"Cannot write the log {self._path}: {error.strerror}. Samples are still checked."
        return f"The log {self._path} is being written again." if failed and not self._failing else None
