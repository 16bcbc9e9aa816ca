"""From the [plant], [noise] and [[disturbance]] tables to a discrete-time `Plant`."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loopmark.arrays import Array, symmetric
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import disturbances, matrices, responses
from loopmark.model.angles import read_wraps
from loopmark.model.model import MAX_SIGNALS, MAX_STATES, Plant
from loopmark.model.pairs import joined
from loopmark.model.plant_file import with_file
from loopmark.model.sampling import System, input_delays, sampled
from loopmark.model.schema import ModelFile, NoiseTable, PlantTable


class _Dynamics(NamedTuple):
    system: System
    delay_states: int
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    process: Array
    measurement: Array
    cross: Array


def build_plant(file: ModelFile, folder: Path) -> Plant:
    if file.plant.response is not None:
        table, dynamics = file.plant, _from_responses(file)
    else:
        table = file.plant if file.plant.file is None else with_file(file.plant, folder)
        dynamics = _from_matrices(table, file.noise)
    (A, B, C, D), late, inputs, outputs, process, measurement, cross = dynamics
    low = matrices.for_signals("plant.input_min", table.input_min, inputs, "input", infinite=True)
    high = matrices.for_signals("plant.input_max", table.input_max, inputs, "input", infinite=True)
    if (low >= high).any():
        raise LoopmarkError(
            f"plant.input_min must be below plant.input_max for {inputs[np.argmax(low >= high)]}."
        )
    measured = np.isin(inputs, table.measured_inputs)
    plant = Plant(
        dt=table.dt,
        A=A,
        B=B,
        C=C,
        D=D,
        process=process,
        measurement=measurement,
        cross=cross,
        inputs=inputs,
        outputs=outputs,
        measured_inputs=tuple(name for name in inputs if name in table.measured_inputs),
        input_offset=matrices.for_signals("plant.input_offset", table.input_offset, inputs, "input"),
        output_offset=matrices.for_signals("plant.output_offset", table.output_offset, outputs, "output"),
        input_min=np.where(measured, -np.inf, low),
        input_max=np.where(measured, np.inf, high),
        physical_states=len(A),
        persistent=(),
        initial_spread=np.zeros(len(A)),
        delay_states=late,
        rate_limit=_rate_limit(table, inputs),
        dead_band=_dead_band(table, inputs),
        safe_limits=_limits(table, "safe", outputs),
        sensor_limits=_limits(table, "output", outputs),
        units=_units(table, outputs + inputs),
        wraps=read_wraps("plant.output_wrap", table.output_wrap, outputs),
    )
    _check_angle_limits(plant)
    if cross.any():
        matrices.semidefinite("noise.cross, together with noise.process and noise.measurement,", plant.noise)
    for number, disturbance in enumerate(file.disturbance, start=1):
        plant = disturbances.append(plant, f"disturbance[{number}]", disturbance)
        _check_size("states with its disturbances", len(plant.A), MAX_STATES)
    return plant


def _from_matrices(table: PlantTable, noise: NoiseTable) -> _Dynamics:
    system = _system(table)
    states, (m, q) = len(system[0]), system[3].shape
    inputs, outputs = _names("inputs", table.inputs, "u", q), _names("outputs", table.outputs, "y", m)
    _check_names(inputs, outputs, table.measured_inputs)
    cross: Array = np.zeros((states, m))
    if noise.cross is not None and np.any(matrices.numbers("noise.cross", noise.cross)):
        cross = matrices.matrix("noise.cross", noise.cross, states, m, "states × outputs")
    delays = input_delays(table.input_delay, inputs, table.dt, table.continuous)
    late = sum(map(math.ceil, delays))
    _check_size("states with its delays", states + late, MAX_STATES)
    return _Dynamics(
        sampled(system, table.dt, table.continuous, delays),
        late,
        inputs,
        outputs,
        np.pad(matrices.covariance("noise.process", noise.process, states, "state"), (0, late)),
        matrices.signal_covariance("noise.measurement", noise.measurement, outputs, "output"),
        np.pad(cross, ((0, late), (0, 0))),
    )


def _from_responses(file: ModelFile) -> _Dynamics:
    """The process noise adds to the inputs. It passes through the dead times, so that it reaches the outputs
    in the order in which the input does.
    """
    table, tables = file.plant, file.plant.response or []
    responses.refuse_state_keys(file)
    named = responses.signal_names(tables, "input", table.inputs)
    inputs = _names("inputs", named, "u", len(named) if named else 1)
    named = responses.signal_names(tables, "output", table.outputs)
    outputs = _names("outputs", named, "y", len(named) if named else 1)
    _check_size("inputs", len(inputs), MAX_SIGNALS)
    _check_size("outputs", len(outputs), MAX_SIGNALS)
    _check_names(inputs, outputs, table.measured_inputs)
    delays = input_delays(table.input_delay, inputs, table.dt, continuous=True)
    pairs = responses.read_pairs(tables, inputs, outputs, table.dt, delays)
    (A, B, C, D), late = joined(pairs, len(outputs), len(inputs))
    W = matrices.signal_covariance("noise.process", file.noise.process, inputs, "input")
    Z = matrices.signal_covariance("noise.measurement", file.noise.measurement, outputs, "output")
    process, measurement = symmetric(B @ W @ B.T), symmetric(Z + D @ W @ D.T)
    return _Dynamics((A, B, C, D), late, inputs, outputs, process, measurement, B @ W @ D.T)


def _check_angle_limits(plant: Plant) -> None:
    """An angle's turns are counted from its operating point, so its limits must be on that turn."""
    for i, _, _ in plant.wraps:
        (low, high), offset = plant.safe[:, i], plant.output_offset[i]
        if not low <= offset <= high:
            raise LoopmarkError(
                f"The safe limits of the angle {plant.outputs[i]}, {low:g} and {high:g}, must be on either "
                f"side of its plant.output_offset, {offset:g}. Move that, or move them by a whole turn."
            )


