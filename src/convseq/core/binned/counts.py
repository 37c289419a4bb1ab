"""The observations of the hidden Markov model: spike counts x[t, n] in steps of several bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from convseq.core.binned.holdout import FOLDS, folds_of
from convseq.core.binned.ranges import ends_of, grouped, ragged_range
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.devices import floats, sparse_product


@dataclass(frozen=True)
class Counts:
    """Some ranges of a recording, laid end to end in steps of `step` bins.

    `starts`, `columns` and `values` are a (steps, units + 1) matrix in compressed sparse rows. Its
    last column is all ones, so that a sum of rows also tells how many steps it covers. Range r
    begins at step ``firsts[r]``. `mean` is each unit's count per step in the whole recording,
    which has `n_bins` bins.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    ranges: np.ndarray
    firsts: np.ndarray
    step: int
    n_bins: int
    device: torch.device

    def __len__(self) -> int:
        return len(self.starts) - 1

    def range_of(self, steps: np.ndarray) -> np.ndarray:
        return self.firsts[1:-1].searchsorted(steps, side="right")

    def within_ranges(self, steps: np.ndarray) -> np.ndarray:
        """Rows of steps, each cut to the range in which it is centred. NaN stays."""
        owner = self.range_of(ends_of(steps).mean(1))[:, None]
        return np.minimum(np.maximum(steps, self.firsts[owner]), self.firsts[owner + 1])

    @cached_property
    def fold(self) -> np.ndarray:
        """Each step's fold. A moment is in the same fold whatever ranges are counted."""
        opening = self.ranges[:, 0] // self.step
        moments, _ = ragged_range(opening, opening + np.diff(self.firsts))
        return folds_of(moments, self.n_bins // self.step)

    @cached_property
    def dense(self) -> Tensor:
        """The (steps, units + 1) matrix, on the device."""
        matrix = np.zeros((len(self), len(self.mean) + 1), np.float32)
        rows = np.arange(0, matrix.size, matrix.shape[1]).repeat(np.diff(self.starts))
        matrix.ravel()[rows + self.columns] = self.values
        return floats(matrix, self.device)

    def pooled(self, size: int) -> Tensor:
        """(steps // size, units): the counts of `size` steps in a row."""
        count = len(self) // size
        return self.dense[: count * size, :-1].view(count, size, len(self.mean)).sum(1)

    @cached_property
    def _columns_by_fold(self) -> np.ndarray:
        """The columns, if each fold had a set of its own."""
        shifts = (len(self.mean) + 1) * self.fold.astype(np.int32)
        answer: np.ndarray = self.columns + shifts.repeat(np.diff(self.starts))
        return answer

    def entries_of(self, steps: slice | np.ndarray) -> tuple[np.ndarray, slice | np.ndarray]:
        """The `starts` of a matrix of only these steps, and which entries it has."""
        if isinstance(steps, slice):
            starts = self.starts[steps.start : steps.stop + 1]
            return starts - starts[0], slice(starts[0], starts[-1])
        first, last = self.starts[steps], self.starts[steps + 1]
        return np.append(0, (last - first).cumsum()), ragged_range(first, last)[0]

    def times(self, tables: Tensor, steps: slice | np.ndarray) -> Tensor:
        """Some steps' counts, each times its fold's table in (folds, units + 1, k). So (steps, k).

        A single table serves all folds.
        """
        starts, entries = self.entries_of(steps)
        columns = self.columns if len(tables) == 1 else self._columns_by_fold
        return sparse_product(starts, columns[entries], self.values[entries], tables.flatten(0, 1))

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """For each step, the sum of the units' counts times their weights."""
        table = floats(np.append(weights, 0)[None, :, None], self.device)
        return self.times(table, slice(0, len(self))).cpu().numpy()[:, 0]

    def sums(
        self, steps: np.ndarray, groups: np.ndarray, weights: np.ndarray, size: int
    ) -> np.ndarray:
        """(size, units + 1): the counts of the steps, times their weights, summed by group."""
        order, starts = grouped(groups, size)
        return sparse_product(starts, steps[order], weights[order], self.dense).cpu().numpy()

    def statistics(
        self, steps: np.ndarray, states: np.ndarray, weights: np.ndarray, n_states: int
    ) -> np.ndarray:
        """(folds, states, units + 1) expected spikes and steps, from a sparse posterior."""
        sums = self.sums(steps, self.fold[steps] * n_states + states, weights, FOLDS * n_states)
        return sums.reshape(FOLDS, n_states, len(self.mean) + 1)

    def dense_statistics(self, posterior: Tensor) -> np.ndarray:
        """The same from a (steps, states) posterior."""
        sums = sparse_product(*self._transposed, posterior).view(FOLDS, len(self.mean) + 1, -1)
        return sums.cpu().numpy().transpose(0, 2, 1)

    @cached_property
    def _transposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order, starts = grouped(self._columns_by_fold, FOLDS * (len(self.mean) + 1))
        steps = np.arange(len(self), dtype=np.int32).repeat(np.diff(self.starts))
        return starts, steps[order], self.values[order]


def counts_of(
    binned: BinnedSpikes,
    ranges: np.ndarray,
    units: np.ndarray | None = None,
    step: int | None = None,
) -> Counts:
    """By default of all units, in the window's steps. A range's last part of a step is dropped."""
    recording, step = binned.recording, step or binned.step
    units = np.arange(recording.n_units) if units is None else units
    ranges = ranges[ranges[:, 1] - ranges[:, 0] >= step].astype(np.int64)
    lengths = (ranges[:, 1] - ranges[:, 0]) // step
    firsts = np.append(0, lengths.cumsum())
    spikes = recording.spike_ranges(units, ranges[:, :1] + np.outer(lengths, [0, step]))
    where = recording.bins, spikes, ranges[:, 0].copy(), firsts, step

    # A counting sort by step: one pass to size the rows, and one to fill them.
    sizes = np.ones(firsts[-1], np.int32)
    _fill_rows(*where, sizes, np.empty(0, np.int32), np.empty(0, np.float32))
    starts = np.append(np.int32(0), sizes.cumsum(dtype=np.int32))
    columns = np.full(starts[-1], len(units), np.int32)
    values = np.ones(starts[-1], np.float32)
    _fill_rows(*where, starts[:-1].copy(), columns, values)
    mean = (binned.rate[units] * step).astype(np.float32)
    return Counts(
        starts, columns, values, mean, ranges, firsts, step, recording.n_bins, binned.device
    )


@compiled
def _fill_rows(
    bins: np.ndarray, spikes: np.ndarray, origins: np.ndarray, firsts: np.ndarray, step: int,
    cursors: np.ndarray, columns: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    """Advance a step's cursor for each unit that fires in it, writing any `columns` on the way."""
    for unit in range(len(spikes)):
        for index in range(len(origins)):
            previous = -1
            for spike in range(spikes[unit, index, 0], spikes[unit, index, 1]):
                row = firsts[index] + np.uint32(bins[spike] - origins[index]) // np.uint32(step)
                cursors[row] += row != previous
                if len(columns):
                    columns[cursors[row] - 1] = unit
                    values[cursors[row] - 1] += row == previous
                previous = row
