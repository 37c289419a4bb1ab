""".npy, .npz and .mat files, read without unpickling."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from convseq.adapters.arrays import from_matrix, from_trains
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, listing

_DAMAGE = (ValueError, EOFError, TypeError, IndexError, KeyError, zipfile.BadZipFile, zlib.error)


def load_numpy(path: Path) -> Any:
    """The array in a .npy file, or a dict of those in a .npz file."""
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return dict(loaded)
    except _DAMAGE as error:
        if "pickle" in str(error).lower():
            raise ConvSeqError(
                f"{path} holds pickled objects or is not a NumPy file. convseq never unpickles, "
                "as that can run code. Save plain numeric arrays."
            ) from error
        raise ConvSeqError(
            f"{path} is damaged or incomplete ({error}). Save or copy it again."
        ) from error


def from_array_file(
    path: Path,
    variable: str | None = None,
    bin_size: float | None = None,
    sampling_frequency: float | None = None,
    start_time: float = 0.0,
    threshold: float | None = None,
    time_unit: str | None = None,
) -> Spikes:
    content = _load_matlab(path) if path.suffix.lower() == ".mat" else load_numpy(path)
    if isinstance(content, dict) and {"format", "shape", "data"} <= set(content):
        content = scipy.sparse.load_npz(path)
    array = _choose(content, variable, path) if isinstance(content, dict) else content
    if array.dtype == object:  # a MATLAB cell array of spike times
        return from_trains(list(array.ravel()), time_unit, sampling_frequency)
    if array.ndim != 2:
        raise ConvSeqError(
            f"{path} holds an array of shape {array.shape}. Give an N x T matrix, or a table of "
            "unit and time as CSV."
        )
    if time_unit is not None:
        raise ConvSeqError("time_unit does not apply to a matrix. Give bin_size in seconds.")
    return from_matrix(array, bin_size, sampling_frequency, start_time, threshold)


def _choose(arrays: dict[str, Any], variable: str | None, path: Path) -> Any:
    if variable in arrays:
        return arrays[variable]
    likely = [
        a
        for a in arrays.values()
        if a.dtype == object or (a.ndim == 2 and min(a.shape) > 1 and a.dtype.kind in "biuf")
    ]
    if variable is None and len(likely) == 1:
        return likely[0]
    held = listing((f"{name} {array.shape}" for name, array in arrays.items()), 20) or "no array"
    raise ConvSeqError(f"{path} holds {held}. Name the N x T matrix with variable (--variable).")


def _load_matlab(path: Path) -> dict[str, Any]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # version 7.3, which stores arrays transposed
        with h5py.File(path, "r") as file:
            arrays = {}
            for name, item in file.items():
                if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf":
                    arrays[name] = item[()].T
                elif "MATLAB_sparse" in item.attrs and "data" in item:
                    parts = [item[part][()] for part in ("data", "ir", "jc")]
                    shape = (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
                    arrays[name] = scipy.sparse.csc_array(tuple(parts), shape)
            return arrays
    try:
        return {
            name: value
            for name, value in scipy.io.loadmat(path).items()
            if not name.startswith("__")
        }
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise ConvSeqError(
            f"{path} is damaged or is not a MATLAB file ({error}). Save it again."
        ) from error
