"""pynapple objects in, and results out."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convseq.adapters.shapes.matrices import from_frames
from convseq.data import intervals
from convseq.data.result import Result
from convseq.data.spikes import Spikes, make_spikes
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


def from_pynapple(source: Any, threshold: float | None = None) -> Spikes:
    nap = require("pynapple", "pynapple")
    if isinstance(source, nap.TsdFrame):
        return from_frames(
            np.asarray(source.values).T,
            source.t,
            source.columns,
            threshold,
            centred=True,
            breaks=source.time_support.start,
            metadata=source.metadata,
        )
    if not isinstance(source, nap.TsGroup):
        raise ConvSeqError(
            'Give a TsGroup or a TsdFrame, such as data["units"], and not a '
            f"{type(source).__name__}."
        )
    if threshold is not None:
        raise ConvSeqError("threshold applies to traces, and not to a TsGroup. Leave it out.")
    trains, support = (
        [source[key].t for key in source.index],
        np.asarray(source.time_support.values),
    )
    # The default support only joins each unit's first and last spike, and its gaps are not real.
    spans = intervals.tidy([train[[0, -1]] for train in trains if len(train)])
    default = spans.shape == support.shape and np.allclose(spans, support, rtol=0, atol=2e-6)
    return make_spikes(
        trains,
        source.index,
        metadata=source.metadata,
        epochs=None if default or not len(support) else support,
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
