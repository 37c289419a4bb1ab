"""Histograms of units' spikes along the axis of a typical event."""

from typing import NamedTuple

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.events import Events
from convseq.core.runtime.compiled import compiled


class Histograms(NamedTuple):
    """Spikes on the axis of a typical event, in cells between `edges` (bins from its start).

    `counts` is (groups, units, cells) and `exposure` (groups, cells), in cells' worth of time.
    """

    counts: np.ndarray
    exposure: np.ndarray
    edges: np.ndarray


def histograms(
    binned: BinnedSpikes,
    units: np.ndarray,
    events: Events,
    axis: np.ndarray,
    edges: np.ndarray,
    groups: int,
) -> Histograms:
    """Events are dealt to the groups in turn. A halt counts no more than a typical passage."""
    times = np.clip(events.times(edges, axis), events.bounds[:, :1], events.bounds[:, 1:])
    # Neighbours share the time between them, lest a repeat be taken for a longer sequence.
    between = (events.entry_times[1:, 0] + events.entry_times[:-1, -1])[:, None] / 2
    times[1:], times[:-1] = np.maximum(times[1:], between), np.minimum(times[:-1], between)
    lasted = np.diff(times) / np.diff(edges)
    exposure = np.zeros((groups, len(edges) - 1))
    np.add.at(exposure, np.arange(len(events)) % groups, np.minimum(lasted, 1))
    recording = binned.recording
    counts = np.zeros((groups, len(units), len(edges) - 1), np.float32)
    weights = np.ascontiguousarray(1 / np.maximum(lasted, 1))
    # A spike counts wherever any of its bin does.
    spikes = recording.spike_ranges(units, np.c_[np.floor(times[:, 0]), np.ceil(times[:, -1])])
    _count(recording.bins, spikes, np.ascontiguousarray(times), weights, counts)
    return Histograms(counts, exposure, edges)


@compiled
def _count(
    bins: np.ndarray, spikes: np.ndarray, times: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> None:
    """A spike is spread over its bin, which matters where cells are as short as frames."""
    n_events, n_cells = weights.shape
    for row in range(len(spikes)):
        for event in range(n_events):
            edges, cell = times[event], 0
            for spike in range(spikes[row, event, 0], spikes[row, event, 1]):
                time = float(bins[spike])
                while cell < n_cells - 1 and edges[cell + 1] <= time:
                    cell += 1
                for other in range(cell, n_cells):
                    part = min(edges[other + 1], time + 1) - max(edges[other], time)
                    if part < 0:
                        break
                    counts[event % len(counts), row, other] += part * weights[event, other]
