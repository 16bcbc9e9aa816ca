"""A whole run or log in memory, with its residuals, for a test that is written in Python."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.baselines.cusum import Cusum
from loopmark.detection.detector import Detector
from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import Times
from loopmark.logs.formats import open_log
from loopmark.runtime.monitor import Monitor
from loopmark.runtime.scan import Detection, scan
from loopmark.runtime.source import LogOptions, Source


@dataclass(frozen=True, eq=False)
class Recording:
    """One row a sample. Only the middle of a very long gap in a log has no rows."""

    samples: NDArray[np.int64]
    y: Array
    u: Array
    e: Array
    residuals: Array
    faulty: NDArray[np.bool_]  # an absurd value or a silent sensor, which is an anomaly under every test
    manual: NDArray[np.bool_]
    level: Array
    no_watermark: str | None = None  # why `e` is not known, if it is not


@dataclass(frozen=True, eq=False)
class RecordedLog:
    """`found` has no alarms but those of faulty data. `blocks` has each block's first row and its dates."""

    recording: Recording
    found: Detection
    name: str
    blocks: list[tuple[int, Times | None]] = field(default_factory=list)


class _Silent(Cusum):
    """A test that never fires."""

    def __init__(self) -> None:
        self.bias, self.threshold = 0.0, 1e300


def recording_detector(design: CompiledDesign, name: str, watermark: bool = True) -> Detector:
    """It finds the residuals that the baselines use, and raises alarms only for faulty data."""
    baseline = design.detector("chi2", alpha=0.5)
    bank = replace(baseline.bank, rank=design.watermark.rank if watermark else 0)
    return replace(baseline, name=name, bank=bank, tests=(_Silent(),))


class Recorder:
    def __init__(self) -> None:
        self._parts: list[tuple[NDArray[Any], ...]] = []

    def add(self, monitor: Monitor, count: int) -> None:
        """Keep the block that the monitor has just checked."""
        block, end = monitor.block, monitor.sample
        self._parts.append(
            (
                np.arange(end - count, end),
                block.y[:count].copy(),
                block.u[:count].copy(),
                block.e[:count].copy(),
                block.rows[: block.outputs, :count].T.copy(),
                monitor.scores[0][:count] > 1.0,
                block.manual[:count] != 0 if block.manuals else np.zeros(count, bool),
                block.levels[:count].copy(),
            )
        )

    def finish(self, no_watermark: str | None = None) -> Recording:
        parts, self._parts = self._parts, []
        whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        samples, y, u, e, residuals, faulty, manual, level = whole
        return Recording(samples, y, u, e, residuals, faulty, manual, level, no_watermark)


def residuals_of(design: CompiledDesign, y: Array, u: Array) -> Array:
    monitor, recorder = Monitor(recording_detector(design, "residuals", watermark=False)), Recorder()
    monitor.feed(y, u, np.zeros_like(u), lambda count: recorder.add(monitor, count))
    return recorder.finish().residuals if len(y) else y.copy()


def record_log(
    design: CompiledDesign, log: Any, options: LogOptions, test: str, watermark: bool = True
) -> RecordedLog:
    """A log that lacks the watermark is read without it, since the test may have no use for it."""
    table, lack = open_log(log, options.reading(design.outputs + design.inputs)), None
    try:
        source = Source(design, table, options, watermark)
    except LoopmarkError as error:
        source, lack = Source(design, table, options, needs_watermark=False), str(error)
    recorder, blocks, rows = Recorder(), [], 0

    def note_block(first: int, values: Array, times: Times | None) -> None:
        nonlocal rows
        blocks.append((rows, times))
        rows += len(values)

    detector = recording_detector(design, test, watermark and not lack)
    found = scan(design, detector, source, note_block, recorder.add)
    return RecordedLog(recorder.finish(lack), found, table.source, blocks)
