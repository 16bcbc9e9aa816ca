"""The variables of MATLAB, NumPy and HDF5 files, as plain Python.

A struct or group is a dict, a struct array or cell array a list, and text a string.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.files import open_input

_DEEPEST, _MOST = 32, 1_000_000  # levels and items: an HDF5 file can link to itself


@dataclass(frozen=True)
class Opaque:
    """A variable that only its own program can read."""

    what: str


def is_plain_hdf5(path: Path) -> bool:
    """MATLAB puts a header of its own in front."""
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"


def read_archive(path: Path, what: str) -> dict[str, Any]:
    """Of a .mat (v4 to v7.3), .npz, .npy or HDF5 file."""
    with open_input(path, what) as file:
        head = file.read(520)
    try:
        if head.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        if head.startswith(b"\x93NUMPY"):
            return {"data": np.load(path, allow_pickle=False)}
        if b"\x89HDF" in (head[:4], head[512:516]):
            import h5py

            with h5py.File(path, "r") as root:
                return _Hdf5(root, not is_plain_hdf5(path)).read(root, 0)
        from scipy.io import loadmat

        return {name: _plain(value) for name, value in loadmat(path).items() if not name.startswith("__")}
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise LoopmarkError(
            f"{path} is not a readable .mat or .npz file ({error}). Save it again, with plain numeric arrays."
        ) from error


def leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Everything but the structs, by names such as `run.plant.A` and `plants(2).A`."""
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{name}.")
        elif isinstance(value, list) and not all(isinstance(item, str) for item in value):
            yield from leaves({f"{name}({i})": item for i, item in enumerate(value, start=1)}, prefix)
        else:
            yield prefix + name, value


def _plain(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value.toarray()
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction") or not isinstance(value, np.ndarray):
        return Opaque("a MATLAB object")
    items: list[Any]
    if value.dtype.names:
        items = [{name: _plain(item[name]) for name in value.dtype.names} for item in value.ravel("F")]
    elif value.dtype.kind == "U":
        items = [text.strip() for text in value.ravel().tolist()] or [""]
    elif value.dtype.kind == "O":
        return [_plain(item) for item in value.ravel("F")]
    else:
        return value
    return items[0] if len(items) == 1 else items


class _Hdf5:
    def __init__(self, root: Any, matlab: bool) -> None:
        self._root, self._matlab, self._items = root, matlab, 0

    def read(self, item: Any, depth: int) -> Any:
        import h5py

        self._items += 1
        if depth > _DEEPEST or self._items > _MOST:
            raise ValueError("its groups never end")
        if "MATLAB_object_decode" in item.attrs:
            return Opaque("a MATLAB object")
        if "MATLAB_sparse" in item.attrs:
            from scipy.sparse import csc_array

            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            parts = (item["data"][()], item["ir"][()], item["jc"][()]) if "data" in item else shape
            return csc_array(parts, shape=shape).toarray()
        if isinstance(item, h5py.Group):
            return self._group(item, depth)
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return Opaque("kept in another file")
        kind = item.attrs.get("MATLAB_class")
        if "MATLAB_empty" in item.attrs:
            return "" if kind in (b"char", "char") else np.zeros(0)
        if h5py.check_ref_dtype(item.dtype):
            return [self.read(self._root[link], depth + 1) for link in np.ravel(item[()])]
        if h5py.check_string_dtype(item.dtype):
            return np.asarray(item.asstr(errors="replace")[()]).tolist()
        values = np.asarray(item[()])
        values = values.T if self._matlab or kind is not None else values  # MATLAB stores columns first
        if kind in (b"char", "char"):
            lines = ["".join(map(chr, row)).strip() for row in np.atleast_2d(values).tolist()]
            return lines[0] if len(lines) == 1 else lines
        return values

    def _group(self, group: Any, depth: int) -> Any:
        import h5py

        # Links can point into other files, which the user did not name.
        fields = {
            name: self.read(group[name], depth + 1)
            if isinstance(group.get(name, getlink=True), h5py.HardLink)
            else Opaque("a link")
            for name in group
            if not name.startswith("#")
        }
        # The fields of a struct array are lists with no class of their own.
        spread = [
            isinstance(value, list) and "MATLAB_class" not in group[name].attrs
            for name, value in fields.items()
        ]
        if spread and all(spread) and "MATLAB_class" in group.attrs:
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
