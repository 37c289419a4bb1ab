"""suite2p's folders."""

from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.numpy_files import load_numpy
from convseq.adapters.labels import unit_table
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import frame_length, from_frames
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, listing
from convseq.system.folders import matches

_TRACES = ("spks.npy", "F.npy", "Fneu.npy")
_LATER = 600.0  # seconds; copying the folder parts its files' times by less


def planes_in(path: Path) -> list[Path]:
    folder = path.parent if path.name in (*_TRACES, "iscell.npy") else path
    levels = [folder], matches(folder, "plane*"), matches(folder, "suite2p/plane*")
    found = (
        [f for f in level if (f / "spks.npy").exists() and (f / "iscell.npy").exists()]
        for level in levels
    )
    return sorted(next(filter(None, found), []), key=lambda plane: (len(plane.name), plane.name))


def from_suite2p(path: Path, reading: Reading) -> Spikes:
    if (frame := frame_length(reading)) is None:
        raise ConvSeqError(
            "suite2p keeps its frame rate in a pickle, which convseq never loads. Give "
            "sampling_frequency (--sampling-frequency), the frames per second of one plane."
        )
    name = path.name if path.name in _TRACES else "spks.npy"
    planes, traces, tables = planes_in(path), [], []
    reading.origin = f"{name} in {listing(plane.name for plane in planes)}"
    for plane in planes:
        own, judged = load_numpy(plane / name), _verdicts(plane, reading)
        if own.ndim != 2 or judged.shape != (len(own), 2):
            raise ConvSeqError(f"{name} and iscell.npy in {plane} do not match. Run suite2p again.")
        traces.append(own)
        table = unit_table({"roi": np.arange(len(own)), "iscell": judged}, len(own))
        tables.append(table.assign(plane=plane.name))
    table, n_frames = pd.concat(tables), min(own.shape[1] for own in traces)
    ids = table["roi"] if len(planes) == 1 else table["plane"] + "_" + table["roi"].astype(str)
    values = np.concatenate([own[:, :n_frames] for own in traces])
    return from_frames(values, np.arange(n_frames) * frame, ids, reading, metadata=table)


def _verdicts(plane: Path, reading: Reading) -> np.ndarray:
    """Curation of all planes together is saved in `combined` alone."""
    own, file = load_numpy(plane / "iscell.npy"), plane.parent / "combined/iscell.npy"
    planes = planes_in(plane.parent) if file.exists() else []
    if plane not in planes:
        return own
    ends = np.cumsum([len(load_numpy(other / "iscell.npy")) for other in planes])
    if (together := load_numpy(file)).shape != (ends[-1], 2) or own.shape[1:] != (2,):
        reading.leave(["combined/iscell.npy"], "as it does not match the planes.")
        return own
    if (plane / "iscell.npy").stat().st_mtime > file.stat().st_mtime + _LATER:
        reading.say(f"cells from {plane.name}/iscell.npy, which is newer than the combined one")
        return own
    reading.say("cells from combined/iscell.npy")
    by_hand = (own[:, 0] == 0) & (own[:, 1] > 0.5)  # rejected in its plane, against the classifier
    return np.c_[np.split(together[:, 0], ends)[planes.index(plane)] * ~by_hand, own[:, 1]]
