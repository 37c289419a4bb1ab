"""Phy and Kilosort folders. ``params.py`` is read as text, and never run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.arrays import load_numpy
from convseq.adapters.shapes.trains import group_by_unit
from convseq.adapters.tables.text import read_cells
from convseq.adapters.tables.values import ids_of
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_SAMPLE_RATE = re.compile(
    r"^sample_rate\s*=\s*(?:[\w.]+\()?([\d_]+\.?\d*(?:[eE][-+]?\d+)?)\)?\s*(?:#.*)?$", re.MULTILINE
)
_ID_COLUMNS = ("cluster_id", "id", "cluster")
_LABELS = {"group": "group", "kslabel": "KSLabel", "quality": "quality"}


def find_folder(path: Path) -> Path | None:
    """The sorter's folder, given itself, its params.py, or SpikeInterface's folder around it."""
    folder = path.parent if path.name in ("params.py", "spike_times.npy") else path
    return next(
        (f for f in (folder, folder / "sorter_output") if (f / "spike_times.npy").is_file()), None
    )


def from_phy(path: Path, sampling_frequency: float | None = None) -> Spikes:
    folder = find_folder(path) or path
    rate = sampling_frequency or _sample_rate(folder)
    assignment = next(
        (
            folder / n
            for n in ("spike_clusters.npy", "spike_templates.npy")
            if (folder / n).exists()
        ),
        None,
    )
    if assignment is None:
        raise ConvSeqError(
            f"{folder} has neither spike_clusters.npy nor spike_templates.npy. Copy the sorter's "
            "whole output."
        )
    samples, clusters = (
        np.ravel(load_numpy(file)) for file in (folder / "spike_times.npy", assignment)
    )
    if len(samples) != len(clusters):
        raise ConvSeqError(
            f"{folder} has {len(samples):,} spike times but {len(clusters):,} entries in "
            f"{assignment.name}. Use files from one run of the sorter."
        )
    if samples.dtype.kind == "f" and (samples[np.isfinite(samples)] % 1).any():
        raise ConvSeqError(
            f"spike_times.npy in {folder} holds fractions, not sample numbers. Restore the "
            "sorter's own file."
        )
    if samples.dtype == np.uint64:  # Kilosort wraps spikes just before the start
        samples = samples.astype(np.int64)
    ids, trains = group_by_unit(clusters, samples)
    notes: list[str] = []
    metadata, names = _metadata(folder, ids, notes), ids.tolist()
    if "si_unit_id" in metadata:
        # SpikeInterface's export numbers the units afresh. Clusters made in Phy have no earlier id.
        earlier = metadata.pop("si_unit_id")
        text = [
            f"phy{n}" if pd.isna(own) or (earlier == own).sum() > 1 else own
            for n, own in zip(names, earlier, strict=True)
        ]
        metadata["cluster_id"], names = ids, ids_of(pd.Index(text)).tolist()
    return make_spikes(trains, names, metadata=metadata, per_second=rate, notes=notes)


def _sample_rate(folder: Path) -> float:
    params = folder / "params.py"
    found = (
        _SAMPLE_RATE.findall(params.read_text("utf-8-sig", "replace")) if params.exists() else []
    )
    if not found or not float(found[-1]):
        cause = "has no plain sample_rate in params.py" if params.exists() else "has no params.py"
        raise ConvSeqError(
            f"{folder} {cause}. Give sampling_frequency in Hz (--sampling-frequency)."
        )
    return float(found[-1])


def _metadata(folder: Path, ids: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """Every label file's columns for the clusters that have spikes. No file can drop a cluster."""
    columns: dict[str, pd.Series] = {}
    files = sorted(folder.glob("cluster_*.[tc]sv"))
    # Where files disagree, Phy's own curation comes first, then its summary.
    for file in sorted(
        files,
        key=lambda f: (
            f.name != "cluster_group.tsv",
            f.stem != "cluster_groups",
            f.stem != "cluster_info",
        ),
    ):
        table = label_table(file)
        if table is None:
            notes.append(f"{file.name} is not a table with a cluster_id column, and was ignored.")
            continue
        for name, column in table.reindex(ids).items():
            columns[str(name)] = (
                columns[str(name)].combine_first(column) if name in columns else column
            )
    for name, column in columns.items():
        numbers = pd.to_numeric(column, errors="coerce")
        if name in _LABELS.values():
            columns[name] = column.fillna("").astype(str).str.lower()
        elif name != "si_unit_id" and numbers.notna().sum() == column.notna().sum():
            columns[name] = numbers
    quality = pd.Series("unsorted", ids)
    for name in ("KSLabel", "quality", "group"):
        if name in columns:
            quality = quality.mask(~columns[name].isin(["", "unsorted"]), columns[name])
    return pd.DataFrame({**columns, "quality": quality})


def label_table(file: Path) -> pd.DataFrame | None:
    try:
        cells, _ = read_cells(file)
    except ConvSeqError:
        return None
    for place, row in enumerate(cells.head(10).to_numpy().tolist()):
        lower = [name.lower() for name in row]
        if key := next((name for name in _ID_COLUMNS if name in lower), None):
            table = cells.iloc[place + 1 :].set_axis(
                [_LABELS.get(n.lower(), n) for n in row], axis=1
            )
            table.index = pd.Index(pd.to_numeric(table.iloc[:, lower.index(key)], errors="coerce"))
            wanted = ~table.columns.duplicated() & ~np.isin(lower, [key, ""])
            return table.loc[~table.index.duplicated(keep="last"), wanted].replace("", np.nan)
    return None
