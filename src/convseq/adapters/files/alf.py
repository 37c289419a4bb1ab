"""ALF folders, as ONE and the IBL keep them. A folder named #date# revises the files above it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.label_files import gathered
from convseq.adapters.files.numpy_files import load_numpy
from convseq.adapters.files.phy import by_cluster
from convseq.adapters.reading import Reading
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError
from convseq.system.folders import matches

_ALF = re.compile(r"(?:_\w+?_)?((?:spikes|clusters)\.[A-Za-z]+)(\.[-\w]+|)\.(?:npy|csv|tsv|pqt)")
_DEEPEST = 4  # alf/probe00/pykilosort/#2024-05-06#


def times_files(path: Path) -> list[Path]:
    """The files of spike times that a folder, or one of its files, could stand for."""
    if path.is_dir():
        return [file for depth in range(_DEEPEST + 1) for file in _times_at(path, depth)]
    if not (own := _parts(path))[0]:
        return []
    beside = _times_at(path.parent, 0)
    return [file for file in beside if _parts(file)[1] == own[1]] or beside


def _times_at(folder: Path, depth: int) -> list[Path]:
    found = matches(folder, "*/" * depth + "*spikes.times*.npy")
    return [file for file in found if _parts(file)[0] == "spikes.times"]


def _parts(file: Path) -> tuple[str, ...]:
    """Such as "spikes.times" and ".probe00"."""
    return match.groups() if (match := _ALF.fullmatch(file.name)) else ("", "")


def _collection(folder: Path) -> Path:
    return folder.parent if re.fullmatch("#.+#", folder.name) else folder


def from_alf(path: Path, reading: Reading) -> Spikes:
    root, found = path if path.is_dir() else path.parent, times_files(path)
    found.sort(key=lambda file: (file.parent != _collection(file.parent), file.parent.name))
    newest = {(_collection(file.parent), _parts(file)[1]): file for file in found}
    # A folder within is another sorting if a sorter names it, and otherwise perhaps a copy.
    names = {file: file.relative_to(root).as_posix() for file in found}
    first = [
        names[file]
        for (folder, _), file in newest.items()
        if "sort" in folder.name.lower() or not any(own in folder.parents for own, _ in newest)
    ]
    reading.origin = reading.choose("probes or sortings", None, sorted(first), names.values())
    files = _companions(root / reading.origin, latest=path.is_dir())
    if "spikes.clusters" not in files:
        raise ConvSeqError(f"{reading.origin} has no spikes.clusters.npy. Copy the whole folder.")
    times, clusters = np.ravel(load_numpy(root / reading.origin)), files["spikes.clusters"]
    reading.say(f"clusters from {clusters.parent.name}/{clusters.name}")
    ids, trains = by_cluster(load_numpy(clusters), times, clusters)
    about = {name: file for name, file in files.items() if name.startswith("clusters.")}
    tables = [file for file in about.values() if file.suffix in (".csv", ".tsv")]
    metadata = gathered(clusters.parent, ids, reading, tables)
    for name, file in about.items():
        try:
            if file.suffix == ".pqt":
                raise ConvSeqError("Parquet is not read.")
            if file.suffix == ".npy" and (values := load_numpy(file)).size in values.shape[:1]:
                # A cluster's id is its row.
                metadata[name.partition(".")[2]] = pd.Series(values.ravel()).reindex(ids).array
        except ConvSeqError:
            reading.leave([file.name], "as it could not be read. Any labels there are not applied.")
    return make_spikes(trains, ids, metadata=metadata)


def _companions(times: Path, *, latest: bool) -> dict[str, Path]:
    """The newest of each file of a sorting; unless `latest`, none newer than its `times`."""
    base, own = _collection(times.parent), _parts(times)[1]
    folders, files = [base, *matches(base, "#*#")], dict[str, Path]()
    for folder in folders if latest else folders[: folders.index(times.parent) + 1]:
        here = [(_parts(file), file) for file in matches(folder, "*s.*.*")]
        others = {extra for (name, extra), _ in here if name == "spikes.times"} - {own, ""}
        here.sort(key=lambda item: item[0][1] == own)
        revised = {name: file for (name, extra), file in here if name and extra not in others}
        # New clusters outdate all that was said of the old ones.
        files = revised if "spikes.clusters" in revised else files | revised
    return files
