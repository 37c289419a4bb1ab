"""MATLAB files of every version as a flat dict of arrays, with names such as "spikes.times".

A cell array of numbers becomes an object array, one of text a text array, and a field of a struct
array whichever of those fits. What holds no data, such as a class instance, is left out.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from convseq.adapters.files.numpy_files import DAMAGE
from convseq.errors import ConvSeqError

_DEEPEST = 6  # levels of structs and cells; references in a damaged file can go round


def load_matlab(path: Path) -> dict[str, Any]:
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return _flat({n: _from_hdf5(item, 0) for n, item in file.items() if n[0] != "#"})
        loaded = scipy.io.loadmat(path)
        return _flat({n: _from_scipy(value, 0) for n, value in loaded.items() if n[0] != "_"})
    except (*DAMAGE, OSError, RuntimeError, scipy.io.matlab.MatReadError) as error:
        raise ConvSeqError(
            f"{path} is damaged or is not a MATLAB file ({error}). Save it again."
        ) from error


def _flat(struct: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{inner}": own for inner, own in _flat(value).items()}
        elif value is not None:
            flat[name] = value
    return flat


def _cells(items: list[Any], shape: tuple[int, ...]) -> Any:
    """One value for a cell array's contents."""
    if items and all(isinstance(item, dict) for item in items):
        return {key: _field([item.get(key) for item in items], shape) for key in items[0]}
    if not items or not all(isinstance(item, np.ndarray) for item in items):
        return None
    if any(item.dtype.kind == "U" for item in items):
        return np.array(["".join(map(str, item.ravel())) for item in items]).reshape(shape)
    if any(item.dtype == object for item in items):  # a cell of trials within each unit's cell
        alike = len({(item.size, item.dtype) for item in items}) == 1
        return np.stack([item.ravel() for item in items]) if alike else None
    cells = np.empty(len(items), object)
    for place, item in enumerate(items):
        cells[place] = item
    return cells.reshape(shape)


def _field(items: list[Any], shape: tuple[int, ...]) -> Any:
    """One field of a struct array. A single number for each element makes a plain vector."""
    if len(items) == 1:
        return items[0]
    cells = _cells(items, shape)
    if getattr(cells, "dtype", None) == "O" and all(np.size(c) == 1 for c in cells.ravel()):
        return np.array([np.ravel(cell)[0] for cell in cells.ravel()]).reshape(cells.shape)
    return cells


def _from_scipy(value: Any, depth: int) -> Any:
    if scipy.sparse.issparse(value):
        return value
    if type(value) is not np.ndarray or depth > _DEEPEST:
        return None
    if value.dtype.names:
        fields = (
            (key, [_from_scipy(own, depth + 1) for own in value[key].ravel()])
            for key in value.dtype.names
        )
        return {key: _field(items, value.shape) for key, items in fields}
    if value.dtype == object:
        return _cells([_from_scipy(own, depth + 1) for own in value.ravel()], value.shape)
    return value


def _from_hdf5(item: Any, depth: int) -> Any:
    """Version 7.3 stores arrays transposed, and cells as references."""
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
        return None
    if isinstance(item, h5py.Group):
        if "MATLAB_sparse" not in item.attrs:
            return {name: _from_hdf5(own, depth + 1) for name, own in item.items()}
        parts = [
            item[part][()] if part in item else np.empty(0, int) for part in ("data", "ir", "jc")
        ]
        return scipy.sparse.csc_array(
            tuple(parts), (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
        )
    if item.attrs.get("MATLAB_empty"):  # its data is its shape
        return np.empty(0, "U1" if kind == "char" else float)
    values = np.asarray(item[()]).T
    if h5py.check_ref_dtype(item.dtype):
        items = [_from_hdf5(item.file[reference], depth + 1) for reference in values.ravel()]
        return (_cells if kind == "cell" else _field)(items, values.shape)
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return values if values.dtype.kind in "biuf" else None
