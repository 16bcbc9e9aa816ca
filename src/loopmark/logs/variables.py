"""Logs that are named variables: dicts, .mat, .npz and HDF5, with Simulink's and dSPACE's structures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.logs.calendar import nanoseconds
from loopmark.logs.columnar import from_arrays, spread
from loopmark.logs.names import is_time, plain
from loopmark.logs.table import CHUNK_ROWS, Column, Reading, Stream, Table, listed, of_streams
from loopmark.model.archives import Opaque, read_archive


@dataclass(frozen=True, eq=False)
class Signal:
    """`values` and `times` need only a length and slices."""

    name: str
    values: Any
    times: Any = None
    unit: str = ""


def from_signals(
    source: str, signals: Sequence[Signal], reading: Reading, kind: str, unit: str = ""
) -> Table:
    """`unit` is that of their times."""
    clocks = list({id(signal.times): signal.times for signal in signals if signal.times is not None}.values())
    if all(_same(clocks[0], other) for other in clocks[1:]):
        named = [Signal("time", clocks[0], unit=unit), *signals] if clocks else list(signals)
        table = from_arrays(source, [(signal.name, signal.values) for signal in named], reading, kind)
        table.columns = [
            replace(column, stated_unit=each.unit) for column, each in zip(table.columns, named, strict=True)
        ]
        return table
    dated = [np.nanmin(clock[:1]) for clock in clocks if clock.dtype.kind in "mM"]

    def stream(signal: Signal, first: int) -> Stream:
        if signal.times is None or len(signal.times) != len(signal.values):
            raise LoopmarkError(
                f"{source}: {signal.name} has no time vector of its length, as the others do. Add one."
            )
        times, values = (each[first : first + CHUNK_ROWS] for each in (signal.times, signal.values))
        if values.dtype.kind not in "biuf" or (times.dtype.kind in "mM") != bool(dated):
            raise LoopmarkError(
                f"{source}: {signal.name} is not numbers on a clock like the others'. Convert it."
            )
        return (times - dated[0]) / np.timedelta64(1, "s") if dated else times.astype(float), values.astype(
            float
        )

    def streams(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        for first in range(0, max(len(signals[j].values) for j in wanted), CHUNK_ROWS):
            yield [stream(signals[j], first) for j in wanted]

    columns = [Column(signal.name, stated_unit=signal.unit) for signal in signals]
    table = of_streams(source, columns, streams, {"format": kind}, "s" if dated else unit)
    table.calendar.origin = nanoseconds(dated[0]) if dated and dated[0].dtype.kind == "M" else None
    return table


def _same(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(
        np.array_equal(a[first : first + CHUNK_ROWS], b[first : first + CHUNK_ROWS])
        for first in range(0, len(a), CHUNK_ROWS)
    )


def open_mapping(log: Mapping[Any, Any], reading: Reading) -> Table:
    """Series whose indexes differ are matched by those, not by position."""
    indexes = [values.index for values in log.values() if hasattr(values, "iloc")]
    indexed = not all(index.equals(indexes[0]) for index in indexes)
    if indexed and not all(index.dtype.kind in "Mmf" for index in indexes):
        raise LoopmarkError("The Series of this log have different indexes. Join them into one frame first.")
    signals = [
        Signal(title, column, values.index.values if indexed and hasattr(values, "iloc") else None)
        for name, values in log.items()
        for title, column in spread(str(name), values)
    ]
    table = from_signals("the log", signals if indexed else timed(signals), reading, "arrays")
    table.left_out = {
        str(name): "more than two dimensions" for name, values in log.items() if not spread("", values)
    }
    return table


def open_archive(path: Path, reading: Reading) -> Table:
    sought = {plain(name) for name in reading.expected}
    found = _Variables(sought)
    found.add_fields(read_archive(path, "log"), "")
    matrices = {name: group for name, group in found.groups.items() if len(group[0].values) > 1}
    longest = max((len(group[0].values) for group in matrices.values()), default=0)
    main = [name for name, group in matrices.items() if 2 * len(group[0].values) > longest]
    if not main:
        others = listed([f"{name} ({why})" for name, why in found.left_out.items()])
        raise LoopmarkError(
            f"{path} has no signals{others and f', only {others}'}. "
            + (_OBJECTS if "object" in others else "Save one array a signal.")
        )
    if (
        len(main) == 1
        and main[0] in found.bare
        and not any(plain(each.name) in sought for group in matrices.values() for each in group)
    ):
        group = matrices[main[0]]
        labels = next((texts for texts in found.labels if len(texts) == len(group)), None)
        titles = labels or [str(j + 1) for j in range(len(group))]
        table = from_arrays(
            str(path),
            list(zip(titles, (each.values for each in group), strict=True)),
            reading,
            "matrix",
            bool(labels),
        )
        found.left_out |= {name: f"shorter than {main[0]}" for name in matrices if name != main[0]}
    else:
        signals = timed([signal for group in matrices.values() for signal in group])
        table = from_signals(str(path), signals, reading, "one variable a signal", "s" * found.structured)
    table.left_out = found.left_out
    return table


_OBJECTS = "Only MATLAB can read a timeseries or a Dataset: have Simulink save a Structure With Time."


def timed(signals: Sequence[Signal]) -> list[Signal]:
    """Where there are several time vectors, each signal takes the one that is most surely its own."""
    clocks = [
        each for each in signals if each.times is None and any(map(is_time, re.split(r"[._]", each.name)))
    ]
    lengths, homes = {len(each.values) for each in clocks}, {each.name.rpartition(".")[0] for each in clocks}
    clocks = [
        each for each in clocks if each.values.dtype.kind in "iufmM" and _rises(each.values[:CHUNK_ROWS])
    ]
    if len(clocks) < 2 or len(lengths) == len(homes) == 1:
        return list(signals)

    def own(signal: Signal) -> Any:
        fitting = [each for each in clocks if len(each.values) == len(signal.values)]
        home, _, name = signal.name.rpartition(".")
        fitting.sort(key=lambda each: (each.name.rpartition(".")[0] != home, name not in each.name))
        return fitting[0].values if fitting else None

    return [
        each if each.times is not None else replace(each, times=own(each))
        for each in signals
        if each not in clocks
    ]


def _rises(values: Any) -> bool:
    return bool((values[1:] >= values[:-1]).all())


class _Variables:
    """The signals in a tree of variables, by the variable that each came from."""

    def __init__(self, sought: set[str]) -> None:
        self._sought = sought
        self.groups: dict[str, list[Signal]] = {}
        self.bare: set[str] = set()  # matrices whose columns have no names
        self.labels: list[list[str]] = []
        self.left_out: dict[str, str] = {}
        self.structured = False

    def add_fields(self, fields: Mapping[str, Any], prefix: str) -> None:
        for name, value in fields.items():
            self._add(prefix + name, value)

    def _add(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.kind in "US":
            value = [str(text).strip() for text in value.astype(str).ravel()]
        if isinstance(value, Opaque):
            self.left_out[name] = value.what
        elif isinstance(value, dict):
            if not self._simulink(name, value) and not self._dspace(name, value):
                self.add_fields(value, f"{name}.")
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            self.labels.append(value)
        elif isinstance(value, list):
            self.add_fields({f"{name}({i})": item for i, item in enumerate(value, start=1)}, "")
        elif isinstance(value, np.ndarray):
            self._array(name, name, value)

    def _array(self, name: str, title: str, value: Any, times: Any = None, unit: str = "") -> None:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufmMV":
            self.left_out[name] = "not real numbers"
        elif value.size > 1 and not (columns := spread(title, value)):
            self.left_out[name] = "more than two dimensions"
        elif value.size > 1:
            self.groups[name] = [Signal(*column, times, unit) for column in columns]
            if len(columns) > 1 and not value.dtype.names and times is None:
                self.bare.add(name)

    def _simulink(self, name: str, fields: Mapping[str, Any]) -> bool:
        """A Structure, with or without time, from a Scope, a To Workspace block or the output ports."""
        signals = _structs(fields.get("signals"))
        if not signals or not all("values" in signal for signal in signals):
            return False
        times = np.ravel(fields["time"]) if np.size(fields.get("time", ())) > 1 else None
        for i, signal in enumerate(signals, start=1):
            label = _text(signal, "label").strip("<>") or _text(signal, "blockName").rpartition("/")[2]
            # A To Workspace block has one signal, which goes by its variable's name or by its label.
            alone = len(signals) == 1 and (not label or plain(name.rpartition(".")[2]) in self._sought)
            title = name if alone else label or f"{name}.{i}"
            self._array(f"{name}.signals({i})", title, signal["values"], times)
        self.structured = True
        return True

    def _dspace(self, name: str, fields: Mapping[str, Any]) -> bool:
        """ControlDesk's recording: each of `Y` has its `Data` at the times of the `X` that `XIndex` names."""
        clocks, signals = _structs(fields.get("X")), _structs(fields.get("Y"))
        if not clocks or not signals or not all("Data" in each for each in clocks + signals):
            return False
        times = [np.ravel(clock["Data"]) for clock in clocks]
        for i, signal in enumerate(signals, start=1):
            index = int(np.append(signal.get("XIndex", signal.get("Xindex", 1)), 1)[0])
            title = "/".join(filter(None, (_text(signal, "Path"), _text(signal, "Name")))).replace('"', "")
            own = times[index - 1] if 1 <= index <= len(times) else None
            self._array(f"{name}.Y({i})", title or f"{name}.Y{i}", signal["Data"], own, _text(signal, "Unit"))
        self.structured = True
        return True


def _structs(value: Any) -> list[dict[str, Any]]:
    items = value if isinstance(value, list) else [value]
    return items if all(isinstance(item, dict) for item in items) else []


def _text(fields: Mapping[str, Any], key: str) -> str:
    return value if isinstance(value := fields.get(key), str) else ""
