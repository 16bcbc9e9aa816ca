"""Named arrays out of MATLAB and NumPy files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from loopmark.errors import LoopmarkError
from loopmark.files import open_input


def read_archive(path: Path, what: str) -> dict[str, Any]:
    """The arrays of a .mat (v4 to v7.3), .npz or .npy file. Struct fields are named `struct.field`."""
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
                return dict(_hdf5_arrays(root, ""))
        from scipy.io import loadmat

        return dict(_matlab_arrays(loadmat(path), ""))
    except Exception as error:  # each reader has its own exceptions for a damaged file
        raise LoopmarkError(
            f"{path} is not a readable .mat or .npz file ({error}). Save it again, with plain numeric arrays."
        ) from error


def _matlab_arrays(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            fields = {field: value.flat[0][field] for field in value.dtype.names}
            arrays = {field: item for field, item in fields.items() if hasattr(item, "dtype")}
            yield from _matlab_arrays(arrays, f"{prefix}{name}.")
        else:
            yield prefix + name, value.toarray() if hasattr(value, "toarray") else value


def _hdf5_arrays(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        # Links can point into other files, which the user did not name.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if "MATLAB_sparse" in item.attrs:
            from scipy.sparse import csc_array

            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            parts = (item["data"][()], item["ir"][()], item["jc"][()]) if "data" in item else shape
            yield prefix + name, csc_array(parts, shape=shape).toarray()
        elif isinstance(item, h5py.Group):
            yield from _hdf5_arrays(item, f"{prefix}{name}.")
        elif item.attrs.get("MATLAB_class") not in (b"char", "char") and "MATLAB_empty" not in item.attrs:
            yield prefix + name, np.asarray(item[()]).T  # MATLAB stores columns first
