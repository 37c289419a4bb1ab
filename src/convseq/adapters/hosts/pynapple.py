"""pynapple objects in, and results out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.adapters.reading import Reading
from convseq.adapters.shapes.matrices import from_frames
from convseq.adapters.shapes.trains import from_group
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError, require


class _Unpacked(NamedTuple):
    events: dict[int, Any]
    responses: Any
    ordering: pd.DataFrame


class PynappleResult(_Unpacked):
    """A result as pynapple objects. It unpacks as the first three.

    Attributes
    ----------
    events : dict of int to pynapple.IntervalSet
        The events of each significant sequence, with the other event columns as metadata.
    responses : pynapple.TsdFrame
        One column per sequence.
    ordering : pandas.DataFrame
        ``rank_k``, ``latency_k`` (seconds) and ``member_k`` for each sequence k, indexed by unit
        id, for ``TsGroup.set_info``.
    phase : dict of int to pynapple.Tsd
        The phase of each sequence that has events, which are its time support.
    bursts : dict of int to pynapple.IntervalSet
        The bursts that were scored for replay of each sequence, with their other columns.
    """

    phase: dict[int, Any]
    bursts: dict[int, Any]


def from_pynapple(source: Any, reading: Reading) -> Spikes:
    nap, reading.origin = require("pynapple", "pynapple"), f"a {type(source).__name__}"
    if not isinstance(source, (nap.TsGroup, nap.TsdFrame)):
        raise ConvSeqError(
            f'Give a TsGroup or a TsdFrame, such as data["units"], and not {reading.origin}.'
        )
    support = np.asarray(source.time_support.values)
    if isinstance(source, nap.TsGroup):
        trains = [source[key].t for key in source.index]
        return from_group(trains, source.index, support, metadata=source.metadata)
    values, details = np.asarray(source.values).T, {"metadata": source.metadata}
    return from_frames(
        values, source.t, source.columns, reading, centred=True, breaks=support[:, 0], **details
    )


def to_pynapple(result: Result) -> PynappleResult:
    """Convert a result to pynapple objects.

    Parameters
    ----------
    result
        The result to convert.

    Returns
    -------
    PynappleResult
        A named tuple of ``events``, ``responses`` and ``ordering``, which also has the attributes
        ``phase`` and ``bursts``. Times are in seconds.
    """
    nap = require("pynapple", "pynapple")

    def interval_set(rows: pd.DataFrame) -> Any:
        rows = rows.reset_index(drop=True)
        start, stop = rows.pop("start_time").to_numpy(), rows.pop("stop_time").to_numpy()
        return nap.IntervalSet(start, stop, metadata=rows if len(rows) else None)

    table, significant = result.events, result.sequences.query("significant")["sequence"].tolist()
    events = {k: interval_set(table[table["sequence"] == k]) for k in significant}
    support = result.epochs.copy()
    support[:-1, 1] = np.minimum(support[:-1, 1], support[1:, 0] - 2e-6)
    responses = nap.TsdFrame(
        result.response_times, result.responses.copy(), time_support=nap.IntervalSet(support)
    )
    ordering = {
        f"{name}_{k}": own[name].to_numpy()
        for k, own in result.units.groupby("sequence")
        for name in ("rank", "latency", "member")
    }
    answer = PynappleResult(
        events, responses, pd.DataFrame(ordering, index=result.unit_ids).sort_index()
    )
    paths = result.alignment.join(table[["sequence", "start_time", "stop_time"]], "event")
    paths["time"] = paths["time"].clip(paths["start_time"], paths["stop_time"])  # for rounding
    answer.phase = {
        k: nap.Tsd(own["time"].to_numpy(), own["phase"].to_numpy(), time_support=events[k])
        for k, own in paths.sort_values("time").groupby("sequence")
    }
    answer.bursts = {k: interval_set(own) for k, own in result.bursts.groupby("sequence")}
    return answer
