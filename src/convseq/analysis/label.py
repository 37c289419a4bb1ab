"""Assign spikes to events."""

from typing import Any

import numpy as np
import pandas as pd

from convseq.analysis.describe import typical_chains
from convseq.analysis.sources import analysed_spikes
from convseq.data import intervals
from convseq.data.alignment import locate
from convseq.data.options import stored_options
from convseq.data.result import Result
from convseq.errors import ConvSeqError


def label_spikes(result: Result, source: Any) -> pd.DataFrame:
    """Say which spikes belong to which event.

    Parameters
    ----------
    result
        A result of the refined method.
    source
        The data in which its events were found.

    Returns
    -------
    pandas.DataFrame
        One row per spike of the result's units, in time order: ``unit_id``, ``time`` (seconds),
        ``event`` (a row of ``result.events``), ``sequence`` and ``probability``. A spike that is
        likelier to be background, or that lies outside every event, has event and sequence -1, and
        the probability that it is background.
    """
    options, events, alignment = stored_options(result.parameters), result.events, result.alignment
    if options.method == "published":
        raise ConvSeqError(
            'The published method has no model of single spikes. Fit with method="refined".'
        )
    spikes = analysed_spikes(result, source)
    times = np.concatenate(spikes.times)
    unit = np.repeat(np.arange(spikes.n_units), [len(train) for train in spikes.times])
    analysed = intervals.contains(result.epochs, times)
    # Rates in Hz: of the background with every event, and of the event that explains most.
    total = (np.bincount(unit[analysed], minlength=spikes.n_units) + 1)[unit] / intervals.total(
        result.epochs
    )
    event, best, background = np.full(len(times), -1), np.zeros(len(times)), total.copy()
    chains, durations = typical_chains(result), result.sequences["duration"]
    pace = np.abs(events["speed"] * events["strength"]).to_numpy()
    start, stop = events[["start_time", "stop_time"]].to_numpy().T
    for k, own in events.groupby("sequence"):
        excess, step, onset = chains[k]
        spike = np.flatnonzero(excess.any(1)[unit] & analysed)
        nearest, phase = locate(own, alignment, durations[k], times[spike])
        state = np.floor((onset + phase * durations[k]) / step)
        inside = (state >= 0) & (state < excess.shape[1])
        spike, nearest, state = spike[inside], nearest[inside], state[inside].astype(int)
        rate = np.maximum(excess[unit[spike], state], 0) / step * pace[nearest]
        total[spike] += rate
        wins = (
            (rate > best[spike])
            & (times[spike] >= start[nearest])
            & (times[spike] <= stop[nearest])
        )
        event[spike[wins]], best[spike[wins]] = nearest[wins], rate[wins]
    event[best < background] = -1
    labels = pd.DataFrame(
        {
            "unit_id": result.unit_ids[unit],
            "time": times,
            "event": event,
            "sequence": np.r_[events["sequence"], -1][event],
            "probability": np.maximum(best, background) / total,
        }
    )
    return labels.sort_values("time", kind="stable", ignore_index=True)
