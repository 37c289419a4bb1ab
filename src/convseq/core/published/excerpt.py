"""Ranges of a recording, laid out so that no filter reaches across a gap."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from convseq.core.binned.ranges import covered, power_of_two, ragged_range
from convseq.core.binned.recording import Recording


@dataclass(frozen=True)
class Excerpt:
    """Pieces of a recording, set apart by empty padding, with the spikes in time order.

    ``pieces`` are (P, 2) ranges on the excerpt's own axis, and ``origins`` their first bins in
    the recording.
    """

    unit: np.ndarray
    time: np.ndarray
    n_units: int
    length: int
    pieces: np.ndarray
    origins: np.ndarray

    @property
    def n_observed(self) -> int:
        return int(np.diff(self.pieces).sum())

    def observed(self, pool: int = 1) -> np.ndarray:
        """The number of observed bins in each run of `pool` bins."""
        return covered(self.pieces, np.arange(0, self.length + pool, pool))

    def piece_of(self, times: np.ndarray) -> np.ndarray:
        """The piece nearest to each time."""
        return np.searchsorted((self.pieces[:-1, 1] + self.pieces[1:, 0]) / 2, times)

    def to_recording(self, times: np.ndarray) -> np.ndarray:
        """Times on the excerpt's axis as times on the recording's."""
        piece = self.piece_of(times)
        return times - self.pieces[piece, 0] + self.origins[piece]


def cut(recording: Recording, ranges: np.ndarray, gap: int) -> Excerpt:
    """Lay sorted ranges of bins end to end, at least `gap` apart.

    Ranges that touch within an epoch are joined. Pieces start on multiples of
    ``power_of_two(gap)``, so that coarse bins fall alike however a recording is chunked.
    """
    opens = np.r_[True, ranges[1:, 0] != ranges[:-1, 1]] | np.isin(ranges[:, 0], recording.epochs)
    ranges = np.c_[ranges[opens, 0], ranges[np.r_[opens[1:], True], 1]]
    sizes, align = np.diff(ranges)[:, 0], power_of_two(gap)
    slots = np.cumsum(-(-(np.r_[0, sizes] + gap) // align) * align)
    shifts, n_units = slots[:-1] - ranges[:, 0], recording.n_units
    limits, keys = ranges.astype(recording.bins.dtype), []
    for unit, (first, last) in enumerate(pairwise(recording.offsets)):
        train = recording.bins[first:last]
        index, piece = ragged_range(*np.searchsorted(train, limits).T)
        keys.append((train[index] + shifts[piece]) * n_units + unit)
    time, units = np.divmod(np.sort(np.concatenate(keys)), n_units)
    pieces = np.c_[slots[:-1], slots[:-1] + sizes]
    return Excerpt(units, time, n_units, int(slots[-1]), pieces, ranges[:, 0])


def local_maxima(values: np.ndarray, radius: int, floor: float) -> np.ndarray:
    """Where `values` is above `floor` and the highest within `radius`; the first of equals."""
    highest = maximum_filter1d(values, 2 * radius + 1, mode="nearest")
    peaks = np.flatnonzero((values == highest) & (values > floor))
    return peaks[np.diff(peaks, prepend=-radius - 1) > radius]
