"""A user's values for named signals. Labels and masks say something, so they are never dropped."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from loopmark.arrays import Array
from loopmark.errors import LoopmarkError, suggest


def unmasked(values: Any) -> Any:
    """An array in which what was masked is missing: NaN, NaT or `None`."""
    if not np.ma.isMaskedArray(values):
        return np.asarray(values)
    mask, kind = np.ma.getmaskarray(values), values.dtype.kind
    nothing: Any = np.nan if kind in "biuf" else values.dtype.type("NaT") if kind in "mM" else None
    return np.where(mask, nothing, values.data)


def labels_of(given: Any) -> list[Any] | None:
    """Of a Series, a frame's columns, a named tuple or a record."""
    if hasattr(given, "dims") and hasattr(given, "indexes"):  # xarray
        return list(given.indexes[given.dims[-1]]) if given.dims and given.dims[-1] in given.indexes else None
    if hasattr(given, "columns"):
        return list(given.columns)
    if hasattr(given, "iloc"):
        return list(given.index)
    names = getattr(given, "_fields", None) or getattr(getattr(given, "dtype", None), "names", None)
    return list(names) if names else None


def by_name(what: str, given: Any, names: Sequence[str]) -> Any:
    """`given` in the order of `names` if it has labels, and otherwise as it is. An absent name is `None`."""
    if isinstance(given, Mapping):
        for label in given:
            if label not in names:
                raise LoopmarkError(_unknown(what, label, names))
        return [given.get(name) for name in names]
    labels = labels_of(given)
    if labels is None or labels == list(range(len(labels))):
        return given
    strangers = [label for label in labels if label not in names]
    if any(labels.count(name) > 1 for name in names):
        raise LoopmarkError(f"{what} has two values with one name. Give one for each of: {', '.join(names)}.")
    if strangers and not set(names) <= set(labels):
        if any(label in names and names.index(label) != place for place, label in enumerate(labels)):
            raise LoopmarkError(_unknown(what, strangers[0], names))
        if len(names) > 1:
            warnings.warn(
                f"The labels of {what} are not the model's, so it was read by position, as "
                f"{', '.join(names)}. Rename them, or give a plain array.",
                stacklevel=5,
            )
        return given.tolist() if getattr(getattr(given, "dtype", None), "names", None) else given
    if hasattr(given, "_fields"):
        return [getattr(given, name, None) for name in names]
    if hasattr(given, "dims"):
        given = given.to_pandas()
    parts = [unmasked(given[name]) if name in labels else np.nan for name in names]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _unknown(what: str, label: Any, names: Sequence[str]) -> str:
    return f"{what} has a value for {label!r}, which the model lacks. {suggest(str(label), names)}"


def like(given: Any, values: Array, names: Sequence[str]) -> Any:
    """`values` in the form of `given`: a number, a dict, a named tuple or a Series, or else the array."""
    if isinstance(given, Real):
        return float(values[0])
    found = dict(zip(names, values.tolist(), strict=True))
    if isinstance(given, Mapping):
        return found
    if not set(names) <= set(labels_of(given) or ()):
        return values
    if hasattr(given, "_replace"):
        return given._replace(**found)
    if hasattr(given, "iloc") and given.ndim == 1:
        return type(given)({**given, **found})
    return values


def sample_values(what: str, given: Any, names: Sequence[str]) -> Array:
    """One number for each name, NaN where it is missing."""
    if type(given) is np.ndarray and given.dtype.kind == "f" and given.shape == (len(names),):
        return given
    ordered = given if type(given) in (list, float) else by_name(what, given, names)
    try:
        array = unmasked(ordered).ravel()
        if array.dtype.kind in "cmM":
            raise TypeError
        if array.dtype.kind == "O":  # pandas has a missing value of its own
            array = np.array([None if type(value).__name__ == "NAType" else value for value in array])
        values = array.astype(float)
    except (TypeError, ValueError):
        raise LoopmarkError(f"{what} must be numbers, one for each of: {', '.join(names)}.") from None
    if given is None or len(values) != len(names):
        raise LoopmarkError(
            f"{what} must have {len(names)} values, one for each of: {', '.join(names) or 'none'}."
        )
    return values
