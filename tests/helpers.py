"""Small things that several test files build or compare."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pynwb
import pytest
from hypothesis import settings

SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def link(path, target):
    """Windows makes symbolic links only for some users, and Wine only pretends to."""
    with suppress(OSError):
        path.symlink_to(target)
    if not path.is_symlink():
        pytest.skip("symbolic links cannot be made here")


def contents(spikes):
    return dict(zip(spikes.unit_ids.tolist(), (t.tolist() for t in spikes.times), strict=True))


def with_events(result, starts, kinds=0, epochs=((0, 1e4),), within=-1):
    """A result with these events in its tables, each of 0.5 s."""
    starts = np.asarray(starts, float)
    times = {"start_time": starts, "stop_time": starts + 0.5, "peak_time": starts + 0.25}
    sequences = result.sequences.iloc[[0] * (np.max(kinds) + 1)].reset_index(drop=True)
    return replace(
        result,
        sequences=sequences.assign(sequence=sequences.index, within=within),
        events=pd.DataFrame({"sequence": kinds, **times}),
        epochs=np.array(epochs, float),
    )


def cells(items, shape):
    """A MATLAB cell array of column vectors."""
    made = np.empty(len(items), object)
    made[:] = [np.array(item, float)[:, None] for item in items]
    return made.reshape(shape)


def blank(identifier="test", day=1, **fields):
    return pynwb.NWBFile("test", identifier, datetime(2024, 1, day, tzinfo=UTC), **fields)


def with_units(nwbfile, trains, **columns):
    for train in trains:
        nwbfile.add_unit(spike_times=train, **columns)
    return nwbfile


def saved(nwbfile, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
    return path


def as_rows(trains, scale=1):
    """Columns for a table with a row for each spike."""
    units = np.repeat(range(len(trains)), list(map(len, trains)))
    return {"unit": units, "time": np.concatenate(trains) * scale}


def sorter_folder(folder, trains):
    folder.mkdir(parents=True)
    rows = as_rows(trains, 30_000)
    np.save(folder / "spike_times.npy", np.rint(rows["time"]).astype(int))
    np.save(folder / "spike_clusters.npy", rows["unit"])
    (folder / "params.py").write_text("sample_rate = 30000")
    return folder
