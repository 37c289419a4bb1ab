"""Each unit's spikes, as the numbers of their bins."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from convseq.core.binned.ranges import ragged_range


@dataclass(frozen=True)
class Recording:
    """Unit n fires in ``bins[offsets[n]:offsets[n + 1]]``; ``epochs`` tile the bins, (E, 2).

    The measurement may have made all of a unit's spikes early or late, by up to its
    `timing_error` in bins.
    """

    bins: np.ndarray
    offsets: np.ndarray
    epochs: np.ndarray
    timing_error: np.ndarray | float = 0.0

    @property
    def n_units(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_bins(self) -> int:
        return int(self.epochs[-1, 1])

    def train(self, unit: int) -> np.ndarray:
        return self.bins[self.offsets[unit] : self.offsets[unit + 1]]

    def keeping(self, spikes: np.ndarray) -> "Recording":
        """Only the spikes of a mask."""
        sizes = [np.count_nonzero(spikes[first:last]) for first, last in pairwise(self.offsets)]
        return replace(self, bins=self.bins[spikes], offsets=np.r_[0, np.cumsum(sizes)])

    def spike_ranges(self, units: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """(units, spans, 2): where in `bins` each unit's spikes in each span begin and end."""
        edges = np.ceil(spans - 0.5).astype(self.bins.dtype)
        firsts, lasts = self.offsets[units], self.offsets[units + 1]
        found = np.empty((len(units), len(spans), 2), np.int64)
        for row, (first, last) in enumerate(zip(firsts.tolist(), lasts.tolist(), strict=True)):
            found[row] = self.bins[first:last].searchsorted(edges)
        found += firsts[:, None, None]
        return found

    def spikes_within(
        self, units: np.ndarray, spans: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each spike of the units in the spans: its unit's row, its span, and bins into it."""
        spike, cell = ragged_range(*self.spike_ranges(units, spans).reshape(-1, 2).T)
        row, span = np.divmod(cell, max(len(spans), 1))
        return row, span, self.bins[spike] + 0.5 - spans[span, 0]
