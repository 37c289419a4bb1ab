"""Position and trial labels from an NWB file. What cannot be read is left out."""

import re
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd

from convseq.adapters.nwb.files import UNREADABLE, text
from convseq.adapters.nwb.objects import NwbObject, interval_tables
from convseq.adapters.reading import Reading
from convseq.data.behaviour import TIMES, Behaviour
from convseq.errors import ConvSeqError

_MOST_SIGNALS = 2
_MOST_SAMPLES = 500_000  # that are kept of each
_MOST_READ = 50_000_000  # samples; a longer series is not behaviour
_MOST_STREAMED = 250_000  # samples that are worth fetching for a figure
_STREAMED = ("fileobj", "ros3")  # HDF5's drivers
_OF_EYES = re.compile("eye|gaze|pupil", re.IGNORECASE)


def behaviour_in(found: list[NwbObject], reading: Reading) -> Behaviour:
    def rank(own: NwbObject) -> tuple[bool, ...]:
        path, spatial = own.path.lower(), own.kind == "SpatialSeries"
        return "compass" in path, "pos" not in path, not spatial, "lin" not in own.name.lower()

    eyes = tuple(f"{o.path}/" for o in found if o.kind in ("EyeTracking", "PupilTracking"))
    series = [
        o
        for o in found
        if "data" in o.names and (o.kind == "SpatialSeries" or "behavior" in o.path.lower())
    ]
    body = [o for o in series if not (o.path.startswith(eyes) or _OF_EYES.search(o.path))]
    signals: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for own in sorted(body or series, key=rank):
        with suppress(ConvSeqError, *UNREADABLE):
            data = own.array("data")
            local = not isinstance(data, h5py.Dataset) or data.file.driver not in _STREAMED
            if not local and len(data) > _MOST_STREAMED:
                reading.leave([own.name])
            elif len(signals) < _MOST_SIGNALS:
                unit = text(own.attribute("data", "unit") or "")
                known = unit.lower() not in ("", "n.a.", "n/a", "unknown")
                signals[own.name + f" ({unit})" * known] = _signal(own)
    named = interval_tables(found)
    ours = frozenset(name for name, own in named.items() if own.is_ours)
    tables = {name: labelled_intervals(own) for name, own in named.items() if name not in ours}
    return Behaviour(signals, tables, ours)


def _signal(series: NwbObject) -> tuple[np.ndarray, np.ndarray]:
    shape = np.shape(series.array("data"))
    if not 1 < shape[0] <= _MOST_READ or np.prod(shape[1:]) > 3:
        raise ValueError("This is no trace of one to three dimensions.")
    stride, scale = (
        shape[0] // _MOST_SAMPLES + 1,
        float(series.attribute("data", "conversion") or 1),
    )
    values = np.asarray(series.array("data")[::stride], np.float64)
    times, values = series.times()[::stride], values.reshape(len(values), -1)[:, :2] * scale
    if len(times) != len(values) or not (np.diff(times) >= 0).all():
        raise ValueError("Its times do not rise.")
    return times, values + float(series.attribute("data", "offset") or 0)


def labelled_intervals(table: NwbObject) -> pd.DataFrame:
    """The intervals, with each column that holds one plain value per row, and the tags."""
    rows = pd.DataFrame(table.spans(), columns=TIMES)
    for column in sorted(set(table.names) - {"id", *TIMES}):
        with suppress(ConvSeqError, *UNREADABLE):
            if column == "tags":
                parts = np.split(table.read(column), table.ends(column, len(rows))[1:-1])
                rows[column] = [", ".join(own) for own in parts]
            elif not (column.endswith(("_index", "_elements")) or f"{column}_index" in table.names):
                values = table.read(column)
                if values.shape == (len(rows),) and values.dtype.kind in "biufU":
                    rows[column] = values
    return rows
