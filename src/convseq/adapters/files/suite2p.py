"""suite2p's folders."""

from pathlib import Path

import numpy as np
import pandas as pd

from convseq.adapters.files.arrays import load_numpy
from convseq.adapters.shapes.matrices import from_frames
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError


def planes_in(path: Path) -> list[Path]:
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
    planes, traces, tables = planes_in(path), [], []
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
