"""A plant's matrices from a file, with what the file says of their time base and delay.

All the matrices come from one struct. Its `Ts` of 0 makes the plant continuous, and a positive one must
equal dt. Its `InputDelay` is used unless the model gives one. Plain HDF5 is read rows first, as h5py writes
it, unless the shapes of B and C show the opposite.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.archives import Opaque, is_plain_hdf5, leaves, read_archive
from loopmark.model.schema import PlantTable

# Generalised plants (COMPleib, H∞ toolboxes) keep the control channel in B2, C2 and D22.
_VARIABLES = {"A": ("A", "a"), "B": ("B", "b", "B2"), "C": ("C", "c", "C2"), "D": ("D", "d", "D22")}
_OTHER_DELAYS = ("OutputDelay", "InternalDelay", "IODelay", "ioDelay")


def with_file(table: PlantTable, folder: Path) -> PlantTable:
    """The table with its gaps filled in. A string in place of a matrix names the variable to take."""
    path = folder / str(table.file).replace("\\", "/")
    variables = dict(leaves(read_archive(path, "plant file")))
    places: dict[str, str] = {}
    # The matrices that the model names come first: they say which struct the others are in.
    for letter in sorted("ABCD", key=lambda letter: not isinstance(getattr(table, letter), str)):
        given = getattr(table, letter)
        home = _home(next(iter(places.values()))) if places else None
        if isinstance(given, str):
            places[letter] = _named(path, variables, letter, given, home)
        elif given is None and (place := _usual(path, variables, letter, home)):
            places[letter] = place
    found = {letter: variables[place] for letter, place in places.items()}
    if is_plain_hdf5(path):
        found = _upright(path, found)
    if "A" in places:
        home = _home(places["A"])
        beside = {name.removeprefix(home): value for name, value in variables.items() if _home(name) == home}
        found |= _timing(f"{path}: {home}", beside, table, bool(home))
    return table.model_copy(update=found)


def _home(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _find(path: Path, variables: Mapping[str, Any], letter: str, word: str, home: str | None) -> str | None:
    """In the same struct as the other matrices, or outside any, or in the only struct that has it."""
    for name in (f"{home or ''}{word}", word):
        if name in variables:
            return name
    others = [name for name in variables if name.endswith(f".{word}")]
    if len(others) > 1:
        raise LoopmarkError(
            f"{path} holds {' and '.join(others[:4])}, and each could be the plant's {letter}. Name the "
            f'right one in [plant]: {letter} = "{others[0]}". The other matrices then come from its struct.'
        )
    return others[0] if others else None


def _named(path: Path, variables: Mapping[str, Any], letter: str, word: str, home: str | None) -> str:
    if not (place := _find(path, variables, letter, word, home)):
        raise LoopmarkError(f"plant.{letter}: {path} has no variable {word!r}. {suggest(word, variables)}")
    return place


def _usual(path: Path, variables: Mapping[str, Any], letter: str, home: str | None) -> str | None:
    words = _VARIABLES[letter]
    if place := next((name for word in words if (name := f"{home or ''}{word}") in variables), None):
        return place
    # A matrix of another system must not fill a gap in this one.
    systems = {_home(name) for name in variables if name[len(_home(name)) :] in _VARIABLES["A"]}
    free = {name: None for name in variables if home is None or _home(name) not in systems}
    place = next((place for word in words if (place := _find(path, free, letter, word, home))), None)
    if place is None and letter != "D":
        cure = f'Name the right one in [plant]: {letter} = "NAME".'
        if any(isinstance(value, Opaque) for value in variables.values()):
            cure = "Only MATLAB can read its objects. Save the plant there as a struct: plant = get(ss(sys))."
        raise LoopmarkError(
            f"{path} has no matrix {letter}; it holds {', '.join(variables) or 'nothing'}. {cure}"
        )
    return place


def _upright(path: Path, found: dict[str, Any]) -> dict[str, Any]:
    """HDF5 stores rows first, but MATLAB's h5write and Julia put columns there. The shapes may show that."""
    shapes = {letter: np.shape(value) for letter, value in found.items() if np.ndim(value) == 2}
    if not shapes.keys() >= set("ABC"):
        return found
    n, B, C = shapes["A"][0], shapes["B"], shapes["C"]
    as_stored, flipped = B[0] == C[1] == n, B[1] == C[0] == n
    if as_stored and flipped and n > 1:
        warnings.warn(
            f"{path} was read rows first, as h5py writes. If MATLAB's h5write or Julia wrote it, its "
            "matrices are transposed: save them as .mat instead.",
            stacklevel=2,
        )
    return (
        {letter: np.transpose(value) for letter, value in found.items()}
        if flipped and not as_stored
        else found
    )


def _timing(where: str, beside: Mapping[str, Any], table: PlantTable, in_struct: bool) -> dict[str, Any]:
    """The keys that follow from `Ts` and `InputDelay`, as MATLAB's state-space models have them."""
    keys: dict[str, Any] = {}
    continuous, stated = table.continuous, "continuous" in table.model_fields_set
    word = next((word for word in ("Ts", "ts", "dt") if np.size(beside.get(word, ())) == 1), None)
    if word and isinstance(beside[word], np.ndarray):
        Ts = float(matrices.numbers(where + word, beside[word]).item())
        if Ts == 0 and not stated:
            keys["continuous"] = continuous = True
        fault = None
        if (Ts == 0) != continuous and (in_struct or not continuous):
            kind = "continuous" if Ts == 0 else "discrete"
            fault = f"{where}{word} = {Ts:g} makes the plant {kind}, against plant.continuous. Remove one."
        elif Ts > 0 and not continuous and abs(Ts - table.dt) > 1e-6 * Ts:
            fault = (
                f"{where}{word} = {Ts:g} s, but plant.dt = {table.dt:g} s. Discrete matrices hold at their "
                "own rate only: correct dt."
            )
        if fault and in_struct:
            raise LoopmarkError(fault)
        if fault:  # a saved workspace can hold a Ts that belongs to something else
            warnings.warn(fault, stacklevel=2)
    if in_struct:
        _refuse_unsupported(where, beside, table)
    if "InputDelay" in beside and table.input_delay is None:
        delays = matrices.numbers(where + "InputDelay", beside["InputDelay"]).ravel().tolist()
        if any(delays):
            given = [f"{delay!r} s" if continuous else delay for delay in delays]
            keys["input_delay"] = given if len(given) > 1 else given[0]
    return keys


def _refuse_unsupported(where: str, beside: Mapping[str, Any], table: PlantTable) -> None:
    for word in _OTHER_DELAYS if table.input_delay is None else ():
        if isinstance(beside.get(word), np.ndarray) and beside[word].any():
            raise LoopmarkError(
                f"{where}{word} is not 0, and loopmark has delays on inputs only. Give the whole delay as "
                "plant.input_delay, or save the plant after absorbDelay."
            )
    E = beside.get("E", beside.get("e"))
    if (
        "InputDelay" in beside
        and isinstance(E, np.ndarray)
        and E.size
        and not np.array_equal(E, np.eye(len(E)))
    ):
        raise LoopmarkError(f"{where}E makes it a descriptor system. Save it after ss(sys, 'explicit').")
    if isinstance(unit := beside.get("TimeUnit"), str) and unit not in ("", "seconds"):
        raise LoopmarkError(f"{where}TimeUnit is {unit}. Save the plant after chgTimeUnit(sys, 'seconds').")
