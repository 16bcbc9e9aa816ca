"""From the [watermark] table to a checked `Shaping`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.durations import in_samples
from loopmark.model.model import Budget, Plant, Shaping
from loopmark.model.schema import WatermarkTable

MOST_ORDER = 8
SLOWEST_POLE = 0.998  # a filter's echo then ends within the 8,192 samples that a design looks at
_SIZES = ("covariance", "cost_increase", "delay")
_BUDGET = ("travel", "spread")


def merged(given: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A file's table with some keys replaced, and without those that the new ones exclude."""
    dropped = {*_SIZES} if changes.keys() & {*_SIZES, *_BUDGET} else set()
    if changes.keys() & _SIZES:
        dropped |= {*_BUDGET}
    if "shape" in changes or "filter" in changes:
        dropped |= {"shape", "filter", *["bandwidth"] * (changes.get("shape") != "auto")}
    return {key: value for key, value in given.items() if key not in dropped} | dict(changes)


def read_shaping(table: WatermarkTable, plant: Plant) -> Shaping:
    budget = Budget(table.travel, table.spread)
    if sum(getattr(table, key) is not None for key in _SIZES) + bool(budget.given) != 1:
        raise LoopmarkError(
            "[watermark] needs exactly one of covariance, cost_increase, delay and a budget. A budget is "
            "travel, spread or both."
        )
    if table.shape and table.filter is not None:
        raise LoopmarkError("watermark.shape and watermark.filter exclude each other. Remove one.")
    if table.bandwidth and table.shape != "auto":
        raise LoopmarkError('watermark.bandwidth constrains the choice of a spectrum. Add shape = "auto".')
    if table.protect == []:
        raise LoopmarkError("watermark.protect is empty. Name some sensors, or leave it out for all.")
    for name in table.protect or ():
        if name not in plant.outputs:
            raise LoopmarkError(
                f"watermark.protect: {name!r} is not an output. {suggest(name, plant.outputs)}"
            )
    delay = None if table.delay is None else in_samples("watermark.delay", table.delay, plant.dt, "60 s")
    if delay is not None and not 1 <= delay <= 1e9:
        raise LoopmarkError(
            f"watermark.delay = {table.delay!r} is {delay:.3g} samples. It must be from 1 to 1e9 samples."
        )
    return Shaping(
        automatic=table.shape == "auto",
        filter=None if table.filter is None else _filter(table.filter, plant),
        bandwidth=table.bandwidth,
        protect=tuple(i for i, name in enumerate(plant.outputs) if name in (table.protect or ())),
        delay=delay,
        boost=float(table.boost),
        budget=budget if budget.given else None,
    )


def slowest_pole(filter: Array) -> float:
    return max(float(np.abs(np.roots([1.0, *-row])).max(initial=0.0)) for row in filter)


def _filter(value: Any, plant: Plant) -> Array:
    given, count = matrices.numbers("watermark.filter", value), len(plant.inputs)
    rows = np.atleast_2d(given)
    if given.ndim > 2 or len(rows) not in (1, len(plant.actuators), count) or rows.shape[1] > MOST_ORDER:
        raise LoopmarkError(
            f"watermark.filter must be a list of at most {MOST_ORDER} coefficients, or one such list for "
            f"each of the {count} inputs."
        )
    filter = np.zeros((count, rows.shape[1]))
    filter[plant.actuators] = rows[plant.actuators] if len(rows) == count else rows
    if (pole := slowest_pole(filter)) > SLOWEST_POLE:
        raise LoopmarkError(
            f"watermark.filter has a pole of size {pole:.6g}, and {SLOWEST_POLE} is the most. It is "
            "[a₁, a₂, …] in e(n) = a₁ e(n-1) + a₂ e(n-2) + … + noise: check the signs, or sample more slowly."
        )
    return filter
