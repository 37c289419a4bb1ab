"""SpikeInterface's saved sortings and analyzers.

Its own loader unpickles and imports what a folder names, so the arrays are read directly.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.files import zarr_store
from convseq.adapters.files.arrays import load_numpy
from convseq.adapters.shapes.segments import from_segments, split_spike_vector
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, listing

_MARKERS = ("numpysorting_info.json", "sorting_cached.npz", "spikes/sample_index")


def _sorting_folder(path: Path) -> Path | None:
    return next(
        (f for f in (path, path / "sorting") if any((f / m).exists() for m in _MARKERS)), None
    )


def is_saved_sorting(path: Path) -> bool:
    return path.is_dir() and _sorting_folder(path) is not None


def from_saved(path: Path) -> Spikes:
    folder = _sorting_folder(path) or path
    try:
        ids, rate, n_segments, vector = _read_spikes(folder)
        lengths = _lengths(path) or [None] * n_segments
        segments = [
            (
                [own / rate for own in split_spike_vector(vector, len(ids), index)],
                0.0,
                length and length / rate,
            )
            for index, length in enumerate(lengths)
        ]
    except (KeyError, ValueError, IndexError) as error:
        raise ConvSeqError(
            f"{path} is an incomplete SpikeInterface folder ({error!r}). Load it with "
            "SpikeInterface and pass the object."
        ) from error
    properties, unread = {}, []
    for file in sorted((folder / "properties").glob("[!.]*")):
        try:
            if file.suffix == ".npy" or file.is_dir():
                properties[file.stem] = (
                    zarr_store.read_array(file) if file.is_dir() else load_numpy(file)
                )
        except ConvSeqError:
            unread.append(file.stem)
    note = (
        f"The labels or properties {listing(unread)} are pickled and could not be read, so "
        "clusters "
        "that they mark as noise are still in. Load the folder with SpikeInterface, and pass the "
        "object."
    )
    return from_segments(segments, ids, rate, properties, [note] * bool(unread))


def _read_spikes(folder: Path) -> tuple[Any, float, int, Any]:
    if (folder / _MARKERS[0]).exists():
        info = json.loads((folder / _MARKERS[0]).read_text("utf-8"))
        return (
            info["unit_ids"],
            info["sampling_frequency"],
            info["num_segments"],
            load_numpy(folder / "spikes.npy"),
        )
    if (folder / _MARKERS[1]).exists():
        saved = load_numpy(folder / _MARKERS[1])
        ids, rate, count = (
            saved["unit_ids"],
            float(saved["sampling_frequency"][0]),
            int(saved["num_segment"][0]),
        )
        parts = [saved[f"spike_indexes_seg{index}"] for index in range(count)]
        samples, sizes = np.concatenate(parts), [len(part) for part in parts]
        units = pd.Index(ids).get_indexer(
            np.concatenate([saved[f"spike_labels_seg{index}"] for index in range(count)])
        )
    else:
        info = zarr_store.attributes(folder)
        rate, count = info["sampling_frequency"], info["num_segments"]
        names = ("unit_ids", "spikes/sample_index", "spikes/unit_index", "spikes/segment_slices")
        ids, samples, units, slices = (zarr_store.read_array(folder / name) for name in names)
        sizes = np.diff(slices)[:, 0].tolist()
    return (
        ids,
        rate,
        count,
        {
            "sample_index": samples,
            "unit_index": units,
            "segment_index": np.repeat(np.arange(count), sizes),
        },
    )


def _lengths(path: Path) -> list[Any]:
    """The samples in each segment of an analyzer's recording."""
    file = path / "recording_info" / "recording_attributes.json"
    info = (
        json.loads(file.read_text("utf-8"))
        if file.exists()
        else zarr_store.attributes(file.parent).get(file.stem, {})
    )
    return list(info.get("num_samples", []))
