"""The data that the joint model reads: spike counts in steps, dealt into folds of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch.nn.functional import embedding_bag

from convseq.core.binned.holdout import dealt, with_events
from convseq.core.binned.ranges import ragged_range
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.binned.tally import tally
from convseq.core.hmm.alignment import cells, ends_of
from convseq.core.hmm.chain import Events
from convseq.core.hmm.inference import Likelihood
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.lanes import only_above, room, tiled
from convseq.data.intervals import contains

FOLDS = 5  # each is predicted by rates from the other four
_FOLD_STEPS = 80  # in a row in one fold, so that what predicts an event is seldom part of it


@dataclass(frozen=True)
class Counts:
    """Some ranges of a binned, laid end to end in steps of `step` bins.

    `matrix` is (steps, units + 1). Its last column is all ones, so that a sum of rows also tells
    how much time it covers. Range r begins at step ``firsts[r]``. `mean` is each unit's count per
    step over the whole recording. Knots are in steps.
    """

    matrix: csr_array
    mean: np.ndarray
    fold: np.ndarray
    ranges: np.ndarray
    firsts: np.ndarray
    step: int
    device: torch.device

    def __len__(self) -> int:
        return len(self.fold)

    @cached_property
    def opens(self) -> np.ndarray:
        """Whether each step begins a range."""
        return np.bincount(self.firsts)[:-1] > 0

    def range_of(self, steps: np.ndarray) -> np.ndarray:
        return self.firsts[1:-1].searchsorted(steps, side="right")

    def within_ranges(self, steps: np.ndarray) -> np.ndarray:
        """Rows of steps, each cut to the range in which it is centred."""
        owner = self.range_of(ends_of(steps).mean(1))[:, None]
        answer: np.ndarray = np.clip(steps, self.firsts[owner], self.firsts[owner + 1])
        return answer

    @cached_property
    def _fours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix as in a `Likelihood`, for the tables of all folds end to end."""
        matrix, sizes = self.matrix, np.diff(self.matrix.indptr)
        starts = np.r_[0, ((sizes + 3) // 4).cumsum()]
        places = np.arange(matrix.nnz) + (4 * starts - matrix.indptr)[:-1].repeat(sizes)
        rows, values = np.zeros(4 * starts[-1], np.uint32), np.zeros(4 * starts[-1], np.float32)
        rows[places], values[places] = (
            matrix.indices + (matrix.shape[1] * self.fold).repeat(sizes),
            matrix.data,
        )
        return starts.astype(np.uint32), rows.reshape(-1, 4), values.reshape(-1, 4)

    def likelihood(self, tables: np.ndarray) -> Likelihood:
        """Under (folds, units + 1, states) tables. A GPU does the sums beforehand."""
        table = tables.reshape(-1, tables.shape[2])
        on_cpu = self.device.type == "cpu"
        return Likelihood(*self._fours, table, self.opens) if on_cpu else self.summed(table)

    def summed(self, table: np.ndarray) -> Likelihood:
        """With a row for each step, which the device has summed."""
        starts = np.arange(len(self) + 1, dtype=np.uint32)
        rows, values = starts[:-1, None].repeat(4, 1), np.full((len(self), 4), 0.25, np.float32)
        return Likelihood(starts, rows, values, self.times(table).cpu().numpy(), self.opens)

    @cached_property
    def _bags(self) -> list[torch.Tensor]:
        starts, rows, values = self._fours
        arrays = rows.astype(np.int32), 4 * starts[:-1].astype(np.int32), values
        return [torch.as_tensor(array.ravel(), device=self.device) for array in arrays]

    def times(self, table: np.ndarray) -> torch.Tensor:
        """On the device, each step's counts times its fold's rows of a table."""
        (rows, starts, values), own = self._bags, torch.as_tensor(table, device=self.device)
        return embedding_bag(rows, own, starts, mode="sum", per_sample_weights=values)

    def pooled(self, size: int) -> np.ndarray:
        """(steps // size, units): the counts of `size` steps in a row."""
        steps = np.arange(len(self) // size * size)
        return self.sums(steps, steps // size, np.ones(len(steps)), len(self) // size)[:, :-1]

    @cached_property
    def _unsigned(self) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix.indptr.astype(np.uint32), self.matrix.indices.astype(np.uint32)

    def sums(
        self, steps: np.ndarray, rows: np.ndarray, shares: np.ndarray, size: int
    ) -> np.ndarray:
        """(size, units + 1) spikes and time, if those shares of steps go to those rows."""
        sums, matrix = np.zeros((size, self.matrix.shape[1]), np.float32), self.matrix
        places = (own.astype(np.uint32, copy=False) for own in (steps, rows))
        _add_rows(*self._unsigned, matrix.data, *places, shares.astype(np.float32), sums)
        return sums

    def smoothed_totals(self, shares: np.ndarray, kernel: np.ndarray, least: float) -> np.ndarray:
        """The totals of (steps, states) shares that are smoothed in time, and exceed `least`."""
        totals = room(FOLDS, self.matrix.shape[1], shares.shape[1])
        _add_smoothed(*self._fours, shares, kernel, least, totals.reshape(-1, shares.shape[1]))
        return totals.transpose(0, 2, 1)

    def totals(
        self, steps: np.ndarray, states: np.ndarray, shares: np.ndarray, size: int
    ) -> np.ndarray:
        """(folds, size, units + 1) spikes and time, if those shares of steps go to those states."""
        sums = self.sums(steps, self.fold[steps] * size + states, shares, FOLDS * size)
        return sums.reshape(FOLDS, size, self.matrix.shape[1])

    def cells(
        self, entry_times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each overlap of a step with a state of an event: the step, state, share and event."""
        return cells(entry_times, len(self))

    def totals_along(self, entry_times: np.ndarray) -> np.ndarray:
        return self.totals(*self.cells(entry_times)[:3], entry_times.shape[1] - 1)

    def knots_of(self, events: Events) -> np.ndarray:
        """The entry_times of those events that are centred in the ranges."""
        events = events[contains(self.ranges, events.middles)]
        owner = np.searchsorted(self.ranges[:, 0], events.middles, side="right")[:, None] - 1
        steps = self.firsts[owner] + (events.entry_times - self.ranges[owner, 0]) / self.step
        answer: np.ndarray = np.clip(steps, self.firsts[owner], self.firsts[owner + 1])
        return answer

    def events_at(self, entry_times: np.ndarray, score: np.ndarray, epochs: np.ndarray) -> Events:
        """Knots as events in bins. States that one lacks go on at the typical pace."""
        seen, states = np.isfinite(entry_times), np.arange(entry_times.shape[1])
        nearest = np.clip(states, seen.argmax(1)[:, None], (seen * states).max(1)[:, None])
        steps = np.take_along_axis(entry_times, nearest, 1)
        owner = self.range_of(steps.mean(1))[:, None]
        bins = self.ranges[owner, 0] + (steps + states - nearest - self.firsts[owner]) * self.step
        epoch = np.searchsorted(epochs[:, 0], self.ranges[owner[:, 0], 0], side="right") - 1
        return Events(bins, epochs[epoch], score)


def counts_of(
    binned: BinnedSpikes, ranges: np.ndarray, step: int, units: np.ndarray | None = None
) -> Counts:
    """Count all units, or some. A moment is in the same fold whatever ranges are counted."""
    units = np.arange(binned.recording.n_units) if units is None else units
    ranges = ranges[np.diff(ranges)[:, 0] >= step]
    spikes = tally(binned.recording, units, ranges, step)
    rows = np.insert(spikes.rows.view(np.int32), spikes.starts[1:].astype(int), len(units))
    starts = (spikes.starts + np.arange(len(spikes) + 1)).astype(np.int32)
    matrix = csr_array(
        (np.ones(len(rows), np.float32), rows, starts), (len(spikes), len(units) + 1)
    )
    matrix.sum_duplicates()

    index, owner = ragged_range(spikes.firsts[:-1], spikes.firsts[1:])
    n_steps = binned.recording.n_bins // step
    size = max(min(_FOLD_STEPS, n_steps // (8 * FOLDS)), 10)
    block = (ranges[owner, 0] // step + index - spikes.firsts[owner]) // size
    deal = dealt(n_steps // size + 1, FOLDS)
    mean = (binned.rate[units] * step).astype(np.float32)
    return Counts(matrix, mean, deal[block], ranges, spikes.firsts, step, binned.device)


def counts_around(
    binned: BinnedSpikes, even: np.ndarray, ranges: np.ndarray, events: list[Events]
) -> Counts:
    """Count a sample of the ranges, and the time around some events."""
    return counts_of(binned, with_events(binned, even, ranges, events), binned.step)


@compiled
def _add_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    totals: np.ndarray,
) -> None:
    for index in range(len(steps)):
        total, share = totals[rows[index]], shares[index]
        for entry in range(starts[steps[index]], starts[steps[index] + 1]):
            total[columns[entry]] += share * values[entry]


@compiled
def _add_smoothed(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, shares: np.ndarray,
    kernel: np.ndarray, least: float, totals: np.ndarray,
) -> None:  # fmt: skip
    raw, sums, reach = tiled(shares), tiled(totals), len(kernel) - 1
    for tile in range(raw.shape[1]):
        for step in range(len(raw)):
            share = raw[step, tile] * kernel[0]
            for lag in range(1, reach + 1):
                share += (
                    raw[max(step - lag, 0), tile] + raw[min(step + lag, len(raw) - 1), tile]
                ) * kernel[lag]
            share = only_above(share, least)
            for four in range(starts[step], starts[step + 1]):
                for entry in range(4):
                    sums[rows[four, entry], tile] += share * values[four, entry]
