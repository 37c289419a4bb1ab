"""Time in which nothing was recorded, though the source does not say so."""

from dataclasses import replace

import numpy as np

from convseq.data import intervals
from convseq.data.raster import Raster, make_raster, ones_of
from convseq.data.spikes import Spikes, frame_of
from convseq.errors import listing

_SILENCE = 0.25  # seconds; down states are mostly shorter, or hold a few spikes
_EXPECTED = 15  # spikes that a silence would hold at the rate of the rest of the time
_SILENT_SHARE = 0.1  # of the analysed time
_SHORTER_SHARE = 0.1  # silences of over half the shortest gap's length, at most, for each gap
_STRAY_SPIKES, _STRAY_SHARE = 2, 0.2  # so few spikes after so many silences are no recorded stretch
_PARTS, _TAPERED = 20, 0.6  # of a stretch; and of the usual part's active units, at both ends
_MOST_SPIKES = 2_000_000  # that are sorted at once


def without_gaps(raster: Raster, spikes: Spikes) -> Raster:
    """The raster of these spikes, less any gaps. Otherwise recorded stretches pass for events."""
    if not len(gaps := _gaps(raster.epochs, spikes)):
        return raster
    share = intervals.total(gaps) / intervals.total(raster.epochs)
    spans = listing((f"{start:.2f} to {stop:.2f} s" for start, stop in gaps), 3)
    note = (
        f"All units are silent for {share:.0%} of the chosen time ({spans}). That was taken for "
        "unrecorded, and left out."
    )
    # On average the recording goes on for one interval beyond the spike at each end of a gap.
    interval = (1 - share) * intervals.total(raster.epochs) / max(len(ones_of(raster)[0]), 1)
    gaps += max(interval, raster.bin_size) * np.array([1, -1]) * ~np.isin(gaps, raster.epochs)
    recorded = intervals.subtract(raster.epochs, intervals.tidy(gaps[gaps[:, 1] > gaps[:, 0]]))
    kept = make_raster(spikes, raster.bin_size, recorded, whole=True)
    return replace(kept, warnings=(*raster.warnings, note))


def _gaps(epochs: np.ndarray, spikes: Spikes) -> np.ndarray:
    """(n, 2) seconds of silences that the rate of the other time makes all but impossible."""

    def spikes_within(spans: np.ndarray) -> np.ndarray:
        return np.sum([np.diff(train.searchsorted(spans))[:, 0] for train in spikes.times], axis=0)

    least = max(_SILENCE / 2, frame_of(spikes) or 0)
    if not len(silent := _without_spikes(epochs, spikes, least)):
        return silent
    lengths, seconds = np.diff(silent)[:, 0], intervals.total(epochs)
    # The shortest that counts is unlikely at the rate that remains without it and all longer ones.
    longest = np.sort(lengths)[::-1]
    longer = np.arange(1, len(longest) + 1)
    unlikely = longest * spikes_within(epochs).sum() > _EXPECTED * (seconds - longest.cumsum())
    # A quiet population has silences of all lengths. Gaps are a mode of their own.
    shorter = np.searchsorted(-longest, -longest / 2) - longer
    apart = (shorter <= _SHORTER_SHARE * longer) & (longest > 2 * least)
    silent = silent[lengths >= longest[unlikely & apart].min(initial=np.inf)]
    if intervals.total(silent) < _SILENT_SHARE * seconds:
        return silent[:0]
    # A population that only rests, as a culture does between bursts, still fires now and then.
    between = spikes_within(np.c_[silent[:-1, 1], np.nextafter(silent[1:, 0], np.inf)])
    rests = (between <= _STRAY_SPIKES).sum() > _STRAY_SHARE * len(silent)
    return silent[:0] if rests or _tapers(intervals.subtract(epochs, silent), spikes) else silent


def _tapers(stretches: np.ndarray, spikes: Spikes) -> bool:
    """Whether activity builds up and dies down, as a wave's does. A recording is cut off."""
    edges = np.linspace(stretches[:, 0], stretches[:, 1], _PARTS + 1, axis=1)
    edges[:, 0] = np.nextafter(edges[:, 0], np.inf)  # a stretch always opens with a spike
    active = np.sum([(np.diff(train.searchsorted(edges)) > 0).sum(0) for train in spikes.times], 0)
    return bool(max(active[0], active[-1]) < _TAPERED * np.median(active))


def _without_spikes(epochs: np.ndarray, spikes: Spikes, least: float) -> np.ndarray:
    """(n, 2) seconds of silences longer than `least`. A few units at a time narrow them down."""
    silent = epochs
    step = max(_MOST_SPIKES * spikes.n_units // max(spikes.n_spikes, 1), 1)
    for first in range(0, spikes.n_units, step):
        times = np.concatenate(spikes.times[first : first + step])
        edges = np.sort(np.r_[silent.ravel(), times[intervals.contains(silent, times)]])
        pieces = np.c_[edges[:-1], edges[1:]][np.diff(edges) > least]
        if not len(silent := pieces[intervals.contains(silent, pieces.mean(1))]):
            break
    return silent
