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


class PynappleResult(NamedTuple):
    """A result as pynapple objects.

    Attributes
    ----------
    events : dict of int to pynapple.IntervalSet
        The events of each significant sequence, with the other event columns as metadata.
    responses : pynapple.TsdFrame
        One column per sequence.
    ordering : pandas.DataFrame
        ``rank_k``, ``latency_k`` (seconds) and ``member_k`` for each sequence k, indexed by unit
        id, for ``TsGroup.set_info``.
    """

    events: dict[int, Any]
    responses: Any
    ordering: pd.DataFrame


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
        A named tuple of ``events``, ``responses`` and ``ordering``. Times are in seconds.
    """
    nap = require("pynapple", "pynapple")
    table, sequences, events = result.events, result.sequences, {}
    for k in sequences.loc[sequences["significant"], "sequence"].tolist():
        own = table[table["sequence"] == k].reset_index(drop=True)
        start, stop = own.pop("start_time").to_numpy(), own.pop("stop_time").to_numpy()
        events[k] = nap.IntervalSet(start, stop, metadata=own if len(own) else None)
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
    return PynappleResult(
        events, responses, pd.DataFrame(ordering, index=result.unit_ids).sort_index()
    )
