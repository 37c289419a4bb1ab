"""Position and trial labels from an NWB file. What cannot be read is simply not drawn."""

from contextlib import suppress

import numpy as np

from convseq.adapters.nwb.files import text
from convseq.adapters.nwb.objects import NwbObject
from convseq.data.behaviour import Behaviour
from convseq.errors import ConvSeqError

_MOST_SIGNALS = 2
_MOST_SAMPLES = 500_000  # that are kept of each
_MOST_READ = 50_000_000  # samples; a longer series is not behaviour
_MOST_VALUES = 8  # of a column that labels trials
_UNREADABLE = (ConvSeqError, KeyError, ValueError, TypeError, IndexError, OSError, AttributeError)


def behaviour_in(found: list[NwbObject]) -> Behaviour:
    series = [
        o
        for o in found
        if "data" in o.names and (o.kind == "SpatialSeries" or "behavior" in o.path.lower())
    ]
    series.sort(
        key=lambda o: (
            "pos" not in o.path.lower(),
            o.kind != "SpatialSeries",
            "lin" not in o.name.lower(),
        )
    )
    signals: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    labels: dict[str, np.ndarray] = {}
    for own in series:
        with suppress(*_UNREADABLE):
            if len(signals) < _MOST_SIGNALS:
                unit = text(own.attribute("data", "unit") or "")
                signals[
                    own.name + f" ({unit})" * (unit.lower() not in ("", "n.a.", "n/a", "unknown"))
                ] = _signal(own)
    for table in (
        o for o in found if {"start_time", "stop_time"} <= set(o.names) and not is_ours(o)
    ):
        for column in sorted(set(table.names) - {"id", "start_time", "stop_time"}):
            with suppress(*_UNREADABLE):
                labels |= _labels(table, column)
    return Behaviour(signals, labels)


def is_ours(table: NwbObject) -> bool:
    """Whether a table holds convseq's own events."""
    return {"peak_time", "q_value", "strength"} <= set(table.names)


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


def _labels(table: NwbObject, column: str) -> dict[str, np.ndarray]:
    if column.endswith("_index") or f"{column}_index" in table.names:
        return {}
    values, spans = table.read(column), np.c_[table.read("start_time"), table.read("stop_time")]
    if values.shape != (len(spans),) or values.dtype.kind not in "biufU":
        return {}
    kinds = np.unique(values[values == values])
    few = len(kinds) <= _MOST_VALUES and (
        values.dtype.kind == "U" or 1 < len(kinds) <= len(values) / 2
    )
    return (
        {f"{column} = {kind}": spans[values == kind].astype(float) for kind in kinds} if few else {}
    )
