"""Spike counts in coarse steps, held sparse, and their products with tables on a device."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from convseq.core.kernel.compiled import compiled, first_at
from convseq.core.kernel.timeline import Recording

_DENSE_CELLS = 1_000_000  # of the table behind `coincidences`, so that it stays in the cache


@dataclass(frozen=True)
class Tally:
    """Some units' spikes in some ranges of a recording, laid end to end in steps of `step` bins.

    Step t holds a spike of the unit at each of ``rows[starts[t]:starts[t + 1]]``.
    Range r begins at step ``firsts[r]``.
    """

    rows: np.ndarray
    starts: np.ndarray
    n_rows: int
    step: int
    ranges: np.ndarray
    firsts: np.ndarray

    def __len__(self) -> int:
        return len(self.starts) - 1

    def range_of(self, steps: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.firsts, steps, side="right") - 1

    def rotated(self, edges: np.ndarray, rng: np.random.Generator) -> "Tally":
        """Each unit's spikes turned by their own amount between each two edges."""
        turns = rng.integers(np.diff(edges)[:, None], size=(len(edges) - 1, self.n_rows))
        rows, starts = np.empty_like(self.rows), np.zeros(len(self) + 2, np.uint32)
        _rotate(self.rows, self.starts, edges, turns, np.empty_like(rows), rows, starts)
        return replace(self, rows=rows, starts=starts[:-1])


def tally(recording: Recording, units: np.ndarray, ranges: np.ndarray, step: int) -> Tally:
    """Count spikes. What is left of a range after its last whole step is dropped."""
    ranges = np.ascontiguousarray(ranges, np.int64)
    firsts = np.r_[0, (np.diff(ranges)[:, 0] // step).cumsum()]
    starts, units = np.zeros(firsts[-1] + 2, np.uint32), units.astype(np.int64)
    # A counting sort by step: one pass to size the steps, and one to fill them.
    where = recording.bins, recording.offsets, units, ranges, firsts, step
    _count(*where, starts[1:], starts[:0])
    rows = np.empty(np.cumsum(starts, out=starts)[-1], np.uint32)
    _count(*where, starts, rows)
    return Tally(rows, starts[:-1], len(units), step, ranges, firsts)


@compiled
def _count(
    bins: np.ndarray, offsets: np.ndarray, units: np.ndarray, ranges: np.ndarray,
    firsts: np.ndarray, step: int, places: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Add each step's spikes to the place after it. If there are `rows`, put them there too."""
    for row in range(len(units)):
        spike, last = offsets[units[row]], offsets[units[row] + 1]
        for index in range(len(ranges)):
            origin, own = ranges[index, 0], places[firsts[index] + 1 :]
            end = origin + (firsts[index + 1] - firsts[index]) * step
            if spike < last and bins[spike] < origin:
                spike = first_at(bins, spike, last, float(origin))
            while spike < last and bins[np.uint64(spike)] < end:
                place = np.uint32(bins[np.uint64(spike)] - origin) // np.uint32(step)
                if len(rows):
                    rows[own[place]] = row
                own[place] += 1
                spike += 1


@compiled
def _rotate(
    rows: np.ndarray, starts: np.ndarray, edges: np.ndarray, turns: np.ndarray,
    places: np.ndarray, turned: np.ndarray, moved: np.ndarray,
) -> None:  # fmt: skip
    """Fills in the `turned` rows and their `moved` starts. `places` is room to work in."""
    sizes, ends = moved[2:], moved[1:]
    for block in range(len(edges) - 1):
        first, last, turn = edges[block], edges[block + 1], turns[block]
        for step in range(first, last):
            for spike in range(np.uint64(starts[step]), np.uint64(starts[step + 1])):
                place = step + turn[rows[spike]]
                places[spike] = place - (last - first) * (place >= last)
                sizes[places[spike]] += 1
    for place in range(len(sizes)):
        sizes[place] += ends[place]
    for spike in range(len(rows)):
        turned[ends[places[spike]]] = rows[spike]
        ends[places[spike]] += 1


def _sums(rows: np.ndarray, starts: np.ndarray, table: torch.Tensor) -> torch.Tensor:
    """For each bag of rows, the sum of those rows of the table."""
    index, offsets = (
        torch.as_tensor(a.view(np.int32), device=table.device) for a in (rows, starts[:-1])
    )
    return embedding_bag(index, table, offsets, mode="sum")


def project(counts: Tally, table: np.ndarray, device: torch.device) -> np.ndarray:
    """The (steps, rows) counts times a (rows, columns) table, summed spike by spike."""
    weights = torch.as_tensor(np.ascontiguousarray(table, np.float32), device=device)
    return _sums(counts.rows, counts.starts, weights).cpu().numpy()


def coincidences(
    counts: Tally, triggers: np.ndarray, reach: int, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """In how many steps each unit fires, and how often at each lag from a step of each trigger.

    The second is (triggers, 2 * reach + 1, rows). A unit counts once in a step.
    """
    n_lags, n_rows = 2 * reach + 1, counts.n_rows
    pairs = torch.zeros((len(triggers), n_lags, n_rows), dtype=torch.float32, device=device)
    active = torch.zeros(n_rows, dtype=torch.float32, device=device)
    trigger_of = np.full(n_rows, -1)
    trigger_of[triggers] = np.arange(len(triggers))
    # A chunk must outweigh the cost of adding its answer to the total.
    size = max(_DENSE_CELLS // n_rows, 4 * len(triggers))
    for first in range(0, len(counts), size):
        last = min(first + size, len(counts))
        table = np.zeros((last - first + 2 * reach, n_rows), np.float32)
        own = counts.starts[max(first - reach, 0) : last + reach + 1]
        steps = np.arange(len(own) - 1).repeat(np.diff(own)) + max(reach - first, 0)
        units = counts.rows[own[0] : own[-1]]
        table[steps, units] = 1
        # Each trigger's steps, in bags.
        keys = trigger_of[units] * len(table) + steps
        keys = np.sort(keys[(keys >= 0) & (steps >= reach) & (steps < len(table) - reach)])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        rows = (keys % len(table) - reach).astype(np.int32)
        starts = keys.searchsorted(np.arange(len(triggers) + 1) * len(table)).astype(np.int32)
        present = torch.as_tensor(table, device=device)
        active += present[reach : len(present) - reach].sum(0)
        for lag in range(n_lags):
            pairs[:, lag] += _sums(rows, starts, present[lag:])
    return active, pairs
