"""Neurosuite and Klusters: .res, .clu and .xml files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.shapes.trains import group_by_unit
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError, listing

_RES = re.compile(r"(?P<session>.+)\.(?:(?:res|clu)\.(?P<shank>\d+)|(?P<before>\d+)\.(?:res|clu))")


def shanks(path: Path) -> dict[str, dict[int, Path]]:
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
    sessions = shanks(path)
    session, trains, rows = only_one(path, list(sessions), "sessions"), [], []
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


def only_one(path: Path, found: list[Any], what: str) -> Any:
    if len(found) > 1:
        raise ConvSeqError(f"{path} holds several {what} ({listing(found)}). Give the path of one.")
    return found[0]
