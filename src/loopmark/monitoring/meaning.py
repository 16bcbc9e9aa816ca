"""What a model means, in figures that neither round-off nor the choice of state variables can change."""

from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.design.compiled import CompiledDesign
from loopmark.watermark.shape import Watermark

Meaning = dict[str, Any]
_POINTS = 1 + np.array([0.003, 0.03, 0.3, 1.0]) * np.exp(1.2j)  # of the z plane, where no pole is likely
_TOLERANCE = 1e-4  # of a figure's size. Processors differ by far less, and an edit that matters by more


def meaning_of(design: CompiledDesign) -> Meaning:
    """The settings of the detector are left out: what was proved and learned holds under any."""
    plant, own = design.plant, design.model.own_controller
    figures: dict[str, Any] = {
        "sample time": [[plant.dt]],
        "operating point": np.append(plant.input_offset, plant.output_offset)[:, None],
        "plant": _response(plant.A, plant.B, plant.C, plant.D),
        "noise": np.diag(design.residual_covariance)[:, None],
        "watermark": _watermark(design.watermark),
        "ranges": [[load.low, load.high] for load in plant.loads],
        "controller": [],
    }
    if design.K is not None:
        figures["controller"] = _response(plant.A, design.L, design.K, np.zeros(plant.D.T.shape))
    elif own is not None:
        states = len(own) - len(plant.inputs)
        (A, B), (C, D) = (np.split(rows, [states], axis=1) for rows in np.split(own, [states]))
        figures["controller"] = _response(A, B, C, D)
    names = {"signals": [list(plant.outputs), list(plant.inputs)]}
    return names | {name: np.asarray(rows, dtype=float).tolist() for name, rows in figures.items()}


def _watermark(watermark: Watermark) -> Array:
    """A boost adds a row. So a steady watermark means what it always did, and no release confuses the two."""
    rows = np.column_stack([watermark.spread, watermark.filter])
    return np.vstack([rows, np.full(rows.shape[1], watermark.boost)]) if watermark.boost > 1 else rows


def _response(A: Array, B: Array, C: Array, D: Array) -> Array:
    """A row for each output: its response at those points to a fixed mixture of the inputs."""
    mixture = np.sqrt(2.0 + np.arange(B.shape[1]))
    gains = [C @ np.linalg.solve(z * np.eye(len(A)) - A, B @ mixture) + D @ mixture for z in _POINTS]
    return np.vstack([np.real(gains), np.imag(gains)]).T


def differences(stored: Meaning, present: Meaning) -> list[str]:
    """The parts of the model that have changed."""
    return [name for name in present if name in stored and not _same(name, stored[name], present[name])]


def _same(name: str, stored: Any, present: Any) -> bool:
    if name == "signals" or np.shape(stored) != np.shape(present) or not np.size(stored):
        return bool(stored == present)
    sizes = np.abs(present).max(axis=1, keepdims=True)
    return bool((np.abs(np.subtract(stored, present)) <= _TOLERANCE * sizes + 1e-12 * sizes.max()).all())
