"""The [recovery] table."""

from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.durations import in_samples
from loopmark.model.model import Plant, Recovery
from loopmark.model.schema import RecoveryTable

CAUSES = ("spoofed", "anomaly", "unverified", "implausible")
MOST_MEMORY = 2**24  # numbers: a sample has one for each input and output


def read_recovery(table: RecoveryTable, plant: Plant) -> Recovery:
    for name in table.trusted:
        if name not in plant.outputs:
            raise LoopmarkError(
                f"recovery.trusted: {name!r} is not an output. {suggest(name, plant.outputs)}"
            )
    if set(table.trusted) == set(plant.outputs):
        raise LoopmarkError(
            "recovery.trusted names every sensor, so none could ever be set aside. Name only those that "
            "cannot be forged."
        )
    for kind in table.on or [""]:
        if kind not in CAUSES:
            raise LoopmarkError(
                f'recovery.on = {table.on} must list some of "spoofed", "unverified", "implausible" and '
                '"anomaly". For no recovery, remove the table.'
            )
    if "implausible" in table.on and not plant.loads:
        raise LoopmarkError(
            'recovery.on has "implausible", which a model without ranges never raises. Give a drift or a '
            "constant [[disturbance]] a range, or leave it out."
        )
    longest = MOST_MEMORY // sum(plant.D.shape)
    return Recovery(
        trusted=tuple(i for i, name in enumerate(plant.outputs) if name in table.trusted),
        on=tuple(kind for kind in CAUSES if kind in table.on),
        target=_target(table.target, plant),
        memory=None if table.memory is None else _length("memory", table.memory, plant.dt, 10, longest),
        transfer=_length("transfer", table.transfer, plant.dt, 1, 10**6),
    )


def _target(value: Any, plant: Plant) -> Array:
    target = matrices.for_some("recovery.target", value, plant.outputs, "output", np.nan)
    for name, aim, low, high in zip(plant.outputs, target, *plant.safe, strict=True):
        if aim <= low or aim >= high:
            raise LoopmarkError(
                f"recovery.target = {aim:g} for {name} must be inside its safe limits, {low:g} and {high:g}."
            )
    return target


def _length(key: str, value: Any, dt: float, least: int, most: int) -> int:
    samples = in_samples(f"recovery.{key}", value, dt, "60 s")
    if not least <= samples <= most:
        raise LoopmarkError(
            f"recovery.{key} = {value!r} is {samples:.3g} samples. It must be from {least} to {most:,}."
        )
    return round(samples)
