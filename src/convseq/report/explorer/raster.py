"""The spikes that a page has room for, and rates for the rest of the time."""

from bisect import bisect_right
from typing import Any

import numpy as np
import pandas as pd

from convseq.core.binned.ranges import ragged_range
from convseq.data import intervals
from convseq.data.result import Result
from convseq.data.spikes import Spikes
from convseq.plots.common import owners_of, shown_range
from convseq.report.explorer import packing

_LEAST_BYTES = 2.7  # that a spike is expected to take on the page
_MOST_STRETCHES = 3000  # around events, and as many again that tile the analysed time
_MOST_SHARE = 0.2  # of the room, that one stretch may take
_BEST = 10  # events of each sequence whose spikes are kept before any others
_RATE_CELLS, _MOST_RATE_BINS = 450_000, 6000
_DARKEST = 127  # a level of rate takes one byte
_GOLDEN = (5**0.5 - 1) / 2


def raster_of(
    result: Result, spikes: Spikes, moments: pd.DataFrame, extent: np.ndarray, room: int
) -> dict[str, Any]:
    """All spikes if they fit in `room` bytes; or else those around a spread of the `moments`."""
    if spikes.n_spikes * _LEAST_BYTES <= room:
        whole = _packed(result, list(spikes.times), extent)
        if len(whole["spikes"]) <= room:
            return whole | {"kept": packing.times(extent, extent[0])}
    rates, spans = _rates(spikes, extent), np.clip(_by_priority(result, moments), *extent)
    room -= len(rates["rates"]) + 8 * len(spans)
    edges, allowed = np.unique(spans), room / _LEAST_BYTES
    before = np.sum([train.searchsorted(edges) for train in spikes.times], axis=0)
    spans = spans[np.diff(before[edges.searchsorted(spans)])[:, 0] < _MOST_SHARE * allowed]

    def spikes_in_first(count: int) -> int:
        return int(np.diff(before[edges.searchsorted(intervals.union(spans[:count]))]).sum())

    while True:
        kept = intervals.union(
            spans[: bisect_right(range(1, len(spans) + 1), allowed, key=spikes_in_first)]
        )
        trains = [train[ragged_range(*train.searchsorted(kept).T)[0]] for train in spikes.times]
        part = _packed(result, trains, extent)
        if len(part["spikes"]) <= max(room, 0):
            share = sum(map(len, trains)) / spikes.n_spikes
            return part | rates | {"kept": packing.times(kept, extent[0]), "share": share}
        allowed = sum(map(len, trains)) * 0.95 * room / len(part["spikes"])


def _packed(result: Result, trains: list[np.ndarray], extent: np.ndarray) -> dict[str, Any]:
    """Each spike is twice its gap, plus one if the sequence that owns it comes next."""
    owners = np.concatenate(owners_of(result, trains, *extent))
    codes = 2 * np.concatenate([packing.gaps(train, extent[0]) for train in trains]) + (owners >= 0)
    pairs = np.stack([codes, owners], 1)
    return {"sizes": list(map(len, trains)), "spikes": packing.integers(pairs[pairs >= 0])}


def _by_priority(result: Result, moments: pd.DataFrame) -> np.ndarray:
    """(n, 2) seconds. However many of the first are taken, they are spread over time."""
    groups = moments.groupby("sequence")
    turn = (groups.cumcount() * _GOLDEN % 1).to_numpy()
    best = groups["score"].rank(ascending=False).to_numpy()
    order = np.argsort(np.where(best <= _BEST, best - _BEST - 1, turn), kind="stable")
    spans = moments[["start_time", "stop_time"]].to_numpy()[order[:_MOST_STRETCHES]]
    edges = np.linspace(result.epochs[0, 0], result.epochs[-1, 1], _MOST_STRETCHES + 1)
    tiles = np.c_[edges[:-1], edges[1:]][np.argsort(np.arange(_MOST_STRETCHES) * _GOLDEN % 1)]
    return np.concatenate([[shown_range(result, None)], spans + np.diff(spans) * [-1, 1], tiles])


def _rates(spikes: Spikes, extent: np.ndarray) -> dict[str, str]:
    """Each unit's level in equal bins, which is half of the darkest at about its mean rate."""
    n_bins = int(np.clip(_RATE_CELLS // spikes.n_units, 1, _MOST_RATE_BINS))
    edges = np.linspace(extent[0], extent[1], n_bins + 1)
    counts = np.array([np.diff(train.searchsorted(edges)) for train in spikes.times])
    usual = counts.mean(1, keepdims=True) + 1
    return {"rates": packing.integers(np.rint(_DARKEST * counts / (counts + usual)))}
