"""A fit as the whole set of a model file's tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopmark.detection.life.response import under_own_controller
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

Tables = dict[str, Any]


def table_of(watermark: Watermark) -> dict[str, Any]:
    """It gives the filter itself, so that later edits of the model leave the keyed watermark as it is."""
    return {"covariance": watermark.covariance} | ({"filter": watermark.filter} if watermark.order else {})


def plant_keys(record: Record, input_min: Any, input_max: Any) -> dict[str, Any]:
    """Those that no fit bears on. A limit that is not given is the one that the log ran into."""
    keys: dict[str, Any] = {}
    for key, given, seen in (
        ("input_min", input_min, record.input_min),
        ("input_max", input_max, record.input_max),
    ):
        if given is not None:
            keys[key] = matrices.for_signals(key, given, record.inputs, "input", infinite=True)
        elif np.isfinite(seen).any():
            keys[key] = seen
    if record.wraps:
        keys["output_wrap"] = {name: list(ends) for name, ends in record.wraps.items()}
    return keys


@dataclass(frozen=True, eq=False)
class Draft:
    """The tables of the `final` fit, and of the one that was `trained` on the start of the log."""

    final: Tables
    trained: Tables
    ranges: Ranges | None = None
    unstable: bool = False  # the logged controller does not hold the final fit, and was left out


def draft(fits: Fits, record: Record, keys: Mapping[str, Any], logged: Logged) -> Draft:
    """Without loads or a controller."""
    tolerance = max(math.ceil(100 * fits.quality.gain_tolerance) / 100, GOOD_TOLERANCE)
    detector = {"false_alarm_interval": 1_000_000, "gain_tolerance": tolerance, "max_unverified": "auto"}
    if logged.fit and record.e is None:
        detector["inputs_are_watermark"] = True

    def tables(fit: Fit, seen: Record) -> Tables:
        plant, noise = plant_and_noise(fit, seen)
        return {
            "plant": plant | dict(keys),
            "noise": noise,
            "controller": {"external": True},
            "watermark": table_of(logged.watermark),
            "detector": detector,
        }

    return Draft(tables(fits.final, record), tables(fits.trained, record.head(fits.split)))


def with_loads(
    bare: Draft, fits: Fits, record: Record, words: Words, history: Timeline | None, period: float | None
) -> Draft:
    """The ranges come from the whole log, so the rehearsal is no test of them."""
    actuators = sorted(record.actuators, key=lambda j: j not in words)
    loads = find_loads(fits.final, fits.others, record, bare.final["noise"]["measurement"], actuators)

    def handed_over(fit: Fit, tables: Tables) -> tuple[Tables, Loads]:
        A, own = hand_over(fit, tables["plant"], tables["noise"]["process"], loads)
        return tables | {"plant": tables["plant"] | {"A": A}}, own

    (final, own), (trained, others) = (
        handed_over(fits.final, bare.final),
        handed_over(fits.trained, bare.trained),
    )
    ranges = set_ranges(own, record, final, words, history, period)
    return replace(
        bare,
        final=final | {"disturbance": own.tables(record, ranges.ends, ranges.usual)},
        trained=trained | {"disturbance": others.tables(record, ranges.ends)},
        ranges=ranges,
    )


def with_controller(bare: Draft, fits: Fits, record: Record) -> Draft:
    if not fits.structure.feedback or record.seen is not None:
        return bare
    if not (own := controller_table(record, bool(fits.structure.direct))):
        return bare
    final, trained = (each | {"controller": each["controller"] | own} for each in (bare.final, bare.trained))
    if not _is_stable(final):
        return replace(bare, unstable=True)
    return replace(bare, final=final, trained=trained if _is_stable(trained) else bare.trained)


def _is_stable(tables: Tables) -> bool:
    model = build_model(tables)
    assert model.own_controller is not None
    return bool(under_own_controller(model.plant, model.own_controller, model.plant.B, model.plant.D))
