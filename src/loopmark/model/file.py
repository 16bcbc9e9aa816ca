"""Reading a model from TOML or from Python tables."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from loopmark.arrays import Array, symmetric
from loopmark.errors import LoopmarkError
from loopmark.files import PathLike, read_text
from loopmark.model import matrices, schema, shaping
from loopmark.model.durations import interval_samples
from loopmark.model.labels import labels_of
from loopmark.model.model import Model, Plant, Rehearsed
from loopmark.model.own_controller import own_controller
from loopmark.model.plant import build_plant
from loopmark.model.recovery import read_recovery

_MAX_BYTES = 32 * 2**20
_MOST_FACTOR = 1000
# tomllib needs memory for the square of a key's depth. A key begins a line, a heading or an inline entry.
_DEEP_KEY = re.compile(
    r"""(?:^|[\[{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){16}""", re.MULTILINE
)


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `ValueError` for text that is not TOML, or that nests deeper than any model does."""
    if deep := _DEEP_KEY.search(text):
        raise ValueError(f"the key in line {text.count(chr(10), 0, deep.end()) + 1} has too many dots")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def read_model(path: PathLike, changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. `changes` holds tables whose keys replace the file's."""
    text = read_text(path, "model file", _MAX_BYTES)
    try:
        document = parse_toml(text)
    except ValueError as error:
        raise LoopmarkError(
            f"{path} is not valid TOML: {error}. `loopmark example` shows a model file."
        ) from None
    for name, table in (changes or {}).items():
        if isinstance(table, Mapping) and isinstance(given := document.get(name), dict):
            document[name] = shaping.merged(given, table) if name == "watermark" else {**given, **table}
        else:
            document[name] = table
    try:
        return build_model(document, Path(path).parent)
    except LoopmarkError as error:
        own = (changes or {}).get("watermark")
        named = isinstance(own, Mapping) and any(f"watermark.{key}" in str(error) for key in own)
        blamed = ", with the watermark that was given" * named
        raise LoopmarkError(f"{path}{blamed}: {error}") from None


def build_model(document: Mapping[str, Any], folder: Path = Path()) -> Model:
    """Check the tables of a model and fill in their defaults."""
    file = schema.parse(document)
    plant = build_plant(file, folder)
    controller, watermark, detector = file.controller, file.watermark, file.detector
    if controller.external and controller.K is not None:
        raise LoopmarkError("controller.K and controller.external = true exclude each other. Remove one.")
    states = len(plant.A)
    Q = (_output_weights if file.plant.response else _state_weights)(controller.Q, plant)
    R = _on_actuators("controller.R", controller.R, plant)
    if (np.diag(R)[plant.actuators] <= 0).any() and controller.K is None:
        raise LoopmarkError("controller.R must be positive definite: give every input some cost.")
    L = file.observer.L
    return Model(
        plant=plant,
        Q=Q,
        R=R,
        K=None if controller.K is None else _feedback(controller.K, plant),
        L=None if L is None else matrices.matrix("observer.L", L, states, len(plant.C), _states_why(plant)),
        external=controller.external,
        watermark_covariance=(
            None
            if watermark.covariance is None
            else _on_actuators("watermark.covariance", watermark.covariance, plant)
        ),
        cost_increase=watermark.cost_increase,
        false_alarm_interval=interval_samples(
            "detector.false_alarm_interval", detector.false_alarm_interval, plant.dt
        ),
        gain_tolerance=detector.gain_tolerance,
        max_silence=detector.max_silence,
        inputs_are_watermark=detector.inputs_are_watermark,
        forgery_risk=detector.forgery_risk,
        max_unverified=_limit(detector.max_unverified, plant.dt),
        own_controller=own_controller(controller, plant),
        shaping=shaping.read_shaping(watermark, plant),
        recovery=None if file.recovery is None else read_recovery(file.recovery, plant),
        rehearsed=None if file.rehearsal is None else _rehearsed(file.rehearsal, plant),
    )


def _state_weights(value: Any, plant: Plant) -> Array:
    states, own = len(plant.A), plant.given_states
    Q = matrices.numbers("controller.Q", value)
    Q = matrices.covariance("controller.Q", Q, own if Q.ndim and len(Q) == own else states, "state")
    if not np.ndim(value) and plant.delay_states:  # R already prices the commands that they hold
        Q[own : plant.physical_states] = 0.0
    return np.pad(Q, (0, states - len(Q)))


def _output_weights(value: Any, plant: Plant) -> Array:
    weights = matrices.numbers("controller.Q", matrices.ordered("controller.Q", value, plant.outputs))
    if weights.ndim > 1:
        raise LoopmarkError(
            "A matrix controller.Q refers to states, which a plant given by [[plant.response]] does not "
            "define. Give one weight for all the outputs, or a list with one for each."
        )
    return symmetric(
        plant.C.T @ matrices.covariance("controller.Q", weights, len(plant.C), "output") @ plant.C
    )


def _rehearsed(table: schema.RehearsalTable, plant: Plant) -> Rehearsed:
    factors = []
    for key in ("proof_factor", "delay_factor"):
        values = matrices.for_some(f"rehearsal.{key}", getattr(table, key), plant.outputs, "output", 1.0)
        if not ((values >= 1) & (values <= _MOST_FACTOR)).all():
            raise LoopmarkError(
                f"rehearsal.{key} must be from 1 to {_MOST_FACTOR:,}. It says how many times slower than "
                "predicted each sensor was."
            )
        factors.append(tuple(values.tolist()))
    for key, names, each in (("travel", plant.inputs, "input"), ("spread", plant.outputs, "output")):
        values = matrices.for_some(
            f"rehearsal.{key}_factor", getattr(table, f"{key}_factor"), names, each, 1.0
        )
        if not ((values > 0) & (values < np.inf)).all():
            raise LoopmarkError(
                f"rehearsal.{key}_factor must be a positive number. It is each {each}'s {key} with no "
                "watermark, over the one that the model predicts."
            )
        factors.append(tuple(values.tolist()))
    return Rehearsed(factors[0], factors[1], tuple(table.to_do), factors[2], factors[3])


def _limit(value: Any, dt: float) -> int | Literal["auto"] | None:
    if value is None:
        return None
    if isinstance(value, str) and value == "auto":
        return "auto"
    try:
        return round(interval_samples("detector.max_unverified", value, dt))
    except LoopmarkError as error:
        raise LoopmarkError(f'{error} It may also be "auto".') from None


def _states_why(plant: Plant) -> str:
    extra = len(plant.A) - plant.given_states
    return "states × outputs" + (f", counting {extra} of delays and disturbances" if extra else "")


def _on_actuators(key: str, value: Any, plant: Plant) -> Array:
    """A covariance over all inputs, given for all of them or for the commanded ones alone."""
    chosen, count = plant.actuators, len(plant.inputs)
    names = plant.inputs if len(labels_of(value) or ()) == count else [plant.inputs[j] for j in chosen]
    array = matrices.numbers(key, matrices.ordered(key, value, names))
    if not array.ndim or len(array) == len(chosen):
        full: Array = np.zeros((count, count))
        full[np.ix_(chosen, chosen)] = matrices.covariance(key, array, len(chosen), "input")
        return full
    full = matrices.covariance(key, array, count, "input")
    if np.delete(full, chosen, axis=0).any():
        raise LoopmarkError(f"{key} must be 0 for the measured inputs {', '.join(plant.measured_inputs)}.")
    return full


def _feedback(value: Any, plant: Plant) -> Array:
    """K over all inputs and states; rows of measured inputs and columns of disturbances may be left out."""
    given, chosen = np.atleast_2d(matrices.numbers("controller.K", value)), plant.actuators
    rows = len(chosen) if len(given) == len(chosen) else len(plant.inputs)
    columns = (
        given.shape[-1] if given.shape[-1] in (plant.given_states, plant.physical_states) else len(plant.A)
    )
    given = matrices.matrix("controller.K", value, rows, columns, "inputs × states")
    K = np.zeros(plant.B.T.shape)
    K[chosen, :columns] = given if rows == len(chosen) else given[chosen]
    return K
