"""SpikeInterface's saved sortings and analyzers.

Its own loader unpickles and imports what a folder names, so the arrays are read directly.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.files import zarr_store
from convseq.adapters.files.label_files import gathered
from convseq.adapters.files.numpy_files import load_numpy
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.segments import from_segments, split_spike_vector
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError
from convseq.system.folders import matches

_MARKERS = ("numpysorting_info.json", "sorting_cached.npz", "spikes/sample_index")


def _sorting_folder(path: Path) -> Path | None:
    return next((f for f in (path, path / "sorting") for m in _MARKERS if (f / m).exists()), None)


def is_saved_sorting(path: Path) -> bool:
    return path.is_dir() and _sorting_folder(path) is not None


def from_saved(path: Path, reading: Reading) -> Spikes:
    """A folder, or the .npz file of a sorting."""
    folder, reading.origin = _sorting_folder(path) or path, "a saved SpikeInterface sorting"
    try:
        ids, rate, n_segments, vector = _read_spikes(folder)
        rate = reading.ticks(own_rate=rate)
        segments = [
            (
                [own / rate for own in split_spike_vector(vector, len(ids), n)],
                0.0,
                size and size / rate,
            )
            for n, size in enumerate(_lengths(path) or [None] * n_segments)
        ]
    except (KeyError, ValueError, IndexError) as error:
        raise ConvSeqError(
            f"{path} is an incomplete SpikeInterface folder ({error!r}). Load it with "
            "SpikeInterface and pass the object."
        ) from error
    properties, unread = {}, []
    for file in matches(folder / "properties", "[!.]*"):
        try:
            if file.suffix == ".npy" or file.is_dir():
                load = zarr_store.read_array if file.is_dir() else load_numpy
                properties[file.stem] = load(file)
        except ConvSeqError:
            unread.append(file.stem)
    why = "being pickles that could not be read. If they mark noise, pass SpikeInterface's object."
    reading.leave(unread, why)
    reading.say("the clock starts at sample 0")
    if path.is_dir():
        properties |= {str(k): v.to_numpy() for k, v in gathered(path, ids, reading).items()}
    return from_segments(segments, ids, rate, properties)


def _read_spikes(folder: Path) -> tuple[Any, float, int, Any]:
    if (folder / _MARKERS[0]).exists():
        info = json.loads((folder / _MARKERS[0]).read_text("utf-8"))
        vector = load_numpy(folder / "spikes.npy")
        return info["unit_ids"], info["sampling_frequency"], info["num_segments"], vector
    if (file := folder if folder.is_file() else folder / _MARKERS[1]).exists():
        saved = load_numpy(file)
        ids, rate = saved["unit_ids"], float(saved["sampling_frequency"][0])
        parts, labels = (
            [saved[f"spike_{kind}_seg{index}"] for index in range(int(saved["num_segment"][0]))]
            for kind in ("indexes", "labels")
        )
        samples, sizes = np.concatenate(parts), [len(part) for part in parts]
        units = pd.Index(ids).get_indexer(np.concatenate(labels))
    else:
        rate = zarr_store.attributes(folder)["sampling_frequency"]
        names = ("unit_ids", "spikes/sample_index", "spikes/unit_index", "spikes/segment_slices")
        ids, samples, units, slices = (zarr_store.read_array(folder / name) for name in names)
        sizes = np.diff(slices)[:, 0].tolist()
    segments = np.repeat(np.arange(len(sizes)), sizes)
    vector = {"sample_index": samples, "unit_index": units, "segment_index": segments}
    return ids, rate, len(sizes), vector


def _lengths(path: Path) -> list[Any]:
    """The samples in each segment of an analyzer's recording."""
    file = path / "recording_info" / "recording_attributes.json"
    info = zarr_store.json_in(file) or zarr_store.attributes(file.parent).get(file.stem, {})
    return list(info.get("num_samples", []))
