"""Assign spikes to events."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from convseq.adapters.load import spikes_for
from convseq.analysis import describe
from convseq.analysis.scan import pace_of, window_widths
from convseq.core.fit import sweep
from convseq.data.raster import make_raster, to_bins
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
        likelier to be background has event and sequence -1, and the probability of that.
    """
    parameters, table = result.parameters, result.events
    if parameters["method"] == "published":
        raise ConvSeqError(
            'The published method has no model of single spikes. Fit with method="refined".'
        )
    spikes = spikes_for(result, source, parameters["scan_bin_size"])
    raster = make_raster(spikes, parameters["scan_bin_size"], result.epochs)
    if raster.epochs.shape != result.epochs.shape or not np.allclose(
        raster.epochs, result.epochs, 0, raster.bin_size / 2
    ):
        raise ConvSeqError(
            "This source does not cover the result's epochs. Give the data that was analysed."
        )
    recording, _ = describe.recording_of(raster)
    typical, pace = pace_of(parameters["speeds"])
    templates, widths = (
        describe.templates_of(result, raster, typical),
        window_widths(result.sequences, raster, typical),
    )

    times = np.concatenate(spikes.times)
    unit = np.repeat(np.arange(spikes.n_units), [len(train) for train in spikes.times])
    bins = to_bins(raster.epochs, raster.bin_size, times, spikes._resolution)
    keys = np.where(bins < 0, -1, bins * np.int64(spikes.n_units) + unit)
    event, best, claimed = np.full(len(times), -1), np.zeros(len(times)), np.zeros(len(times))
    for width in {widths[k] for k in table["sequence"]}:
        group = [
            k
            for k in np.unique(table["sequence"]).tolist()
            if widths[k] == width and k in templates
        ]
        rows = np.flatnonzero(table["sequence"].isin(group))
        events = describe.events_of(table.iloc[rows], raster, typical)
        events = replace(events, sequence=np.searchsorted(group, events.sequence))
        shares = sweep.shares(
            recording, width, [templates[k] for k in group], events, pace, parameters["seed"]
        )
        place = pd.Index(shares.bin * spikes.n_units + shares.unit).get_indexer(pd.Index(keys))
        found = np.flatnonzero(place >= 0)
        wins = found[shares.best[place[found]] > best[found]]
        event[wins], best[wins] = rows[shares.event[place[wins]]], shares.best[place[wins]]
        claimed[wins] = shares.total[place[wins]]
    event[best < 1 - claimed] = -1
    labels = pd.DataFrame(
        {
            "unit_id": result.unit_ids[unit],
            "time": times,
            "event": event,
            "sequence": np.r_[table["sequence"], -1][event],
            "probability": np.maximum(best, 1 - claimed),
        }
    )
    return labels.sort_values("time", kind="stable", ignore_index=True)
