"""The data that the joint model reads: spike counts in steps, dealt into folds of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch.nn.functional import embedding_bag

from convseq.core.kernel.compiled import compiled
from convseq.core.kernel.tally import tally
from convseq.core.kernel.timeline import ragged_range
from convseq.core.model.chain import Events
from convseq.core.model.holdout import dealt, with_events
from convseq.core.model.knots import ends_of
from convseq.core.model.scene import Scene
from convseq.data.intervals import contains

FOLDS = 5  # each is predicted by rates from the other four
_FOLD_STEPS = 80  # in a row in one fold, so that what predicts an event is seldom part of it


@dataclass(frozen=True)
class Counts:
    """Some ranges of a scene, laid end to end in steps of `step` bins.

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
        return np.isin(np.arange(len(self)), self.firsts)

    def range_of(self, steps: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self.firsts, steps, side="right"), 1, len(self.ranges)) - 1

    def within_ranges(self, steps: np.ndarray) -> np.ndarray:
        """Rows of steps, each cut to the range in which it is centred."""
        owner = self.range_of(ends_of(steps).mean(1))[:, None]
        answer: np.ndarray = np.clip(steps, self.firsts[owner], self.firsts[owner + 1])
        return answer

    @cached_property
    def _bags(self) -> list[torch.Tensor]:
        starts, width = self.matrix.indptr, self.matrix.shape[1]
        rows = self.matrix.indices + width * np.repeat(self.fold, np.diff(starts))
        arrays = rows.astype(np.int32), starts[:-1].astype(np.int32), self.matrix.data
        return [torch.as_tensor(array, device=self.device) for array in arrays]

    def times(self, tables: torch.Tensor) -> torch.Tensor:
        """Each step's counts times the (units + 1, columns) table of its fold."""
        rows, starts, values = self._bags
        stacked = tables.reshape(-1, tables.shape[2]).contiguous()
        return embedding_bag(rows, stacked, starts, mode="sum", per_sample_weights=values)

    def pooled(self, size: int) -> torch.Tensor:
        """(steps // size, units): the counts of `size` steps in a row."""
        steps = np.arange(len(self) // size * size)
        ones = np.ones(len(steps), np.float32)
        sums = csr_array((ones, (steps // size, steps)), (len(self) // size, len(self)))
        return torch.as_tensor((sums @ self.matrix).toarray()[:, :-1], device=self.device)

    def totals(
        self, steps: np.ndarray, states: np.ndarray, shares: np.ndarray, size: int
    ) -> np.ndarray:
        """(folds, size, units + 1) spikes and time, if those shares of steps go to those states."""
        totals, matrix = np.zeros((FOLDS, size, self.matrix.shape[1]), np.float32), self.matrix
        rows = (self.fold[steps] * size + states).astype(np.int32)
        _add_rows(
            matrix.indptr, matrix.indices, matrix.data, steps.astype(np.int32), rows,
            shares.astype(np.float32), totals.reshape(FOLDS * size, -1),
        )  # fmt: skip
        return totals

    def cells(self, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each overlap of a step with a state of an event: the step, state, share and event."""
        event, state = np.nonzero(np.isfinite(np.diff(knots)))
        start, stop = (np.clip(knots[event, state + side], 0, len(self)) for side in (0, 1))
        step, cell = ragged_range(start.astype(int), np.ceil(np.maximum(start, stop)).astype(int))
        share = np.minimum(stop[cell], step + 1) - np.maximum(start[cell], step)
        return step, state[cell], np.maximum(share, 0), event[cell]

    def totals_along(self, knots: np.ndarray) -> np.ndarray:
        return self.totals(*self.cells(knots)[:3], knots.shape[1] - 1)

    def knots_of(self, events: Events) -> np.ndarray:
        """The knots of those events that are centred in the ranges."""
        events = events[contains(self.ranges, events.middles)]
        owner = np.searchsorted(self.ranges[:, 0], events.middles, side="right")[:, None] - 1
        steps = self.firsts[owner] + (events.knots - self.ranges[owner, 0]) / self.step
        answer: np.ndarray = np.clip(steps, self.firsts[owner], self.firsts[owner + 1])
        return answer

    def events_at(self, knots: np.ndarray, score: np.ndarray, epochs: np.ndarray) -> Events:
        """Knots as events in bins. States that one lacks go on at the typical pace."""
        seen, states = np.isfinite(knots), np.arange(knots.shape[1])
        nearest = np.clip(states, seen.argmax(1)[:, None], (seen * states).max(1)[:, None])
        steps = np.take_along_axis(knots, nearest, 1)
        owner = self.range_of(steps.mean(1))[:, None]
        bins = self.ranges[owner, 0] + (steps + states - nearest - self.firsts[owner]) * self.step
        epoch = np.searchsorted(epochs[:, 0], self.ranges[owner[:, 0], 0], side="right") - 1
        return Events(bins, epochs[epoch], score)


def counts_of(
    scene: Scene, ranges: np.ndarray, step: int, units: np.ndarray | None = None
) -> Counts:
    """Count all units, or some. A moment is in the same fold whatever ranges are counted."""
    units = np.arange(scene.recording.n_units) if units is None else units
    ranges = ranges[np.diff(ranges)[:, 0] >= step]
    spikes = tally(scene.recording, units, ranges, step)
    rows = np.insert(spikes.rows, spikes.starts[1:], len(units))
    starts = (spikes.starts + np.arange(len(spikes) + 1)).astype(np.int32)
    matrix = csr_array(
        (np.ones(len(rows), np.float32), rows, starts), (len(spikes), len(units) + 1)
    )
    matrix.sum_duplicates()

    index, owner = ragged_range(spikes.firsts[:-1], spikes.firsts[1:])
    n_steps = scene.recording.n_bins // step
    size = max(min(_FOLD_STEPS, n_steps // (8 * FOLDS)), 10)
    block = (ranges[owner, 0] // step + index - spikes.firsts[owner]) // size
    deal = dealt(n_steps // size + 1, FOLDS)
    mean = (scene.rate[units] * step).astype(np.float32)
    return Counts(matrix, mean, deal[block], ranges, spikes.firsts, step, scene.device)


def counts_around(
    scene: Scene, even: np.ndarray, ranges: np.ndarray, events: list[Events]
) -> Counts:
    """Count a sample of the ranges, and the time around some events."""
    return counts_of(scene, with_events(scene, even, ranges, events), scene.step)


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
            total[np.uint32(columns[entry])] += share * values[entry]
