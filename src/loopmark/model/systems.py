"""python-control and SciPy system objects as the keys of a [plant] table."""

import re
from collections.abc import Mapping
from typing import Any

from loopmark.errors import LoopmarkError
from loopmark.model.realisation import minimal_realisation


def _realised(transfer: Any) -> Any:
    import control

    try:
        return control.ss(transfer)
    except NotImplementedError:  # python-control needs Slycot for more than one input or output
        matrices = minimal_realisation(transfer.num, transfer.den)
    return control.ss(
        *matrices,
        transfer.dt,
        inputs=transfer.input_labels,
        outputs=transfer.output_labels,
        remove_useless_states=False,
    )


def plant_table(plant: Any) -> dict[str, Any]:
    """`plant` is a table, a system, or a table with a system under the key `system`."""
    table = dict(plant) if isinstance(plant, Mapping) else {"system": plant}
    system = table.pop("system", None)
    if system is None:
        return table
    if isinstance(system, tuple | list) and len(system) in (3, 4):
        return dict(zip("ABCD", system, strict=False)) | table
    if type(system).__module__.startswith("scipy.") and hasattr(system, "to_ss"):
        system = system.to_ss()
    elif type(system).__module__.startswith("control.") and hasattr(system, "den"):
        system = _realised(system)
    if not all(hasattr(system, letter) for letter in "ABCD"):
        raise LoopmarkError(
            f"The plant is a {type(system).__name__}. Give a dict of [plant] keys, a tuple (A, B, C, D), "
            "or a linear python-control or SciPy system."
        )
    keys: dict[str, Any] = {letter: getattr(system, letter) for letter in "ABCD"}
    dt = getattr(system, "dt", None)
    keys["continuous"] = not dt
    if dt is None and hasattr(system, "isdtime") and "continuous" not in table:
        raise LoopmarkError(
            "The system has dt=None, which python-control takes as either continuous or discrete. Give it "
            'dt=0 or its sample time, or say which it is: {"system": ..., "continuous": True}.'
        )
    if dt is not None and table.get("continuous", not dt) != (not dt):
        raise LoopmarkError(f"plant.continuous contradicts the system, whose dt is {dt}. Leave that key out.")
    if dt and dt is not True:  # True means discrete with no stated period
        if abs(table.get("dt", dt) - dt) > 1e-9 * dt:
            raise LoopmarkError(f"plant.dt is {table['dt']} but the system's is {dt}. Leave plant.dt out.")
        keys["dt"] = float(dt)
    for key in ("input", "output"):
        labels = getattr(system, f"{key}_labels", [])
        if labels and not any(re.fullmatch(r"[uy]\[\d+\]", label) for label in labels):
            keys[f"{key}s"] = list(labels)
    return keys | table
