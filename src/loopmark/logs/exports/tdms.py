"""National Instruments TDMS files, through npTDMS."""

import logging
import weakref
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import import_extra, reading_as
from loopmark.logs.table import Reading, Table
from loopmark.logs.variables import Signal, from_signals, timed


@dataclass(frozen=True)
class _Waveform:
    """The times of a channel that stores only its start and its step."""

    start: float
    step: float
    count: int
    dtype = np.dtype(float)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> Array:
        return self.start + self.step * np.arange(*part.indices(self.count))


@dataclass(frozen=True)
class _Values:
    path: Path
    channel: Any

    @property
    def dtype(self) -> Any:
        return self.channel.dtype

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, part: slice) -> Any:
        with _reading(self.path):
            return np.asarray(self.channel[part])


def _reading(path: Path) -> AbstractContextManager[None]:
    return reading_as("TDMS file", path, "Save it again.")


def open_tdms(path: Path, reading: Reading) -> Table:
    nptdms = import_extra("nptdms", "tdms")
    import_extra("nptdms.log", "tdms").log_manager.set_level(logging.ERROR)
    with _reading(path):
        file = nptdms.TdmsFile.open(path)
        channels = [channel for group in file.groups() for channel in group.channels()]
    stamps = [each.properties["wf_start_time"] for each in channels if "wf_start_time" in each.properties]
    signals = []
    for channel in filter(len, channels):
        properties, times = channel.properties, None
        if "wf_increment" in properties:
            start = (
                (properties["wf_start_time"] - stamps[0]) / np.timedelta64(1, "s")
                if "wf_start_time" in properties
                else 0.0
            )
            times = _Waveform(
                start + properties.get("wf_start_offset", 0.0), properties["wf_increment"], len(channel)
            )
        name = f"{channel.group_name}.{channel.name}" if len(file.groups()) > 1 else channel.name
        signals.append(Signal(name, _Values(path, channel), times, str(properties.get("unit_string", ""))))
    # LabVIEW gives an increment of 1 to data that has no timing, so that one is taken as having no unit.
    unit = "s" if any(each.times is not None and each.times.step != 1 for each in signals) else ""
    table = from_signals(str(path), timed(signals), reading, "TDMS", unit)
    table.left_out = {channel.name: "empty" for channel in channels if not len(channel)}
    if file.file_status.incomplete_final_segment:
        table.note("The file was cut short. It was read as far as it goes.")
    weakref.finalize(table, file.close)
    return table
