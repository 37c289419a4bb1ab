"""Find the bursts in which replay is sought."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.binned.counts import counts_of
from convseq.core.binned.ranges import batches, split
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import binned_spikes

_STEPS = 32  # in a replay of the typical length
_SMOOTHING = 3.0  # steps, over which the rate is judged
_BURST_SDS = 1.5
_LONGEST = 1.5  # times the slowest replay; shorter epochs are bursts as they are
_BATCH_STEPS = 1_000_000


def find_bursts(
    recording: Recording, units: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Short epochs whole, and in longer ones the spans in which the units fire above average.

    `lengths` are the bins that the replays to be sought would last. Returns (n, 2) bins, and
    which of them are whole epochs.
    """
    step = max(round(np.exp(np.log(lengths).mean()) / _STEPS), 1)
    epochs, longest = recording.epochs, _LONGEST * lengths.max()
    short = np.diff(epochs)[:, 0] <= longest
    totals = np.diff(recording.offsets)[units] + 1.0
    weights = np.maximum(totals, np.median(totals)) ** -0.5  # lest one fast unit decide
    found, binned = [epochs[short]], binned_spikes(recording, 1, "cpu")
    for ranges in batches(epochs[~short], _BATCH_STEPS * step) if not short.all() else []:
        counts = counts_of(binned, ranges, units, step)
        summed = counts.weighted_sum(weights)
        rate = gaussian_filter1d(summed, _SMOOTHING)
        edges = np.union1d(np.flatnonzero(np.diff(rate > rate.mean())) + 1, counts.firsts)
        high = np.maximum.reduceat(rate, edges[:-1]) > rate.mean() + _BURST_SDS * rate.std()
        steps = np.c_[edges[:-1], edges[1:]][high]
        owner = counts.range_of(steps[:, 0])
        spans = counts.ranges[owner, :1] + (steps - counts.firsts[owner, None]) * step
        found.append(split(spans, longest))
    spans = np.concatenate(found)
    order = np.argsort(spans[:, 0])
    return spans[order], order < short.sum()
