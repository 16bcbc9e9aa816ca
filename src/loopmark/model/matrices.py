"""Users' numbers as arrays of the right shape, with errors that name the key."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopmark.arrays import Array, symmetric
from loopmark.errors import LoopmarkError
from loopmark.model.labels import by_name, unmasked


def numbers(key: str, value: Any, *, infinite: bool = False) -> Array:
    """Real numbers in any rectangular shape."""
    try:
        array = unmasked(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise LoopmarkError(f"{key} has rows of different lengths. Make them all equal.") from None
    if array.dtype.kind not in "iuf":
        raise LoopmarkError(f"{key} must hold real numbers only, without quotes.")
    array = array.astype(np.float64)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        position = ", ".join(str(i + 1) for i in np.argwhere(np.atleast_1d(bad))[0])
        raise LoopmarkError(f"{key} is not finite at entry ({position}). Put a number there.")
    return array


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | float | np.integer) or not least <= value < 2**62 or value != int(value):
        raise LoopmarkError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _shape(array: Array) -> str:
    if array.ndim < 2:
        return f"a list of {array.size}" if array.ndim else "one number"
    return "×".join(map(str, array.shape))


def matrix(key: str, value: Any, rows: int | None, columns: int | None, why: str) -> Array:
    """A matrix; `None` leaves a dimension free. A flat list is taken as the one row or column that fits."""
    given = numbers(key, value)
    array = given
    if given.ndim < 2:
        upright = rows == given.size and columns in (None, 1)
        array = given.reshape((-1, 1) if upright else (1, -1))
    if (
        array.ndim != 2
        or not array.size
        or rows not in (None, len(array))
        or columns not in (None, array.shape[1])
    ):
        if rows is None or columns is None:
            wanted = f"have {rows} rows" if columns is None else f"have {columns} columns"
        else:
            wanted = f"be {rows}×{columns}"
        flipped = given.ndim == 2 and rows in (None, given.shape[1]) and columns in (None, len(given))
        hint = " Is it transposed?" if flipped else ""
        raise LoopmarkError(
            f"{key} has the wrong shape: it is {_shape(given)} but must {wanted} ({why}).{hint}"
        )
    return array


def square(key: str, value: Any) -> Array:
    array = np.atleast_2d(numbers(key, value))
    if array.ndim != 2 or len(array) != array.shape[1]:
        raise LoopmarkError(f"{key} has the wrong shape: it is {_shape(array)} but must be square.")
    return array


def vector(key: str, value: Any, size: int, each: str, *, infinite: bool = False) -> Array:
    """One number for all, or one for each."""
    array = numbers(key, value, infinite=infinite)
    if array.ndim == 0:
        return np.full(size, float(array))
    if array.size != size or size not in array.shape:
        raise LoopmarkError(
            f"{key} is {_shape(array)} but must be one number or {size}, one for each {each}."
        )
    return array.ravel()


def for_signals(key: str, value: Any, names: Sequence[str], each: str, *, infinite: bool = False) -> Array:
    """The same for signals, whose values may come with their names."""
    return vector(key, by_name(key, value, names), len(names), each, infinite=infinite)


def for_some(key: str, value: Any, names: Sequence[str], each: str, default: float) -> Array:
    """The same, where a table by name may leave signals out."""
    if not isinstance(value, Mapping):
        return (
            np.full(len(names), default)
            if value is None
            else for_signals(key, value, names, each, infinite=True)
        )
    given = by_name(key, value, names)
    return np.array([default if x is None else vector(key, x, 1, each, infinite=True)[0] for x in given])


def ordered(key: str, value: Any, names: Sequence[str]) -> Any:
    """A labelled diagonal or covariance, such as a frame's `var()` or `cov()`, in the order of `names`."""
    if hasattr(value, "columns") and set(names) <= set(getattr(value, "index", ())):
        value = value.loc[list(names)]
    return by_name(key, value, names)


def covariance(key: str, value: Any, size: int, each: str) -> Array:
    """A positive semidefinite matrix from a scalar (times I), a diagonal or a matrix."""
    array = numbers(key, value)
    if array.ndim < 2:
        array = np.diag(vector(key, array, size, each))
    return semidefinite(key, matrix(key, array, size, size, f"a row and a column for each {each}"))


def signal_covariance(key: str, value: Any, names: Sequence[str], each: str) -> Array:
    """The same for signals, whose values may come with their names."""
    return covariance(key, ordered(key, value, names), len(names), each)


def semidefinite(key: str, array: Array) -> Array:
    """Check symmetry and sign on the correlation matrix, so that units do not matter; mend round-off."""
    diagonal = np.diag(array)
    tiny = 1e-14 * np.abs(diagonal).max() or 1e-300
    spread = np.sqrt(np.where(diagonal > 0, diagonal, 1e6 * tiny))
    scale = np.outer(spread, spread)
    if np.abs((array - array.T) / scale).max() > 1e-6:
        i, j = np.unravel_index(np.abs((array - array.T) / scale).argmax(), array.shape)
        raise LoopmarkError(
            f"{key} is not symmetric: entries ({i + 1}, {j + 1}) and ({j + 1}, {i + 1}) differ."
        )
    array = symmetric(array)
    values, vectors = np.linalg.eigh(array / scale)
    if values[0] < -1e-6 * len(array) and np.linalg.eigvalsh(array)[0] < -tiny:
        raise LoopmarkError(
            f"{key} is not positive semidefinite: it has the eigenvalue {np.linalg.eigvalsh(array)[0]:.3g}. "
            "Variances cannot be negative, and no correlation can exceed 1."
        )
    if values[0] < -1e-13:
        return symmetric((vectors * np.maximum(values, 0)) @ vectors.T * scale)
    return array
