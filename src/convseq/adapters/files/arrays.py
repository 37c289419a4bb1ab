""".npy, .npz and .mat files, read without unpickling."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from convseq.adapters.files.matlab import load_matlab
from convseq.adapters.shapes.matrices import from_matrix
from convseq.adapters.shapes.segments import from_trials
from convseq.adapters.shapes.trains import check_layout, group_by_unit, ticks_per_second
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_DAMAGE = (
    ValueError,
    EOFError,
    TypeError,
    IndexError,
    KeyError,
    zipfile.BadZipFile,
    zlib.error,
    MemoryError,
)
_TIMES = re.compile(r"(spike|spk)?(times?|timestamps?)|t|ts|st|spikes|spiketrains?")
_UNITS = re.compile(r"(spike)?(clusters?|clu|units?|neurons?|senders)(ids?)?|ids")
_ID_FIELDS = ("UID", "unit_id", "unit_ids", "id", "ids", "cluID", "label", "name")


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
    layout: str | None = None,
) -> Spikes:
    path = cell_explorer_file(path) or path
    content = load_matlab(path) if path.suffix.lower() == ".mat" else load_numpy(path)
    if isinstance(content, dict) and {"format", "shape", "data"} <= set(content):
        content = scipy.sparse.load_npz(path)
    arrays = content if isinstance(content, dict) else {"": content}
    if variable is None and (pair := _labelled_times(arrays)):
        ids, trains = group_by_unit(*pair)
        return make_spikes(trains, ids, per_second=ticks_per_second(time_unit, sampling_frequency))
    name = _choose(arrays, variable, path) if isinstance(content, dict) else ""
    if (array := arrays[name]).dtype == object:
        check_layout(layout)
        return _from_cells(arrays, name, layout, ticks_per_second(time_unit, sampling_frequency))
    if array.ndim != 2:
        raise ConvSeqError(
            f"{path} holds an array of shape {array.shape}. Give an N x T matrix, or a table of "
            "unit and time as CSV."
        )
    return from_matrix(
        array, bin_size, sampling_frequency, start_time, threshold, time_unit, layout
    )


def cell_explorer_file(folder: Path) -> Path | None:
    files = sorted(folder.glob("*.spikes.cellinfo.mat")) if folder.is_dir() else []
    if len(files) > 1:
        raise ConvSeqError(
            f"{folder} holds {listing(f.name for f in files)}. Give one of these files."
        )
    return files[0] if files else None


def _field(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rsplit(".", 1)[-1].lower())


def _labelled_times(arrays: dict[str, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """Two vectors with an entry for each spike, if there is no cell array of times."""
    vectors = {
        _field(name): array.ravel()
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "iuf" and array.size in array.shape
    }
    times, units = (
        [own for name, own in vectors.items() if p.fullmatch(name)] for p in (_TIMES, _UNITS)
    )
    if len(times) == len(units) == 1 and len(times[0]) == len(units[0]) > len(np.unique(units[0])):
        return units[0], times[0]
    return None


def _choose(arrays: dict[str, Any], variable: str | None, path: Path) -> str:
    """The one array of spikes. `variable` may also name the struct that holds it."""
    if variable in arrays:
        return str(variable)
    within = {n: a for n, a in arrays.items() if variable is None or n.startswith(f"{variable}.")}
    cells = [name for name, array in within.items() if array.dtype == object]
    matrices = [
        n for n, a in within.items() if a.ndim == 2 and min(a.shape) > 1 and a.dtype.kind in "biuf"
    ]
    timed = [name for name in cells if _TIMES.fullmatch(_field(name))]
    # CellExplorer keeps sample numbers in ts, beside the seconds in times.
    for likely in ([name for name in timed if _field(name) != "ts"], timed, cells + matrices):
        if len(likely) == 1:
            return likely[0]
    held = listing((f"{name} {array.shape}" for name, array in arrays.items()), 20) or "no array"
    raise ConvSeqError(
        f"{path} holds {held}. Name the cell array of spike times, or the N x T matrix, with "
        "variable (--variable)."
    )


def _from_cells(arrays: dict[str, Any], name: str, layout: str | None, per_second: float) -> Spikes:
    """A cell for each unit, or for each unit and trial. Fields beside it describe the units."""
    cells, struct = arrays[name], name.rpartition(".")[0]
    if cells.ndim > 2:
        raise ConvSeqError(
            f"The cell array {name} has shape {cells.shape}. Give units, or units by trials."
        )
    by_trial = cells.ndim == 2 and min(cells.shape) > 1
    cells = (cells.T if layout == "columns" else cells) if by_trial else cells.reshape(-1, 1)
    fields = {
        other.rpartition(".")[2]: array.ravel()
        for other, array in arrays.items()
        if other.rpartition(".")[0] == struct and isinstance(array, np.ndarray)
        and array.dtype != object and array.size == len(cells) == max(array.shape, default=0)
    }  # fmt: skip
    ids = next(
        (own for key in _ID_FIELDS if len(set(own := fields.get(key, ()))) == len(cells)), None
    )
    details: dict[str, Any] = {
        "metadata": pd.DataFrame(fields, index=range(len(cells))),
        "per_second": per_second,
    }
    if not by_trial:
        return make_spikes(cells[:, 0], ids, **details)
    if any(min(np.shape(cell), default=1) > 1 and np.ndim(cell) > 1 for cell in cells.ravel()):
        raise ConvSeqError(
            f"The cells of {name} hold matrices, and not spike times. Name another with variable."
        )
    if layout is None:
        details["notes"] = [
            f"{name} was read as {cells.shape[0]} units by {cells.shape[1]} trials. If its columns "
            'are the units, give layout="columns" (--layout).'
        ]
    trains = [np.concatenate([np.ravel(cell) for cell in row]) for row in cells]
    trials = [np.repeat(np.arange(len(row)), [np.size(cell) for cell in row]) for row in cells]
    return from_trials(trains, trials, ids, **details)
