"""Tables with a row for each frame, and a column of counts or a trace for each unit."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters import names
from convseq.adapters.clocks import frame_times
from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_frames, from_matrix
from convseq.adapters.tables.values import GLANCE, ids_of, numbers_in, times_of
from convseq.data.spikes import Spikes

LEAST_FRAMES = 20
_EVEN = 0.9  # of a clock's steps differ from the usual one by under this share of it
_WANDERING = 0.75  # of a trace's steps rise, at most
_FILLED = 0.95


def is_clock(values: Any) -> bool:
    if len(steps := np.diff(np.asarray(values, float))) < LEAST_FRAMES - 1 or not (steps > 0).all():
        return False
    return bool((np.abs(steps / np.median(steps) - 1) < _EVEN).mean() > _EVEN)


def are_samples(rows: np.ndarray) -> bool:
    """Whether full rows go up and down, as spike times do not."""
    full = rows.shape[1] >= LEAST_FRAMES and rows.size and np.isfinite(rows).mean() > _FILLED
    ups, downs = ((sign * np.diff(rows) > 0).sum() for sign in (1, -1))
    return bool(full and ups < _WANDERING * (ups + downs))


def from_wide(table: pd.DataFrame, reading: Reading, path: Path | str) -> Spikes | None:
    """None unless the columns are samples: beside a named clock, or as the layout says."""
    layout, labels = reading.option("layout"), list(table)
    timed = names.time_names(labels) or [name for name in labels if names.mentions_time(name)]
    if layout == "rows" or not (layout or (timed and len(labels) > 2)):
        return None
    head = dict(zip(labels, numbers_in(table.head(GLANCE)).T, strict=True))
    clocks = [name for name in labels if is_clock(head[name])]
    units = [name for name in labels if name not in clocks and np.isfinite(head[name]).any()]
    timed = [name for name in timed if name in clocks]
    timed = timed or [name for name in clocks if (head[name] % 1).any()]
    if not (layout or timed) or not are_samples(np.array([head[name] for name in units], ndmin=2)):
        return None
    values = np.array([times_of(table[name], reading, path) for name in units], float)
    ids, reading.origin = ids_of(pd.Index(units)), "a column each"
    if not timed:
        return from_matrix(values, reading, ids, "rows")
    time = reading.choose("columns for the time", "time_column", timed, also=clocks)
    reading.leave(name for name in labels if name not in (*units, time))
    times = frame_times(times_of(table[time], reading, path).astype(float), reading, time)
    labelled = pd.DataFrame(table.attrs if isinstance(path, Path) else {}).reindex(units)
    return from_frames(values, times, ids, reading, metadata=labelled)
