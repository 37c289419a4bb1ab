"""A binned recording, and excerpts of it laid out so that no filter reaches across a gap."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d


@dataclass(frozen=True)
class Recording:
    """Unit n fires in ``bins[offsets[n]:offsets[n + 1]]``; ``epochs`` tile the bins, (E, 2)."""

    bins: np.ndarray
    offsets: np.ndarray
    epochs: np.ndarray

    @property
    def n_units(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_bins(self) -> int:
        return int(self.epochs[-1, 1])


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

    def from_recording(self, times: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(self.origins, times, side="right") - 1
        return times - self.origins[piece] + self.pieces[piece, 0]

    def keeping(self, spikes: np.ndarray) -> "Excerpt":
        return replace(self, unit=self.unit[spikes], time=self.time[spikes])


def power_of_two(value: float) -> int:
    """The largest power of two that is at most `value`, and at least 1."""
    return 1 << max(int(value).bit_length() - 1, 0)


def padding(width: int) -> int:
    """Empty bins between pieces: enough that no template reaches from one to the next."""
    return int(1.5 * width) + 2


def covered(ranges: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How much of the stretch between each two edges lies within the sorted ranges."""
    total = np.r_[0, np.diff(ranges)[:, 0].cumsum()]
    return np.diff(np.interp(edges, ranges.ravel(), np.c_[total[:-1], total[1:]].ravel()))


def ragged_range(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every index in each [start, stop), and the range that it came from."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (stops - counts.cumsum())[owner], owner


def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of keys below `count`, and where each key's run begins and the last ends."""
    # NumPy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return order, np.r_[0, np.bincount(keys, minlength=count).cumsum()]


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
        own = recording.bins[first:last]
        index, piece = ragged_range(*np.searchsorted(own, limits).T)
        keys.append((own[index] + shifts[piece]) * n_units + unit)
    time, units = np.divmod(np.sort(np.concatenate(keys)), n_units)
    pieces = np.c_[slots[:-1], slots[:-1] + sizes]
    return Excerpt(units, time, n_units, int(slots[-1]), pieces, ranges[:, 0])


def split(ranges: np.ndarray, size: float) -> np.ndarray:
    """Cut each range into equal blocks of about `size` bins."""
    lengths = np.diff(ranges)[:, 0]
    counts = np.maximum(np.rint(lengths / size), 1).astype(np.int64)
    place, owner = ragged_range(np.zeros_like(counts), counts)
    edges = np.c_[place, place + 1] * lengths[owner, None] // counts[owner, None]
    return ranges[owner, :1] + edges


def cost_per_bin(recording: Recording, width: int) -> float:
    """Work per bin, in spikes: a window costs as much as 40 spikes even when it is empty."""
    return len(recording.bins) / recording.n_bins + 40 / width


def sample(recording: Recording, width: int, spikes: float, rng: np.random.Generator) -> np.ndarray:
    """Blocks of a few windows that cost about `spikes`, spread over the whole recording."""
    blocks = split(recording.epochs, np.clip(recording.n_bins / 12, 2 * width, 6 * width))
    share = spikes / (cost_per_bin(recording, width) * recording.n_bins)
    wanted = max(int(share * len(blocks)), 30)
    if len(blocks) <= 1.25 * wanted:
        return blocks
    strata = np.arange(wanted + 1) * len(blocks) // wanted
    return blocks[rng.integers(strata[:-1], strata[1:])]


def local_maxima(values: np.ndarray, radius: int, floor: float) -> np.ndarray:
    """Where `values` is above `floor` and the highest within `radius`; the first of equals."""
    highest = maximum_filter1d(values, 2 * radius + 1, mode="nearest")
    peaks = np.flatnonzero((values == highest) & (values > floor))
    return peaks[np.diff(peaks, prepend=-radius - 1) > radius]
