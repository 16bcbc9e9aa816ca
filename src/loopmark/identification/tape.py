"""A record as a detector takes it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.detection.alarms import Alarm
from loopmark.identification.glitches import Mask
from loopmark.identification.record import Record
from loopmark.runtime.alarm_book import in_order
from loopmark.runtime.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Tape:
    """Samples as a detector takes them."""

    y: Array
    u: Array
    e: Array
    manual: Mask
    excused: int

    @classmethod
    def of(cls, record: Record, design: CompiledDesign) -> "Tape":
        y, u, e = np.split(record.logged, np.cumsum(design.plant.D.shape), axis=1)
        if record.e is None:
            e = (u - design.plant.input_offset) * (design.watermark.spread > 0)
        e = np.where(record.quiet[:, None], e, 0.0)  # to a steady design, a challenge is only a command
        return cls(y, u, e, ~record.automatic, record.excused)

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> "Tape":
        return Tape(self.y[rows], self.u[rows], self.e[rows], self.manual[rows], self.excused)

    def start(self, design: CompiledDesign, first: int = 0) -> Monitor:
        monitor = Monitor(design.detector(), first_sample=first)
        monitor.excuse(self.excused)
        return monitor

    def play(self, monitor: Monitor) -> list[Alarm]:
        """The alarms that ended in it."""
        return monitor.feed(self.y, self.u, self.e, manual=self.manual)


def all_alarms(design: CompiledDesign, record: Record) -> tuple[Alarm, ...]:
    tape = Tape.of(record, design)
    monitor = tape.start(design)
    return in_order(tape.play(monitor) + monitor.active())
