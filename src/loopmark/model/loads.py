"""Loads: the lasting disturbances that have a range."""

from dataclasses import replace
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError
from loopmark.model import matrices
from loopmark.model.durations import in_samples
from loopmark.model.model import Load, Plant
from loopmark.model.schema import DisturbanceTable

_SIGMAS = 3.0  # of a load's long-run spread that reach the far end of its range
_QUICKEST, _SLOWEST = 1e2, 1e6  # samples in which a load may be taken to forget its value


def read_range(key: str, value: Any, pair: str = "[{}, {}]") -> tuple[float, float]:
    """Two ends, or one number for plus and minus that. `pair` is how the user writes two."""
    cure = f"Give {pair.format('low', 'high')}, or one positive number for plus and minus that."
    ends = matrices.numbers(key, value, infinite=True)
    if ends.shape not in ((), (2,)):
        raise LoopmarkError(f"{key} {'has no ends' if not ends.size else 'is not a pair of numbers'}. {cure}")
    if not np.isfinite(ends).all():
        raise LoopmarkError(f"{key} is not finite, and so would bound nothing. {cure}")
    if not ends.ndim and ends < 0:
        raise LoopmarkError(f"{key} is negative, which makes it reversed. {cure}")
    low, high = ends.tolist() if ends.ndim else (-float(ends), float(ends))
    if low == high:
        raise LoopmarkError(f"{key} is empty: it begins and ends at {high:g}. {cure}")
    if low > high:
        raise LoopmarkError(
            f"{key} is reversed. Put the low end first, as in {pair.format(f'{high:g}', f'{low:g}')}."
        )
    return low, high


def read_load(key: str, table: DisturbanceTable, plant: Plant) -> tuple[Load, ...]:
    """The load that a [[disturbance]] table is about to add to the plant, if it has a range."""
    if table.range is None:
        for name in ("usual", "time_constant", "gain_uncertainty"):
            if getattr(table, name) is not None:
                raise LoopmarkError(f"{key}.{name} goes with a range. Add range = [low, high], or remove it.")
        return ()
    if table.kind not in ("drift", "constant"):
        raise LoopmarkError(
            f'{key}.range does not apply to kind = {table.kind!r}. Remove it, or write kind = "drift", with '
            "one table for each load."
        )
    lag = in_samples(f"{key}.time_constant", table.time_constant or 0, plant.dt, "30 s")
    if not 0 <= lag < np.inf:
        raise LoopmarkError(f"{key}.time_constant = {table.time_constant!r} must be 0 or more.")
    doubt = matrices.for_some(f"{key}.gain_uncertainty", table.gain_uncertainty, plant.outputs, "output", 0.0)
    if not ((doubt >= 0) & (doubt <= 1)).all():
        raise LoopmarkError(f"{key}.gain_uncertainty must be from 0 to 1, such as 0.2 for 20%.")
    low, high = read_range(f"{key}.range", table.range)
    usual = None if table.usual is None else read_range(f"{key}.usual", table.usual)
    # It is cut to the range, so that narrowing a range takes one edit.
    usual = usual and (min(max(usual[0], low), high), min(max(usual[1], low), high))
    return (Load(len(plant.A), low, high, lag, tuple(doubt.tolist()), usual),)


def without_loads(plant: Plant) -> tuple[Plant, Array, Array]:
    """The rest of the plant, and what a unit of each load adds to its states and to its outputs."""
    loads = np.array(plant.load_states, dtype=int)
    rest = np.delete(np.arange(len(plant.A)), loads)
    bare = replace(
        plant,
        A=plant.A[np.ix_(rest, rest)],
        B=plant.B[rest],
        C=plant.C[:, rest],
        process=plant.process[np.ix_(rest, rest)],
        cross=plant.cross[rest],
        persistent=tuple(np.flatnonzero(np.isin(rest, plant.persistent)).tolist()),
        initial_spread=plant.initial_spread[rest],
        loads=(),
    )
    return bare, plant.A[np.ix_(rest, loads)], plant.C[:, loads]


def with_bounded_loads(plant: Plant) -> Plant:
    """Each load wanders as before, but is drawn back, so that an estimator is never more unsure of it than
    its range allows.
    """
    A, process = plant.A.copy(), plant.process.copy()
    for load in plant.loads:
        at, variance = (load.state, load.state), (max(-load.low, load.high) / _SIGMAS) ** 2
        rate = float(np.clip(process[at] / (2 * variance), 1 / _SLOWEST, 1 / _QUICKEST))
        A[at], process[at] = 1 - rate, max(process[at], 2 * rate * variance)
    return replace(plant, A=A, process=process)
