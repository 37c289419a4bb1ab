"""Gather what the files in a folder say of its clusters."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.labels import label_columns
from convseq.adapters.reading import Reading
from convseq.adapters.tables.text import read_cells
from convseq.adapters.tables.values import numbers_if_all
from convseq.errors import ConvSeqError, listing
from convseq.system.folders import matches

_TABLES = "[cC]luster_*.[tc]sv"
_ID_COLUMNS = ("cluster_id", "id", "cluster", "unit_id")
_SPELLINGS = {"group": "group", "kslabel": "KSLabel", "quality": "quality"}
_ONE_SAVE = 2.0  # seconds within which files were saved, or copied, together
# Among files of one save, the summary has the least say and Phy's own curation the most.
_SAY = {"cluster_info": -1, "cluster_groups": 1, "cluster_group": 2}


def gathered(
    folder: Path, ids: Iterable[object], reading: Reading, more: Iterable[Path] = ()
) -> pd.DataFrame:
    """Every column of the cluster_* tables, and of `more`. Where two disagree, the newer counts."""
    files = {*matches(folder, _TABLES), *more}
    times = sorted((file.stat().st_mtime, file) for file in files)
    saves = np.cumsum(np.diff([time for time, _ in times], prepend=0) > _ONE_SAVE)
    ranks = {
        file: (save, _SAY.get(file.stem, 0), file.suffix == ".tsv")
        for save, (_, file) in zip(saves, times, strict=True)
    }
    index = pd.Index(list(map(str, ids)))
    columns: dict[str, tuple[Path, pd.Series]] = {}
    for file in sorted(sorted(files), key=ranks.__getitem__, reverse=True):
        if (table := _table(file, reading)) is None:
            continue
        if label_columns(table) and len(table) and not index.isin(table.index).any():
            reading.leave([file.name], f"as it names none of the clusters ({listing(index)}).")
        for name, column in table.reindex(index).items():
            newer, kept = columns.get(str(name), (file, column))
            differ = (kept.str.lower() != column.str.lower()) & kept.notna() & column.notna()
            if differ.any() and name in label_columns(table):
                reading.notes.append(
                    f"{newer.name} and {file.name} disagree on the {name} of clusters "
                    f"{listing(index[differ])}. The former, which is no older, was used."
                )
            columns[str(name)] = newer, kept.fillna(column)
    metadata = pd.DataFrame({name: column for name, (_, column) in columns.items()}, index)
    for name in metadata:
        if name in _SPELLINGS.values():
            metadata[name] = metadata[name].fillna("").astype(str).str.lower()
        elif name != "si_unit_id":
            metadata[name] = numbers_if_all(metadata[name])
    return metadata.reset_index(drop=True)


def with_labels(
    metadata: pd.DataFrame, folder: Path, ids: Iterable[object], reading: Reading, sessions: int = 1
) -> pd.DataFrame:
    """A format's own metadata, overruled by the folder's tables if they can only be of it."""
    if (is_phy := (folder / "spike_times.npy").exists()) or sessions > 1:
        other = "Phy's clusters" if is_phy else "another session in this folder"
        why = f"so their labels are not applied, as they may be of {other}."
        reading.leave([file.name for file in matches(folder, _TABLES)], why)
        return metadata
    labels = gathered(folder, ids, reading)
    overruled = {
        name: labels[name].mask(labels[name].isna() | labels[name].eq(""), metadata[name])
        for name in labels.columns.intersection(metadata.columns)
    }
    return metadata.assign(**dict(labels) | overruled)


def _table(file: Path, reading: Reading) -> pd.DataFrame | None:
    """Text cells by cluster id; NaN where they are empty."""
    try:
        cells, _ = read_cells(file, reading.option("encoding"))
    except ConvSeqError as error:
        reading.leave([file.name], f"so any labels there are not applied. {error}")
        return None
    for place, row in enumerate(cells.head(10).to_numpy().tolist()):
        lower = [name.lower() for name in row]
        if key := next((name for name in _ID_COLUMNS if name in lower), None):
            names = [_SPELLINGS.get(name.lower(), name) for name in row]
            table = cells.iloc[place + 1 :].set_axis(names, axis=1).astype(object)
            table.index = pd.Index(table.iloc[:, lower.index(key)].str.removesuffix(".0"))
            wanted = ~table.columns.duplicated() & ~np.isin(lower, [key, ""])
            table = table.loc[~table.index.duplicated(keep="last"), wanted]
            return table.mask(table == "")
    reading.leave([file.name], "as it is not a table with a cluster_id column.")
    return None
