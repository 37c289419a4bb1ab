"""Files of named arrays: .npy, .npz and .mat, with CellExplorer's and pynapple's among them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from convseq.adapters import names
from convseq.adapters.files.numpy_files import load_numpy
from convseq.adapters.files.saved_sortings import from_saved
from convseq.adapters.labels import unit_table
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_frames, from_matrix
from convseq.adapters.shapes.segments import from_trials
from convseq.adapters.shapes.trains import from_group
from convseq.adapters.tables.by_spike import from_rows
from convseq.data.spikes import Spikes, make_spikes, with_origin
from convseq.errors import ConvSeqError
from convseq.system.folders import matches

_TIMES = re.compile(r"(spike|spk)?(times?|timestamps?)(s|sec|ms)?|t|ts|st|spikes|spiketrains?")
_UNITS = re.compile(r"(spike)?(clusters?|clu|units?|neurons?|senders)(ids?)?|ids")
_OF_SPIKES = re.compile("spike|spk|unit|clu|neuron|sender", re.IGNORECASE)
_OF_OTHERS = re.compile("stim|event|trial|behav|lick|reward|ripple|ttl|opto|sync|wave", re.I)
_ID_FIELDS = ("UID", "unit_id", "unit_ids", "id", "ids", "cluID", "label", "name")


def cell_explorer_files(folder: Path) -> list[Path]:
    found = (matches(folder, f"*.{kind}.cellinfo.mat") for kind in ("spikes", "cell_metrics"))
    return next(filter(None, found), [])


def from_array_file(path: Path, reading: Reading) -> Spikes:
    if path.is_dir():
        path /= reading.choose("sessions", None, (f.name for f in cell_explorer_files(path)))
    if path.suffix.lower() == ".mat":
        from convseq.adapters.files.matlab import load_matlab  # arrays in memory need no h5py

        content = load_matlab(path)
    else:
        content = load_numpy(path)
    content = content if isinstance(content, dict) else {path.stem: content}
    arrays = {name: array for name, array in content.items() if array is not None}
    why = "being pickled, which convseq never loads. Any labels there are not applied."
    reading.leave(sorted(content.keys() - arrays.keys()), why)
    # These are harmless where they do not apply, so they are not refused.
    for option in ("bin_size", "start_time", "threshold", "layout", "variable"):
        reading.option(option)
    if {"num_segment", "unit_ids", "spike_indexes_seg0"} <= arrays.keys():
        return from_saved(path, reading)
    if {"type", "t", "index", "keys", "start", "end"} <= arrays.keys():
        trains = [arrays["t"][arrays["index"] == key] for key in arrays["keys"]]
        reading.origin = "a saved TsGroup"
        return from_group(trains, arrays["keys"], np.c_[arrays["start"], arrays["end"]])
    if {"type", "t", "d", "columns", "start"} <= arrays.keys():
        reading.origin, frames = "a saved TsdFrame", (arrays["d"].T, arrays["t"], arrays["columns"])
        return from_frames(*frames, reading, centred=True, breaks=arrays["start"])
    if {"format", "shape", "data"} <= arrays.keys():
        return from_matrix(scipy.sparse.load_npz(path), reading)
    name = _choose(arrays, reading)
    reading.origin = f"variable {name!r}"
    if arrays[name].dtype == object:
        spikes = _from_cells(arrays, name, reading)
    elif _unit_vectors(arrays, name):
        spikes = _from_vectors(arrays, name, reading)
    elif arrays[name].ndim == 2:
        spikes = from_matrix(arrays[name], reading)
        metadata = unit_table(_beside(arrays, name), spikes.n_units)
        spikes = replace(spikes, metadata=metadata.set_axis(spikes.metadata.index))
    else:
        raise ConvSeqError(
            f"{name} in {path} has the shape {arrays[name].shape}. Give an N x T matrix, or a "
            "table of unit and time as CSV."
        )
    reading.use(own for own in arrays if own.rpartition(".")[2] in spikes.metadata)
    return with_origin(spikes, table=name) if len(arrays) > 1 else spikes


def _field(name: str) -> str:
    return names.plain(name.rpartition(".")[2])


def _beside(arrays: dict[str, Any], name: str) -> dict[str, np.ndarray]:
    """The other plain fields of an array's struct."""
    return {
        other.rpartition(".")[2]: array
        for other, array in arrays.items()
        if other != name and other.rpartition(".")[0] == name.rpartition(".")[0]
        and isinstance(array, np.ndarray) and array.dtype != object
    }  # fmt: skip


