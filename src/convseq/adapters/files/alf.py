"""ALF folders, as ONE and the IBL keep them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.arrays import load_numpy
from convseq.adapters.files.neurosuite import only_one
from convseq.adapters.files.phy import label_table
from convseq.adapters.shapes.trains import group_by_unit
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_ALF = re.compile(r"(?:_\w+?_)?(spikes|clusters)\.([A-Za-z]+)(?:\.[-\w]+)?\.(npy|csv|tsv)")


def _alf_files(folder: Path) -> dict[tuple[str, str], Path]:
    matches = ((_ALF.fullmatch(file.name), file) for file in sorted(folder.glob("*s.*.*")))
    return {(match[1], match[2]): file for match, file in matches if match}


def alf_folders(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path.parent] if _ALF.fullmatch(path.name) and alf_folders(path.parent) else []
    levels = (
        [path],
        path.glob("*"),
        path.glob("alf/*"),
        path.glob("alf/*/*"),
        path.glob("probe*/*"),
    )
    found = (
        [f for f in sorted(level) if f.is_dir() and ("spikes", "times") in _alf_files(f)]
        for level in levels
    )
    return next(filter(None, found), [])


def from_alf(path: Path) -> Spikes:
    folder = only_one(path, alf_folders(path), "probes or sortings")
    files = _alf_files(folder)
    times = np.ravel(load_numpy(files["spikes", "times"]))
    clusters = (
        np.ravel(load_numpy(files["spikes", "clusters"]))
        if ("spikes", "clusters") in files
        else times[:0]
    )
    if len(times) != len(clusters) or (clusters % 1).any():
        raise ConvSeqError(
            f"{folder} needs a spikes.clusters.npy with a whole number for each spike time. Copy "
            "the whole folder."
        )
    ids, trains = group_by_unit(clusters.astype(np.int64), times)
    metadata, unread = (
        pd.DataFrame(index=ids),
        [file.name for file in folder.glob("clusters.*.pqt")],
    )
    for (kind, name), file in files.items():
        try:
            if (
                kind == "clusters"
                and file.suffix != ".npy"
                and (table := label_table(file)) is not None
            ):
                metadata[list(table)] = table.reindex(ids).apply(_numbers_if_all)
            elif (
                kind == "clusters"
                and file.suffix == ".npy"
                and (values := load_numpy(file)).ndim == 1
            ):
                metadata[name] = pd.Series(values).reindex(ids)  # a cluster's id is its row
        except ConvSeqError:
            unread.append(file.name)
    note = f"{listing(unread)} could not be read, so labels there are not used."
    return make_spikes(trains, ids, metadata=metadata, notes=[note] * bool(unread))


def _numbers_if_all(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.notna().sum() == column.notna().sum() else column
