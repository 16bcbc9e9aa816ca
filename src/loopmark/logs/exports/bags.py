"""ROS bags, through rosbags. Each number in a topic's message is a signal."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import import_extra, reading_as
from loopmark.logs.table import CHUNK_ROWS, Column, Stream, Table, of_streams

_LONGEST_ARRAY = 64  # a longer one is a scan or an image


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    reader, types = (import_extra(f"rosbags.{name}", "ros") for name in ("highlevel", "typesys"))
    with (
        reading_as("ROS bag", path, "If the recorder was killed, run `ros2 bag reindex`."),
        reader.AnyReader([path], default_typestore=types.get_typestore(types.Stores.LATEST)) as bag,
    ):
        yield bag


def _numbers(value: Any, name: str, left_out: dict[str, str]) -> Iterator[tuple[str, float]]:
    if isinstance(value, int | float | np.number):
        yield name, float(value)
    elif dataclasses.is_dataclass(value):
        labels = getattr(value, "name", None)  # a JointState's arrays go by it, in no fixed order
        for field in dataclasses.fields(value):
            own = getattr(value, field.name)
            if isinstance(labels, list) and isinstance(own, np.ndarray) and len(own) == len(labels):
                yield from (
                    (f"{name}.{field.name}.{label}", float(x)) for label, x in zip(labels, own, strict=True)
                )
            elif field.name not in ("header", "layout") and field.name.islower():  # constants are in capitals
                yield from _numbers(own, f"{name}.{field.name}", left_out)
    elif isinstance(value, list | np.ndarray) and len(value) > _LONGEST_ARRAY:
        left_out[name] = f"over {_LONGEST_ARRAY} values a message"
    elif isinstance(value, list | np.ndarray):
        for index, item in enumerate(value):
            yield from _numbers(item, f"{name}.{index}", left_out)


def _stamp(message: Any) -> int:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec * 10**9 + stamp.nanosec if stamp else 0


def open_bag(path: Path) -> Table:
    topics: dict[str, str] = {}  # of each signal
    stamped, left_out = set(), {}
    with _opened(path) as bag:
        for connection in bag.connections:
            if connection.msgtype not in bag.typestore.types:
                left_out[connection.topic] = f"the bag does not define {connection.msgtype}"
                continue
            messages = bag.messages([connection])
            first = next(messages, None)
            messages.close()
            message = first and bag.deserialize(first[2], connection.msgtype)
            names = [name for name, _ in _numbers(message, connection.topic, left_out)]
            topics |= dict.fromkeys(names, connection.topic)
            stamped |= {connection.topic} if _stamp(message) else set()
            if not names:
                left_out.setdefault(connection.topic, "no numbers")
    signals = list(topics)

    def streams(wanted: Sequence[int]) -> Iterator[Sequence[Stream]]:
        """A header may be on simulated time, so headers' stamps cannot be mixed with the recorder's."""
        names = [signals[j] for j in wanted]
        chosen = {topics[name] for name in names}
        if not chosen <= stamped:
            table.note(
                "Not every topic has a stamped header, so the times are those at which the bag heard them."
            )
        rows: list[list[tuple[float, float]]] = [[] for _ in names]
        with _opened(path) as bag:
            origin = None
            for connection, heard, data in bag.messages(
                [each for each in bag.connections if each.topic in chosen]
            ):
                message = bag.deserialize(data, connection.msgtype)
                time = _stamp(message) if chosen <= stamped else heard
                origin, values = (
                    time if origin is None else origin,
                    dict(_numbers(message, connection.topic, {})),
                )
                for own, name in zip(rows, names, strict=True):
                    if name in values:
                        own.append(((time - origin) * 1e-9, values[name]))
                if max(map(len, rows)) == CHUNK_ROWS:
                    yield [_stream(own) for own in rows]
                    rows = [[] for _ in names]
        yield [_stream(own) for own in rows]

    table = of_streams(str(path), [Column(name) for name in signals], streams, {"format": "ROS bag"})
    table.left_out = left_out
    return table


def _stream(rows: Sequence[tuple[float, float]]) -> Stream:
    times, values = np.reshape(rows, (-1, 2)).T
    return times, values
