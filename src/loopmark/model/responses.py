"""The [[plant.response]] tables: how each output answers each input, in an engineer's terms."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest
from loopmark.model import matrices
from loopmark.model.durations import in_samples
from loopmark.model.model import MAX_STATES
from loopmark.model.pairs import Pair, sampled_pair
from loopmark.model.realisation import companion
from loopmark.model.sampling import System
from loopmark.model.schema import ModelFile, ResponseTable

_MOST_POLES = 20  # of one pair: beyond that, a polynomial's coefficients hardly fix its roots
_WIDEST = 1e12  # the ratio of a time constant to the sample time, either way


def refuse_state_keys(file: ModelFile) -> None:
    """Responses leave the choice of states to us, so nothing else in the model may refer to them."""
    for name in ("A", "B", "C", "D", "file"):
        if getattr(file.plant, name) is not None:
            raise LoopmarkError(
                f"plant.{name} and [[plant.response]] both describe the plant. Keep the matrices or the "
                "responses."
            )
    if "continuous" in file.plant.model_fields_set:
        raise LoopmarkError(
            "plant.continuous is for matrices, so remove it. A [[plant.response]] is in continuous time "
            "unless it has discrete = true."
        )
    keys = [
        ("noise.cross", file.noise.cross, "Remove it"),
        ("controller.K", file.controller.K, "Use controller.Q and R, or external = true with your own"),
        ("observer.L", file.observer.L, "Remove it to use the Kalman gain"),
    ]
    keys += [
        (
            f"disturbance[{number}].enters",
            each.enters,
            "Name the input that it adds to, or use enters_outputs",
        )
        for number, each in enumerate(file.disturbance, start=1)
    ]
    for key, value, cure in keys:
        if value is not None:
            raise LoopmarkError(
                f"{key} refers to states, which a plant given by [[plant.response]] does not define. {cure}."
            )


def signal_names(tables: Sequence[ResponseTable], side: str, listed: list[str] | None) -> list[str] | None:
    """Of the inputs or the outputs: those that [plant] lists, or else those that the responses name."""
    if not tables or listed == []:
        raise LoopmarkError(f"plant.{f'{side}s' if tables else 'response'} is empty. Fill it, or remove it.")
    named = [getattr(table, side) for table in tables]
    if listed or set(named) == {None}:
        return listed
    for number, name in enumerate(named, start=1):
        if name is None or not name.strip():
            raise LoopmarkError(
                f"plant.response[{number}].{side} is {'missing' if name is None else 'empty'}. Name the "
                f"{side} in every response, or in none if there is only one."
            )
    return list(dict.fromkeys(named))


def read_pairs(
    tables: Sequence[ResponseTable],
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float,
    delays: Sequence[float],
) -> list[Pair]:
    """`delays` are those of the inputs, in samples."""
    pairs, seen = [], dict[tuple[int, int], str]()
    for number, table in enumerate(tables, start=1):
        key = f"plant.response[{number}]"
        i, j = _place(key, "output", table.output, outputs), _place(key, "input", table.input, inputs)
        if (first := seen.setdefault((i, j), key)) != key:
            raise LoopmarkError(
                f"{first} and {key} both go from {inputs[j]} to {outputs[i]}. Check their input and output, "
                "or add the two into one transfer function."
            )
        fraction = table.numerator is not None or table.denominator is not None
        system = _transfer_function(key, table) if fraction else _lags(key, table, dt)
        delay = _delay(key, table, dt, delays[j])
        try:
            pairs.append(sampled_pair(i, j, system, dt, not table.discrete, delay))
        except LoopmarkError:
            raise LoopmarkError(
                f"{key} overflows within one sample of {dt:g} s. Check its denominator, or use a shorter "
                "plant.dt."
            ) from None
    return pairs


def _place(key: str, side: str, name: str | None, names: Sequence[str]) -> int:
    if name is None and len(names) > 1:
        raise LoopmarkError(f"{key}.{side} is missing. Name one of {', '.join(names)}.")
    if name is not None and name not in names:
        raise LoopmarkError(f"{key}.{side}: {name!r} is not in plant.{side}s. {suggest(name, names)}")
    return 0 if name is None else names.index(name)


def _seconds(key: str, value: Any, dt: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf:
        return float(value)
    # Elsewhere in the file, digits without a unit count samples. So here they would be ambiguous.
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(-?)(.*[^\d\s._])\s*", value)):
        with suppress(LoopmarkError):
            return (-dt if match[1] else dt) * in_samples(key, match[2], dt, "")
    raise LoopmarkError(
        f'{key} = {value!r} is not a time. Give seconds as a number, or a duration such as "2 min".'
    )


def _delay(key: str, table: ResponseTable, dt: float, input_delay: float) -> float:
    """In samples."""
    own = _seconds(f"{key}.dead_time", table.dead_time, dt)
    if own < 0:
        raise LoopmarkError(f"{key}.dead_time = {table.dead_time!r} is negative. It must be 0 or more.")
    samples = own / dt + input_delay
    what = f"{key}.dead_time{', with plant.input_delay,' if input_delay else ''} is {samples:.6g} samples"
    if samples > MAX_STATES:
        raise LoopmarkError(
            f"{what}. Each takes a state, and the limit is {MAX_STATES}. Use a longer plant.dt."
        )
    if abs(samples - round(samples)) < 1e-6:
        return round(samples)
    if table.discrete:
        raise LoopmarkError(f"{what}. With discrete = true it must be a whole number of them, so round it.")
    return samples


def _lags(key: str, table: ResponseTable, dt: float) -> System:
    """gain / ((τ₁ s + 1) (τ₂ s + 1) …), and 1 / s if it integrates, as a chain with one state for each."""
    if table.gain is None:
        raise LoopmarkError(
            f"{key}.gain is missing. Give gain and time_constants, or numerator and denominator."
        )
    if table.discrete:
        raise LoopmarkError(f"{key}.discrete goes with numerator and denominator. Remove it.")
    given = table.time_constants.tolist() if hasattr(table.time_constants, "tolist") else table.time_constants
    values = given if isinstance(given, list | tuple) else [] if given is None else [given]
    lags = [_seconds(f"{key}.time_constants", value, dt) for value in values]
    for value, lag in zip(values, lags, strict=True):
        if lag <= 0:
            cure = (
                "For an unstable pole, give numerator and denominator" if lag else "Leave it out for no lag"
            )
            raise LoopmarkError(f"{key}.time_constants has {value!r}, but each must be positive. {cure}.")
        if not 1 / _WIDEST <= lag / dt <= _WIDEST:
            cure = "Write integrating = true in its place" if lag > dt else "Leave it out"
            raise LoopmarkError(
                f"{key}.time_constants has {value!r}, which is {lag / dt:.3g} samples. {cure}."
            )
    _check_order(key, len(lags))
    rates = 1 / np.array(lags + [dt] * table.integrating)
    if not len(rates) or not table.gain:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[table.gain]])
    A = np.diag(rates[1:], k=-1) - np.diag(rates * (np.arange(len(rates)) < len(lags)))
    ends, gain = np.eye(len(rates)), table.gain * (dt if table.integrating else 1.0)
    return A, rates[0] * ends[:, :1], gain * ends[-1:], np.zeros((1, 1))


def _transfer_function(key: str, table: ResponseTable) -> System:
    for name in ("gain", "time_constants", "integrating"):
        if getattr(table, name) is not None and getattr(table, name) is not False:
            raise LoopmarkError(
                f"{key} has both {name} and a transfer function. Keep gain and time_constants, or numerator "
                "and denominator."
            )
    top, bottom = (
        _polynomial(f"{key}.{name}", getattr(table, name)) for name in ("numerator", "denominator")
    )
    if not len(bottom):
        raise LoopmarkError(f"{key}.denominator is 0. Give its coefficients, with the highest power first.")
    if len(top) > len(bottom):
        cure = (
            "Pad the denominator with zeros if it is in powers of 1/z"
            if table.discrete
            else "Add a fast pole"
        )
        raise LoopmarkError(
            f"{key} is improper: its numerator has degree {len(top) - 1} and its denominator "
            f"{len(bottom) - 1}, so no plant can follow it. {cure}."
        )
    _check_order(key, len(bottom) - 1)
    if np.abs(np.append(top, bottom)).max() / 1e100 > abs(bottom[0]):
        raise LoopmarkError(
            f"{key}.denominator begins with {bottom[0]:g}, which is as good as 0. Remove that."
        )
    A, B, C, D = companion(top, bottom)
    return A, B[:, None], C[None], np.reshape(D, (1, 1))


def _polynomial(key: str, value: Any) -> Array:
    cure = "Give a list of coefficients with the highest power first, such as [30, 1] for 30 s + 1."
    if value is None:
        raise LoopmarkError(f"{key} is missing. {cure}")
    coefficients = np.atleast_1d(matrices.numbers(key, value))
    if coefficients.ndim > 1 or not coefficients.size:
        raise LoopmarkError(f"{key} is {'nested' if coefficients.size else 'empty'}. {cure}")
    return np.trim_zeros(coefficients, "f")


def _check_order(key: str, poles: int) -> None:
    if poles > _MOST_POLES:
        raise LoopmarkError(
            f"{key} has {poles} poles; the limit is {_MOST_POLES}. Put the fastest lags into dead_time, or "
            "give the plant as matrices."
        )
