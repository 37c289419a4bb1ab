"""Phy and Kilosort folders. ``params.py`` is read as text, and never run."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.files.label_files import gathered
from convseq.adapters.files.numpy_files import load_numpy
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.trains import group_by_unit
from convseq.adapters.tables.values import ids_of
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_SAMPLE_RATE = re.compile(
    r"^sample_rate\s*=\s*(?:[\w.]+\()?([\d_]+\.?\d*(?:[eE][-+]?\d+)?)\)?\s*(?:#.*)?$", re.MULTILINE
)


def find_folder(path: Path) -> Path | None:
    """The sorter's folder, given itself, its params.py, or SpikeInterface's folder around it."""
    folder = path.parent if path.name in ("params.py", "spike_times.npy") else path
    return next(
        (f for f in (folder, folder / "sorter_output") if os.path.isfile(f / "spike_times.npy")),
        None,
    )


def from_phy(path: Path, reading: Reading) -> Spikes:
    folder = find_folder(path) or path
    rate = reading.ticks(
        "spike_times.npy", reading.option("sampling_frequency") or _sample_rate(folder)
    )
    present = [n for n in ("spike_clusters.npy", "spike_templates.npy") if (folder / n).exists()]
    if not present:
        raise ConvSeqError(
            f"{folder} has neither spike_clusters.npy nor spike_templates.npy. Copy the sorter's "
            "whole output."
        )
    reading.origin = f"{folder.name}/{present[0]}"
    samples = np.ravel(load_numpy(folder / "spike_times.npy"))
    if samples.dtype.kind == "f" and (samples[np.isfinite(samples)] % 1).any():
        raise ConvSeqError(
            f"spike_times.npy in {folder} holds fractions, not sample numbers. Restore the "
            "sorter's own file."
        )
    if samples.dtype == np.uint64:  # Kilosort wraps spikes just before the start
        samples = samples.astype(np.int64)
    ids, trains = by_cluster(load_numpy(folder / present[0]), samples, folder / present[0])
    metadata, names = _metadata(folder, ids, reading), ids.tolist()
    if "si_unit_id" in metadata:
        # SpikeInterface's export numbers the units afresh. Clusters made in Phy have no earlier id.
        earlier = metadata.pop("si_unit_id")
        text = [
            f"phy{n}" if pd.isna(own) or (earlier == own).sum() > 1 else own
            for n, own in zip(names, earlier, strict=True)
        ]
        metadata["cluster_id"], names = ids, ids_of(pd.Index(text)).tolist()
        reading.say("ids from 'si_unit_id'")
    return make_spikes(trains, names, metadata=metadata, per_second=rate)


def by_cluster(clusters: Any, times: np.ndarray, file: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each cluster's times, from a sorter's `file` with a cluster for each spike."""
    if len(clusters := np.ravel(clusters)) != len(times) or (clusters % 1).any():
        raise ConvSeqError(
            f"There are {len(times):,} spike times but {len(clusters):,} entries in {file}, which "
            "must be whole numbers. Use files from one run of the sorter."
        )
    return group_by_unit(clusters.astype(np.int64), times)


def _sample_rate(folder: Path) -> float:
    params = folder / "params.py"
    text = params.read_text("utf-8-sig", "replace") if params.exists() else ""
    found = _SAMPLE_RATE.findall(text)
    if not found or not float(found[-1]):
        cause = "has no plain sample_rate in params.py" if params.exists() else "has no params.py"
        raise ConvSeqError(
            f"{folder} {cause}. Give sampling_frequency in Hz (--sampling-frequency)."
        )
    return float(found[-1])


def _metadata(folder: Path, ids: np.ndarray, reading: Reading) -> pd.DataFrame:
    """`quality` is the curated label, or else Kilosort's."""
    metadata, quality = gathered(folder, ids, reading), pd.Series(["unsorted"] * len(ids))
    for name in ("KSLabel", "quality", "group"):
        if name in metadata:
            quality = quality.mask(~metadata[name].isin(["", "unsorted"]), metadata[name])
    return metadata.assign(quality=quality)