def _unit_vectors(arrays: dict[str, Any], name: str) -> list[str]:
    """The fields that could say whose each of these times is."""
    if (times := arrays[name]).dtype.kind not in "iuf" or times.size not in times.shape:
        return []
    return [
        field
        for field, own in _beside(arrays, name).items()
        if _UNITS.fullmatch(_field(field)) and own.size == times.size > len(np.unique(own))
    ]


def _choose(arrays: dict[str, Any], reading: Reading) -> str:
    """The cell array, the vector of times or the matrix that holds the spikes."""
    cells = [name for name, array in arrays.items() if array.dtype == object]
    timed = [name for name in cells if _TIMES.fullmatch(_field(name))]
    # CellExplorer keeps the same spikes again, as sample numbers and as vectors.
    timed = [n for n in timed if _field(n) != "ts" or f"{n[:-2]}times" not in timed]
    totals = {sum(map(np.size, arrays[name].ravel())) for name in timed}
    full_names = {name: name for name in timed} | {
        name: " ".join([name, *units])
        for name in arrays
        if _TIMES.fullmatch(_field(name)) and (units := _unit_vectors(arrays, name))
        and arrays[name].size not in totals
    }  # fmt: skip
    others = [name for name in full_names if _OF_OTHERS.search(name.rpartition(".")[0])]
    others = [name for name in others if not _OF_SPIKES.search(_field(name))]
    likely = [name for name in full_names if name not in others]
    rest = cells + [
        name
        for name, a in arrays.items()
        if a.ndim == 2 and min(a.shape) > 1 and a.dtype.kind in "biuf" and _field(name) != "iscell"
    ]
    rest = [name for name in rest if name not in full_names] or [*arrays] * (len(arrays) == 1)
    named = [name for name in likely if _OF_SPIKES.search(full_names[name])]
    # Beside cells of any name, two vectors that are called only "times" and "ids" may be stimuli.
    if likely and not set(likely) & {*timed, *named}:
        likely += [name for name in cells if not _OF_OTHERS.search(name)]
    others += [name for name in cells if re.search("spike|spk", _field(name))]
    tiers = named, likely or rest, others
    return reading.choose("arrays of spikes", "variable", *tiers, also=[*rest, *arrays])


def _from_vectors(arrays: dict[str, Any], name: str, reading: Reading) -> Spikes:
    """An entry for each spike, which makes a table."""
    fields, times = _beside(arrays, name), arrays[name].ravel()
    unit = reading.choose("arrays of units", "unit_column", _unit_vectors(arrays, name))
    return from_rows(unit_table(fields, len(times)), [unit], times, reading.ticks(name), reading)


def _from_cells(arrays: dict[str, Any], name: str, reading: Reading) -> Spikes:
    """A cell for each unit, or for each unit and trial. Fields beside it describe the units."""
    cells, layout, struct = arrays[name], reading.option("layout"), name.rpartition(".")[0]
    if cells.ndim > 2:
        raise ConvSeqError(
            f"The cell array {name} has shape {cells.shape}. Give units, or units by trials."
        )
    by_trial = cells.ndim == 2 and min(cells.shape) > 1
    cells = (cells.T if layout == "columns" else cells) if by_trial else cells.reshape(-1, 1)
    outer = _beside(arrays, struct) if "." in struct else {}  # as in cell_metrics.spikes.times
    metadata = unit_table(outer | _beside(arrays, name), len(cells))
    key = next((key for key in _ID_FIELDS if key in metadata and metadata[key].is_unique), None)
    reading.say(f"ids from {key!r}" if key else "ids by position")
    ids, per_second = key and metadata[key], reading.ticks(name)
    if not by_trial:
        return make_spikes(cells[:, 0], ids, metadata=metadata, per_second=per_second)
    if any(min(np.shape(cell), default=1) > 1 and np.ndim(cell) > 1 for cell in cells.ravel()):
        raise ConvSeqError(
            f"The cells of {name} hold matrices, and not spike times. Name another with variable."
        )
    if layout is None:
        reading.notes.append(
            f"{name} was read as {cells.shape[0]} units by {cells.shape[1]} trials. If its columns "
            'are the units, give layout="columns" (--layout).'
        )
    trains = [np.concatenate([np.ravel(cell) for cell in row]) for row in cells]
    trials = [np.repeat(np.arange(len(row)), [np.size(cell) for cell in row]) for row in cells]
    return from_trials(trains, trials, ids, per_second, metadata=metadata)