def _rate_limit(table: PlantTable, inputs: tuple[str, ...]) -> Array | None:
    if table.input_rate_limit is None:
        return None
    rates = matrices.for_signals(
        "plant.input_rate_limit", table.input_rate_limit, inputs, "input", infinite=True
    )
    if not (rates > 0).all():
        raise LoopmarkError("plant.input_rate_limit must be positive, in units a second. Write inf for none.")
    return rates


def _dead_band(table: PlantTable, inputs: tuple[str, ...]) -> Array | None:
    bands = []
    for key in ("input_dead_band", "input_resolution"):
        if (value := getattr(table, key)) is not None:
            bands.append(matrices.for_signals(f"plant.{key}", value, inputs, "input"))
            if (bands[-1] < 0).any():
                raise LoopmarkError(f"plant.{key} cannot be negative. Write 0 for none.")
    return np.max(bands, axis=0) if bands else None


def _limits(table: PlantTable, key: str, outputs: tuple[str, ...]) -> Array | None:
    low = matrices.for_some(f"plant.{key}_min", getattr(table, f"{key}_min"), outputs, "output", -np.inf)
    high = matrices.for_some(f"plant.{key}_max", getattr(table, f"{key}_max"), outputs, "output", np.inf)
    if (low >= high).any():
        name = outputs[np.argmax(low >= high)]
        cure = " Count through the wrap, as in -20 and 20 for 340 and 20." * (
            key == "safe" and name in table.output_wrap
        )
        raise LoopmarkError(f"plant.{key}_min must be below plant.{key}_max for {name}.{cure}")
    return np.array([low, high]) if np.isfinite([low, high]).any() else None


def _units(table: PlantTable, names: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    for name in table.units.keys() - names:
        raise LoopmarkError(f"plant.units: there is no signal {name!r}. {suggest(name, names)}")
    return tuple((name, table.units[name]) for name in names if table.units.get(name))


def _check_size(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LoopmarkError(f"The plant has {count} {what}; the limit is {limit}. Reduce or split the model.")


def _system(table: PlantTable) -> System:
    given: dict[str, Any] = {letter: getattr(table, letter) for letter in "ABCD"}
    for letter in "ABC":
        if given[letter] is None:
            raise LoopmarkError(
                f"plant.{letter} is missing. Give the matrix, or a plant.file that holds it, or describe the "
                "plant with [[plant.response]] tables."
            )
    A = matrices.square("plant.A", given["A"])
    _check_size("states", len(A), MAX_STATES)
    B = matrices.matrix("plant.B", given["B"], len(A), None, "one for each state of A")
    C = matrices.matrix("plant.C", given["C"], None, len(A), "one for each state of A")
    _check_size("inputs", B.shape[1], MAX_SIGNALS)
    _check_size("outputs", len(C), MAX_SIGNALS)
    D: Array = np.zeros((len(C), B.shape[1]))
    if given["D"] is not None and (np.ndim(raw := matrices.numbers("plant.D", given["D"])) or raw != 0):
        D = matrices.matrix("plant.D", raw, len(C), B.shape[1], "outputs × inputs")
    return A, B, C, D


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
