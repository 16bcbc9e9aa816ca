"""A fit as the whole set of a model file's tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.effect import own_motion
from loopmark.detection.evidence.life.honest_loop import under_own_controller
from loopmark.errors import LoopmarkError
from loopmark.identification.controller import controller_table
from loopmark.identification.fit import Fit
from loopmark.identification.loads import Loads, find_loads, hand_over
from loopmark.identification.logged import Logged
from loopmark.identification.ranges import Ranges, Words, set_ranges
from loopmark.identification.record import Record
from loopmark.identification.search import Fits
from loopmark.identification.writing import plant_and_noise
from loopmark.logs.signals import Timeline
from loopmark.model import matrices
from loopmark.model.file import build_model
from loopmark.watermark.shape import Watermark

GOOD_TOLERANCE = 0.1
_BEYOND = 0.25  # of a log may be past a limit, as when the command is logged before it
_INEXACT = (
    "No linear controller at the log's rate gives these commands exactly. If yours runs faster than the log, "
    "the watermark must be held from one row to the next, as `excite` does. Otherwise the gain comes out too "
    "low, and the log may not show it."
)

Tables = dict[str, Any]


def table_of(watermark: Watermark) -> dict[str, Any]:
    """It gives the filter itself, so that later edits of the model leave the keyed watermark as it is."""
    table: dict[str, Any] = {"covariance": watermark.covariance}
    table |= {"filter": watermark.filter} if watermark.order else {}
    return table | ({"boost": watermark.boost} if watermark.boost > 1 else {})


def with_tasks(tables: Mapping[str, Any], tasks: Sequence[str]) -> Tables:
    """With what is left to do, in place of any earlier list."""
    factors = {key: value for key, value in tables.get("rehearsal", {}).items() if key != "to_do"}
    return {**tables, "rehearsal": factors | ({"to_do": tuple(tasks)} if tasks else {})}


def plant_keys(record: Record, input_min: Any, input_max: Any) -> dict[str, Any]:
    """Those that no fit bears on. A limit that is not given is the one that the log ran into."""
    keys: dict[str, Any] = {}
    for key, given, seen in (
        ("input_min", input_min, record.input_min),
        ("input_max", input_max, record.input_max),
    ):
        if given is not None:
            keys[key] = matrices.for_signals(key, given, record.inputs, "input", infinite=True)
            _check_limit(record, key, keys[key])
        elif np.isfinite(seen).any():
            keys[key] = seen
    for (i, key), limit in record.sensor_limits.items():
        keys.setdefault(key, {})[record.outputs[i]] = limit
    if record.wraps:
        keys["output_wrap"] = {name: list(ends) for name, ends in record.wraps.items()}
    return keys


def _check_limit(record: Record, key: str, limits: Array) -> None:
    """A loop that ran with such a limit would have its commands cut off."""
    u = record.input_mean + record.input_scale * record.u
    beyond = (u - limits) * (1 if key == "input_max" else -1) > 0.1 * record.input_scale
    for j in record.actuators:
        if beyond[:, j].mean() > _BEYOND:
            raise LoopmarkError(
                f"{record.inputs[j]} is beyond its {key} of {limits[j]:g} in {beyond[:, j].mean():.0%} of "
                f"{record.source}, where it goes from {u[:, j].min():.4g} to {u[:, j].max():.4g}. Give the "
                "limits in the log's units, and log the command as it was applied."
            )


class Drafts:
    """The tables of the final fit, and those of any other fit with the same loads and controller."""

    def __init__(self, fits: Fits, record: Record, keys: Mapping[str, Any], logged: Logged) -> None:
        self._fits, self._record, self._keys = fits, record, dict(keys)
        tolerance = max(math.ceil(100 * fits.quality.gain_tolerance) / 100, GOOD_TOLERANCE)
        detector = {"false_alarm_interval": 1_000_000, "gain_tolerance": tolerance, "max_unverified": "auto"}
        if logged.fit and record.e is None:
            detector["inputs_are_watermark"] = True
        self._common = {
            "controller": {"external": True},
            "watermark": table_of(logged.watermark),
            "detector": detector,
        }
        self.final = self._bare(fits.final, record)
        self._loads: Loads | None = None
        self.ranges: Ranges | None = None
        self.notes: list[str] = []
        self.exact = False  # the logged controller explains the commands
        self.unstable = False  # the logged controller does not hold the final fit, and was left out

    def _bare(self, fit: Fit, seen: Record) -> Tables:
        plant, noise = plant_and_noise(fit, seen)
        return {"plant": plant | self._keys, "noise": noise, **self._common}

    def add_loads(self, words: Words, history: Timeline | None, period: float | None) -> None:
        fits, record, plant, noise = self._fits, self._record, self.final["plant"], self.final["noise"]
        actuators = sorted(record.actuators, key=lambda j: j not in words)
        self._loads = find_loads(fits.final, fits.others, record, noise["measurement"], actuators)
        plant["A"], loads = hand_over(fits.final, plant, noise["process"], self._loads)
        self.ranges = set_ranges(loads, record, self.final, words, history, period)
        self.notes += self.ranges.notes
        self.final["disturbance"] = loads.tables(record, self.ranges.ends, self.ranges.usual)

    def add_controller(self) -> None:
        structure, record = self._fits.structure, self._record
        if not structure.feedback or record.seen is not None:
            return
        own, self.exact = controller_table(record, bool(structure.direct))
        tables = self.final | {"controller": self.final["controller"] | own}
        self.unstable = bool(own) and not _is_stable(tables)
        self.final = self.final if self.unstable else tables
        self.notes += [_INEXACT] * (not self.exact and record.e is not None)

    def own_motion(self) -> dict[str, list[float]]:
        """The keys of [rehearsal] that make the model's travel and spread those of the log.

        The fit's slow modes wandered as the real loads did. The loads that took their place need not.
        """
        record, m = self._record, len(self._record.outputs)
        whole = self._bare(self._fits.final, record) | {"controller": self.final["controller"]}
        fitted, stated = (own_motion(build_model(each | {"rehearsal": {}})) for each in (whole, self.final))
        if fitted is None or stated is None:
            return {}
        logged = np.var(record.y[record.valid], axis=0) * record.output_scale**2  # with its watermark too
        spread = np.minimum(fitted.own[0, :m], logged), stated.own[0, :m]
        travel = fitted.own[1, m:], stated.own[1, m:]
        return {
            key: [float(f"{math.sqrt(a / b):.3g}") if a and b else 1.0 for a, b in zip(*pair, strict=True)]
            for key, pair in (("travel_factor", travel), ("spread_factor", spread))
        }

    def of(self, fit: Fit, seen: Record) -> Tables:
        """The ranges come from the whole log, so a rehearsal with these tables is no test of them."""
        tables = self._bare(fit, seen) | {"controller": self.final["controller"]}
        if self._loads and self.ranges:
            tables["plant"]["A"], loads = hand_over(
                fit, tables["plant"], tables["noise"]["process"], self._loads
            )
            tables["disturbance"] = loads.tables(self._record, self.ranges.ends)
        return tables


def _is_stable(tables: Tables) -> bool:
    model = build_model(tables)
    assert model.own_controller is not None
    return bool(under_own_controller(model.plant, model.own_controller, model.plant.B, model.plant.D))
