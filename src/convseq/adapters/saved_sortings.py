"""SpikeInterface's saved sortings and analyzers.

Its own loader unpickles and imports what a folder names, so the arrays are read directly.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters import zarr_store
from convseq.adapters.array_files import load_numpy
from convseq.adapters.arrays import join_segments
from convseq.data import intervals
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_MARKERS = ("numpysorting_info.json", "sorting_cached.npz", "spikes/sample_index")


def _sorting_folder(path: Path) -> Path | None:
    return next(
        (f for f in (path, path / "sorting") if any((f / m).exists() for m in _MARKERS)), None
    )


def is_saved_sorting(path: Path) -> bool:
    return path.is_dir() and _sorting_folder(path) is not None


def split_spike_vector(vector: Any, n_units: int, segment: int) -> list[np.ndarray]:
    """Each unit's sample numbers in one segment."""
    inside = vector["segment_index"] == segment
    units, samples = vector["unit_index"][inside], vector["sample_index"][inside]
    order = np.argsort(units, kind="stable")
    return np.split(samples[order], np.searchsorted(units[order], np.arange(1, n_units)))[:n_units]


def from_segments(
    segments: list[tuple[list[np.ndarray], float, float | None]],
    ids: Any,
    rate: float,
    properties: dict[str, Any],
    notes: list[str],
    pauses: np.ndarray | None = None,
) -> Spikes:
    """Segments of (trains, start, stop) in seconds; the stop is None if there is no recording."""
    metadata = pd.DataFrame(
        {k: v for k, v in properties.items() if np.shape(v) == (len(ids),)}, index=range(len(ids))
    )
    if len(segments) == 1 and segments[0][2] is None:
        return make_spikes(segments[0][0], ids, metadata=metadata, notes=notes)
    closed = [
        (
            trains,
            start,
            max((t.max() for t in trains if len(t)), default=start) + 1 / rate
            if stop is None
            else stop,
        )
        for trains, start, stop in segments
    ]
    trains, details = join_segments(closed)
    details["notes"] += notes
    if pauses is not None and len(pauses):  # rows of segment, start and stop
        shifts = np.array(details["_origin"]["segment_offsets"])[pauses[:, :1].astype(int)]
        details["epochs"] = intervals.subtract(
            intervals.tidy(details["epochs"]), intervals.tidy(pauses[:, 1:] + shifts)
        )
    return make_spikes(trains, ids, metadata=metadata, **details)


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
