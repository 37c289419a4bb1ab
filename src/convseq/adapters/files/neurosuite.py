"""Neurosuite and Klusters: .res, .clu and .xml files."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from convseq.adapters.files.label_files import with_labels
from convseq.adapters.files.phy import by_cluster
from convseq.adapters.reading import Reading
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError
from convseq.system.folders import matches

_RES = re.compile(r"(?P<session>.+?)(?:\.(?P<before>\d+))?\.(?:res|clu)(?:\.(?P<shank>\d+))?")


def shanks(path: Path) -> dict[str, dict[int, Path]]:
    """Each session's .res files by shank. Any one file of a session stands for all of it."""
    own = _parts(path)
    if not (path.is_dir() or own or path.suffix == ".xml"):
        return {}
    sessions: dict[str, dict[int, Path]] = {}
    for file in matches(path if path.is_dir() else path.parent, "*.res*"):
        if (parts := _parts(file)) and (path.is_dir() or parts[0] == (own or [path.stem])[0]):
            sessions.setdefault(parts[0], {})[parts[1]] = file
    return sessions


def _parts(file: Path) -> tuple[str, int] | None:
    """The session and the shank; -1 for a file with no shank."""
    if (match := _RES.fullmatch(file.name)) is None:
        return None
    if match["shank"]:
        return file.name.rsplit(".", 2)[0], int(match["shank"])
    return match["session"], int(match["before"] or -1)


def from_neurosuite(path: Path, reading: Reading) -> Spikes:
    sessions, trains, rows = shanks(path), [], []
    session = reading.choose("sessions", None, sessions)
    files, reading.origin = sessions[session], f"the .res and .clu files of {session}"
    if len(files) > 1 and -1 in files:
        reading.leave([files.pop(-1).name], "as the shanks have files of their own.")
    for shank, file in sorted(files.items()):
        labels = file.with_name(session + file.name.removeprefix(session).replace("res", "clu"))
        ids, own = by_cluster(_integers(labels)[1:], _integers(file), labels)  # after a count
        trains += own
        # Cluster 0 holds artefacts, and cluster 1 what could not be sorted.
        rows += [(shank, n, "noise" if n < 2 else "good") for n in ids]
    rate = reading.option("sampling_frequency") or _rate(file.with_name(f"{session}.xml"))
    names = [f"{shank}_{n}" if shank >= 0 else n for shank, n, _ in rows]
    metadata = pd.DataFrame(rows, columns=["shank", "cluster", "quality"])
    listed = metadata["cluster"] if len(files) == 1 else names
    metadata = with_labels(metadata, file.parent, listed, reading, len(shanks(file.parent)))
    return make_spikes(trains, names, metadata=metadata, per_second=reading.ticks(own_rate=rate))


def _rate(settings: Path) -> float:
    """The video and the field potentials have rates too."""
    with suppress(OSError, ElementTree.ParseError, ValueError):
        root = ElementTree.parse(settings).getroot()
        rate = float(root.findtext(".//{*}acquisitionSystem/{*}samplingRate", ""))
        if 0 < rate < np.inf:
            return rate
    raise ConvSeqError(
        f"There is no valid {settings.name} with a samplingRate beside the spikes. Give "
        "sampling_frequency in Hz (--sampling-frequency)."
    )


def _integers(file: Path) -> np.ndarray:
    try:
        return pd.read_csv(file, header=None, dtype=np.int64).to_numpy().reshape(-1)
    except pd.errors.EmptyDataError:
        return np.empty(0, np.int64)
    except (ValueError, OverflowError) as error:
        raise ConvSeqError(f"{file} must hold a whole number on each line. Restore it.") from error
