"""The folders of Neurosuite, MClust, ALF and suite2p, read without running or unpickling."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.array_files import load_numpy
from convseq.adapters.arrays import from_frames, group_by_unit
from convseq.adapters.phy import label_table
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_RES = re.compile(r"(?P<session>.+)\.(?:(?:res|clu)\.(?P<shank>\d+)|(?P<before>\d+)\.(?:res|clu))")
_MCLUST_SUFFIXES = (".t", "._t", ".t32", ".t64")
_MCLUST_TICKS = 10_000.0  # per second
_ALF = re.compile(r"(?:_\w+?_)?(spikes|clusters)\.([A-Za-z]+)(?:\.[-\w]+)?\.(npy|csv|tsv)")


def reader_for(path: Path) -> str | None:
    """The name of the reader here that suits a file or a folder."""
    finders = {
        "from_neurosuite": _shanks,
        "from_mclust": _t_files,
        "from_alf": _alf_folders,
        "from_suite2p": _planes,
    }
    return next((name for name, find in finders.items() if find(path)), None)


def _one(path: Path, found: list[Any], what: str) -> Any:
    if len(found) > 1:
        raise ConvSeqError(f"{path} holds several {what} ({listing(found)}). Give the path of one.")
    return found[0]


def _shanks(path: Path) -> dict[str, dict[int, Path]]:
    """Each session's .res files by shank. Any one file of a session stands for all of it."""
    own = _RES.fullmatch(path.name)
    if not (path.is_dir() or own or path.suffix == ".xml"):
        return {}
    sessions: dict[str, dict[int, Path]] = {}
    for file in sorted((path if path.is_dir() else path.parent).glob("[!.]*.res*")):
        match = _RES.fullmatch(file.name)
        if match and (path.is_dir() or match["session"] == (own["session"] if own else path.stem)):
            sessions.setdefault(match["session"], {})[int(match["shank"] or match["before"])] = file
    return sessions


def from_neurosuite(path: Path, sampling_frequency: float | None = None) -> Spikes:
    sessions = _shanks(path)
    session, trains, rows = _one(path, list(sessions), "sessions"), [], []
    for shank, file in sorted(sessions[session].items()):
        labels = file.with_name(session + file.name.removeprefix(session).replace("res", "clu"))
        samples, clusters = _integers(file), _integers(labels)[1:]  # the first line is a count
        if len(samples) != len(clusters):
            raise ConvSeqError(
                f"{file} has {len(samples):,} spikes but {labels.name} has {len(clusters):,}. Use "
                "files from one run of the sorter."
            )
        ids, own = group_by_unit(clusters, samples)
        trains += own
        # Cluster 0 holds artefacts, and cluster 1 what could not be sorted.
        rows += [
            {"shank": shank, "cluster": n, "quality": "noise" if n < 2 else "good"} for n in ids
        ]
    if sampling_frequency is None:
        settings = file.with_name(f"{session}.xml")
        text = settings.read_text("utf-8", "replace") if settings.exists() else ""
        rate = re.search(
            r"<acquisitionSystem>.*?<samplingRate>\s*([1-9]\d*\.?\d*)\s*<", text, re.DOTALL
        )
        if rate is None:
            raise ConvSeqError(
                f"There is no {settings.name} with a samplingRate beside the spikes. Give "
                "sampling_frequency in Hz (--sampling-frequency)."
            )
        sampling_frequency = float(rate[1])
    names = [f"{row['shank']}_{row['cluster']}" for row in rows]
    return make_spikes(trains, names, metadata=pd.DataFrame(rows), per_second=sampling_frequency)


def _integers(file: Path) -> np.ndarray:
    try:
        return pd.read_csv(file, header=None, dtype=np.int64).to_numpy().reshape(-1)
    except pd.errors.EmptyDataError:
        return np.empty(0, np.int64)
    except (ValueError, OverflowError) as error:
        raise ConvSeqError(
            f"{file} must hold one whole number on each line. Restore it."
        ) from error


def _t_files(path: Path) -> list[Path]:
    files = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() in _MCLUST_SUFFIXES and file.is_file()]


def from_mclust(path: Path, sampling_frequency: float | None = None) -> Spikes:
    files, trains = _t_files(path), []
    for file in files:
        header, mark, body = file.read_bytes().partition(b"%%ENDHEADER")
        body = body[2:] if body.startswith(b"\r\n") else body[1:]
        if not mark or len(body) % 4:
            raise ConvSeqError(
                f"{file} is cut short, or is not an MClust file. Write it again from MClust."
            )
        # Some versions write 64 bits under the same suffix. The high words then hardly change.
        words = np.frombuffer(body, ">u4")
        wide = (
            file.suffix == ".t64"
            or b"uint64" in header
            or (len(words) > 1 and words[0] == words[-2] == 0)
        )
        trains.append(np.frombuffer(body, ">u8") if wide and not len(words) % 2 else words)
    quality = ["poor" if file.suffix == "._t" else "good" for file in files]
    return make_spikes(
        trains, [file.stem for file in files], metadata=pd.DataFrame({"quality": quality}),
        per_second=sampling_frequency or _MCLUST_TICKS,
    )  # fmt: skip


def _alf_files(folder: Path) -> dict[tuple[str, str], Path]:
    matches = ((_ALF.fullmatch(file.name), file) for file in sorted(folder.glob("*s.*.*")))
    return {(match[1], match[2]): file for match, file in matches if match}


def _alf_folders(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path.parent] if _ALF.fullmatch(path.name) and _alf_folders(path.parent) else []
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
    folder = _one(path, _alf_folders(path), "probes or sortings")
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


def _planes(path: Path) -> list[Path]:
    folder = path.parent if path.name in ("spks.npy", "F.npy", "iscell.npy") else path
    levels = (
        ([folder], folder.glob("plane*"), folder.glob("suite2p/plane*")) if folder.is_dir() else ()
    )
    found = (
        [f for f in level if (f / "spks.npy").exists() and (f / "iscell.npy").exists()]
        for level in levels
    )
    return sorted(next(filter(None, found), []), key=lambda plane: (len(plane.name), plane.name))


def from_suite2p(
    path: Path,
    sampling_frequency: float | None = None,
    bin_size: float | None = None,
    threshold: float | None = None,
) -> Spikes:
    frame = 1 / sampling_frequency if sampling_frequency else bin_size
    if frame is None:
        raise ConvSeqError(
            "suite2p keeps its frame rate in a pickle, which convseq never loads. Give "
            "sampling_frequency (--sampling-frequency), the frames per second of one plane."
        )
    planes, traces, tables = _planes(path), [], []
    for plane in planes:
        own, judged = (load_numpy(plane / name) for name in ("spks.npy", "iscell.npy"))
        if own.ndim != 2 or judged.shape != (len(own), 2):
            raise ConvSeqError(
                f"spks.npy and iscell.npy in {plane} do not match. Run suite2p again."
            )
        traces.append(own)
        columns = {"plane": plane.name, "roi": range(len(own)), "iscell": judged[:, 0] > 0}
        tables.append(pd.DataFrame({**columns, "iscell_probability": judged[:, 1]}))
    table, n_frames = pd.concat(tables), min(own.shape[1] for own in traces)
    ids = table["roi"] if len(planes) == 1 else table["plane"] + "_" + table["roi"].astype(str)
    values = np.concatenate([own[:, :n_frames] for own in traces])
    return from_frames(values, np.arange(n_frames) * frame, ids, threshold, metadata=table)
