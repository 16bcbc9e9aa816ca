"""From the [plant], [noise] and [[disturbance]] tables to a discrete-time `Plant`."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm, matrix_balance

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import disturbances, matrices
from loopmark.model.archives import read_archive
from loopmark.model.model import MAX_SIGNALS, MAX_STATES, Plant
from loopmark.model.schema import ModelFile, PlantTable

# Generalised plants (COMPleib, H∞ toolboxes) keep the control channel in B2, C2 and D22.
_VARIABLES = {"A": ("A", "a"), "B": ("B", "b", "B2"), "C": ("C", "c", "C2"), "D": ("D", "d", "D22")}


def build_plant(file: ModelFile, folder: Path) -> Plant:
    table = file.plant
    A, B, C, D = _system(table, folder)
    states, (m, q) = len(A), D.shape
    inputs, outputs = _names("inputs", table.inputs, "u", q), _names("outputs", table.outputs, "y", m)
    _check_names(inputs, outputs, table.measured_inputs)
    low = matrices.for_signals("plant.input_min", table.input_min, inputs, "input", infinite=True)
    high = matrices.for_signals("plant.input_max", table.input_max, inputs, "input", infinite=True)
    if (low >= high).any():
        raise LoopmarkError(
            f"plant.input_min must be below plant.input_max for {inputs[np.argmax(low >= high)]}."
        )
    measured = np.isin(inputs, table.measured_inputs)
    cross: Array = np.zeros((states, m))
    if file.noise.cross is not None and np.any(matrices.numbers("noise.cross", file.noise.cross)):
        cross = matrices.matrix("noise.cross", file.noise.cross, states, m, "states × outputs")
    plant = Plant(
        dt=table.dt,
        A=A,
        B=B,
        C=C,
        D=D,
        process=matrices.covariance("noise.process", file.noise.process, states, "state"),
        measurement=matrices.covariance(
            "noise.measurement",
            matrices.ordered("noise.measurement", file.noise.measurement, outputs),
            m,
            "output",
        ),
        cross=cross,
        inputs=inputs,
        outputs=outputs,
        measured_inputs=tuple(name for name in inputs if name in table.measured_inputs),
        input_offset=matrices.for_signals("plant.input_offset", table.input_offset, inputs, "input"),
        output_offset=matrices.for_signals("plant.output_offset", table.output_offset, outputs, "output"),
        input_min=np.where(measured, -np.inf, low),
        input_max=np.where(measured, np.inf, high),
        physical_states=states,
        persistent=(),
        initial_spread=np.zeros(states),
    )
    if cross.any():
        matrices.semidefinite("noise.cross, together with noise.process and noise.measurement,", plant.noise)
    for number, disturbance in enumerate(file.disturbance, start=1):
        plant = disturbances.append(plant, f"disturbance[{number}]", disturbance)
        _check_size("states with its disturbances", len(plant.A), MAX_STATES)
    return plant


def _check_size(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LoopmarkError(f"The plant has {count} {what}; the limit is {limit}. Reduce or split the model.")


def _system(table: PlantTable, folder: Path) -> tuple[Array, Array, Array, Array]:
    given: dict[str, Any] = {letter: getattr(table, letter) for letter in "ABCD"}
    if table.file is not None:
        given = _from_file(folder / str(table.file).replace("\\", "/"), given)
    for letter in "ABC":
        if given[letter] is None:
            raise LoopmarkError(f"plant.{letter} is missing. Give the matrix, or a plant.file that holds it.")
    A = matrices.square("plant.A", given["A"])
    _check_size("states", len(A), MAX_STATES)
    B = matrices.matrix("plant.B", given["B"], len(A), None, "one for each state of A")
    C = matrices.matrix("plant.C", given["C"], None, len(A), "one for each state of A")
    _check_size("inputs", B.shape[1], MAX_SIGNALS)
    _check_size("outputs", len(C), MAX_SIGNALS)
    D: Array = np.zeros((len(C), B.shape[1]))
    if given["D"] is not None and (np.ndim(raw := matrices.numbers("plant.D", given["D"])) or raw != 0):
        D = matrices.matrix("plant.D", raw, len(C), B.shape[1], "outputs × inputs")
    return (*(_hold(A, B, table.dt) if table.continuous else (A, B)), C, D)


def _from_file(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Fill in matrices from a file. A string in the model names the variable to take."""
    arrays = read_archive(path, "plant file")
    arrays = {name.split(".")[-1]: value for name, value in arrays.items()} | arrays
    found = dict(given)
    for letter, value in given.items():
        if isinstance(value, str):
            if value not in arrays:
                raise LoopmarkError(
                    f"plant.{letter}: {path} has no variable {value!r}. {suggest(value, arrays)}"
                )
            found[letter] = arrays[value]
        elif value is None:
            found[letter] = next((arrays[name] for name in _VARIABLES[letter] if name in arrays), None)
            if found[letter] is None and letter != "D":
                raise LoopmarkError(
                    f"{path} has no matrix {letter}; it holds {', '.join(arrays) or 'nothing'}. "
                    f'Name the right one in [plant]: {letter} = "NAME".'
                )
    return found


def _hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Zero-order-hold discretisation, on a balanced matrix so that units cost no accuracy."""
    states = len(A)
    joint = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))) * dt
    balanced, (scale, _) = matrix_balance(joint, permute=False, separate=True)
    with np.errstate(all="ignore"):
        held = expm(balanced) * scale[:, None] / scale
    if not np.isfinite(held).all():
        raise LoopmarkError(f"plant.A overflows when discretised at dt = {dt:g}. Use a shorter plant.dt.")
    # Where no chain of couplings exists the exact answer is 0, and round-off would look like a path.
    reach = np.linalg.matrix_power((joint != 0) | np.eye(len(joint), dtype=bool), len(joint))
    held = np.where(reach, held, 0.0)
    return held[:states, :states], held[:states, states:]


def _names(key: str, given: list[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if len(given) != count:
        raise LoopmarkError(f"plant.{key} has {len(given)} names, but the matrices have {count} {key}.")
    if not all(name.strip() and name.isprintable() and len(name) <= 200 for name in given):
        raise LoopmarkError(f"plant.{key}: each name must be 1 to 200 printable characters.")
    return tuple(given)


def _check_names(inputs: tuple[str, ...], outputs: tuple[str, ...], measured: list[str]) -> None:
    columns = [*inputs, *outputs, *(f"e_{name}" for name in inputs)]
    for name in columns:
        if columns.count(name) > 1:
            raise LoopmarkError(
                f"plant.inputs and plant.outputs would give two log columns {name!r}. Rename one."
            )
    for name in measured:
        if name not in inputs:
            raise LoopmarkError(f"plant.measured_inputs: {name!r} is not an input. {suggest(name, inputs)}")
    if set(measured) == set(inputs):
        raise LoopmarkError("plant.measured_inputs lists every input, which leaves none for the watermark.")
