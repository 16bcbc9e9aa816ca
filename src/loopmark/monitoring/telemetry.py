"""The telemetry message. docs/deployment.md is its specification."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.watermark.keys import as_nonce
from loopmark.watermark.stream import MAX_INDEX

VERSION = 1
BOOSTED = 2  # the version that has `level`, so that a monitor which would ignore that refuses it
MAX_BYTES = 2**16
MAX_ROWS = 50
IN_FLIGHT = 8  # a sender's messages that may be unconfirmed, and so may come again marked as `resent`


class Recovery(NamedTuple):
    """What the controller says of its own recovery."""

    distrusted: tuple[int, ...] = ()
    held: bool = True


WELL = Recovery()


@dataclass(frozen=True, eq=False)
class Message:
    """`y`, `u` and `manual` have one row a sample, from `sample` on."""

    nonce: bytes
    sample: int
    y: Array
    u: Array
    manual: NDArray[np.bool_]
    resent: bool = False
    recovery: Recovery = WELL
    level: Array | None = None  # of the watermark, if that has a boost


def encode(
    nonce: bytes,
    sample: int,
    y: Sequence[Sequence[float]],
    u: Sequence[Sequence[float]],
    manual: Sequence[bool] = (),
    resent: bool = False,
    recovery: Recovery = WELL,
    level: Sequence[float] | None = None,
) -> bytes:
    def plain(rows: Sequence[Sequence[float]]) -> Any:
        clean = [
            [None if math.isnan(value) else min(max(value, -1e308), 1e308) for value in row] for row in rows
        ]
        return clean[0] if len(clean) == 1 else clean

    document = {"version": VERSION, "nonce": nonce.hex(), "sample": sample, "y": plain(y), "u": plain(u)}
    if level is not None:
        levels = plain([level])
        document |= {"version": BOOSTED, "level": levels[0] if levels.count(levels[0]) == len(y) else levels}
    if any(manual):
        document["manual"] = all(manual) or list(manual)
    if resent:
        document["resent"] = True
    if recovery.distrusted:
        document["distrusted"] = recovery.distrusted
    if not recovery.held:
        document["held"] = False
    return json.dumps(document, separators=(",", ":")).encode()


def decode(payload: bytes | str, outputs: int, inputs: int, boosted: bool = False) -> Message:
    """Errors never quote the payload, which is as secret as the key while it is fresh."""
    if len(payload) > MAX_BYTES:
        raise LoopmarkError(f"it is over {MAX_BYTES:,} bytes")
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        raise LoopmarkError("it is not JSON") from None
    if not isinstance(document, dict) or _whole(document.get("version")) not in (VERSION, BOOSTED):
        raise LoopmarkError(f'it is not an object with "version": {BOOSTED if boosted else VERSION}')
    sample, nonce = _whole(document.get("sample")), document.get("nonce")
    if sample is None or not 0 <= sample < MAX_INDEX // 2:
        raise LoopmarkError("sample is not a whole number from 0 to 2**52")
    try:
        run = as_nonce(nonce or "")
    except LoopmarkError:
        raise LoopmarkError("nonce is not 24 hex digits") from None
    y, u = _rows(document, "y", outputs), _rows(document, "u", inputs)
    if len(y) != len(u):
        raise LoopmarkError("y and u have different numbers of rows")
    manual = document.get("manual", False)
    flags = manual if isinstance(manual, list) else [manual] * len(y)
    if len(flags) != len(y) or not all(type(flag) is bool for flag in flags):
        raise LoopmarkError("manual is not true, false, or a list of those for each sample")
    resent, level = document.get("resent") is True, _level(document, len(y), boosted)
    return Message(run, sample, y, u, np.array(flags), resent, _recovery(document, outputs), level)


def _level(document: dict[str, Any], count: int, boosted: bool) -> Array | None:
    """In version 1, a field of this name is a sender's own."""
    if document["version"] == VERSION and not boosted:
        return None
    if document["version"] == VERSION or "level" not in document:
        raise LoopmarkError(
            f'it lacks "version": {BOOSTED} with a level. Send those for a watermark with a boost, and give '
            "the monitor the model that the loop runs"
        )
    given = document["level"] if isinstance(document["level"], list) else [document["level"]] * count
    if len(given) != count or not all(x is None or type(x) in (int, float) for x in given):
        raise LoopmarkError("level is not a number, null, or a list of those for each sample")
    level = _rows({"level": given}, "level", count)[0]
    if not boosted and (np.abs(level - 1) > 0).any():
        raise LoopmarkError(
            "its level is not 1, but this model has no boost. Give the one that the loop runs"
        )
    return level if boosted else None


def _recovery(document: dict[str, Any], outputs: int) -> Recovery:
    """It is only news, and a field of this name may be a sender's own. So a fault in it costs no samples."""
    given = document.get("distrusted")
    places = {_whole(each) for each in given} if isinstance(given, list) else set()
    distrusted = tuple(i for i in range(outputs) if i in places)
    return Recovery(distrusted, not distrusted or document.get("held") is not False)


def _whole(value: Any) -> int | None:
    """Some JSON writers know only floats, and send 41 as 41.0."""
    return int(value) if type(value) is int or (type(value) is float and value.is_integer()) else None


def _rows(document: dict[str, Any], key: str, width: int) -> Array:
    value = document.get(key)
    rows = value if isinstance(value, list) and value and isinstance(value[0], list) else [value]
    for row in rows:
        if (
            not isinstance(row, list)
            or len(row) != width
            or not all(x is None or type(x) in (int, float) for x in row)
        ):
            raise LoopmarkError(f"{key} is not a list of {width} numbers or nulls")
    if len(rows) > MAX_ROWS:
        raise LoopmarkError(f"it has over {MAX_ROWS} samples")
    try:
        return np.array(rows, dtype=float)
    except OverflowError:
        raise LoopmarkError(f"{key} has an integer that is too large") from None
