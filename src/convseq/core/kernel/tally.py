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
        rows, starts = _rotate(self.rows, self.starts, edges, turns)
        return replace(self, rows=rows, starts=starts)


def tally(recording: Recording, units: np.ndarray, ranges: np.ndarray, step: int) -> Tally:
    """Count spikes. What is left of a range after its last whole step is dropped."""
    ranges = np.ascontiguousarray(ranges, np.int64)
    firsts = np.r_[0, (np.diff(ranges)[:, 0] // step).cumsum()]
    rows, starts = _count(
        recording.bins, recording.offsets, units.astype(np.int64), ranges, firsts, step
    )
    return Tally(rows, starts, len(units), step, ranges, firsts)


@compiled
def _count(
    bins: np.ndarray,
    offsets: np.ndarray,
    units: np.ndarray,
    ranges: np.ndarray,
    firsts: np.ndarray,
    step: int,
) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort by step: one pass to size the steps, and one to fill them."""
    starts, rows = np.zeros(firsts[-1] + 2, np.int32), np.zeros(0, np.int32)
    for filling in range(2):
        for row in range(len(units)):
            spike, last = offsets[units[row]], offsets[units[row] + 1]
            for index in range(len(ranges)):
                origin, first = ranges[index, 0], firsts[index]
                end = origin + (firsts[index + 1] - first) * step
                if spike < last and bins[spike] < origin:
                    spike = first_at(bins, spike, last, float(origin))
                while spike < last and bins[spike] < end:
                    place = first + np.uint32(bins[spike] - origin) // np.uint32(step) + 1
                    if filling:
                        rows[starts[place]] = row
                    starts[place + 1 - filling] += 1
                    spike += 1
        if not filling:
            for place in range(1, len(starts)):
                starts[place] += starts[place - 1]
            rows = np.zeros(int(starts[-1]), np.int32)
    return rows, starts[:-1]


@compiled
def _rotate(
    rows: np.ndarray, starts: np.ndarray, edges: np.ndarray, turns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    moved, places = np.zeros(len(starts) + 1, np.int32), np.zeros(len(rows), np.int32)
    for block in range(len(edges) - 1):
        first, last = edges[block], edges[block + 1]
        for step in range(first, last):
            for spike in range(starts[step], starts[step + 1]):
                place = step + turns[block, rows[spike]]
                places[spike] = place - (last - first) if place >= last else place
                moved[places[spike] + 2] += 1
    for place in range(1, len(moved)):
        moved[place] += moved[place - 1]
    turned = np.zeros(len(rows), np.int32)
    for spike in range(len(rows)):
        turned[moved[places[spike] + 1]] = rows[spike]
        moved[places[spike] + 1] += 1
    return turned, moved[:-1]


def _sums(rows: np.ndarray, starts: np.ndarray, table: torch.Tensor) -> torch.Tensor:
    """For each bag of rows, the sum of those rows of the table."""
    index, offsets = (torch.as_tensor(a, device=table.device) for a in (rows, starts[:-1]))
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
    trigger_of = np.full(n_rows, -1, np.int32)
    trigger_of[triggers] = np.arange(len(triggers))
    # A chunk must outweigh the cost of adding its answer to the total.
    size = max(_DENSE_CELLS // n_rows, 4 * len(triggers))
    for first in range(0, len(counts), size):
        last = min(first + size, len(counts))
        table = np.zeros((last - first + 2 * reach, n_rows), np.float32)
        starts = np.zeros(len(triggers) + 2, np.int32)
        rows = _chunk(counts.rows, counts.starts, trigger_of, first, last, table, starts)
        present, starts = torch.as_tensor(table, device=device), starts[:-1]
        active += present[reach : len(present) - reach].sum(0)
        for lag in range(n_lags):
            pairs[:, lag] += _sums(rows, starts, present[lag:])
    return active, pairs


@compiled
def _chunk(
    rows: np.ndarray,
    starts: np.ndarray,
    trigger_of: np.ndarray,
    first: int,
    last: int,
    table: np.ndarray,
    bags: np.ndarray,
) -> np.ndarray:
    """Mark in `table` who fires in and around some steps. Returns each trigger's steps, in bags."""
    reach, count = (len(table) - (last - first)) // 2, 0
    found = np.zeros(2 * int(starts[last] - starts[first]), np.int32)
    for step in range(max(first - reach, 0), min(last + reach, len(starts) - 1)):
        for spike in range(starts[step], starts[step + 1]):
            row, trigger = rows[spike], trigger_of[rows[spike]]
            if trigger >= 0 and first <= step < last and not table[step - first + reach, row]:
                found[2 * count], found[2 * count + 1] = trigger, step - first
                bags[trigger + 2] += 1
                count += 1
            table[step - first + reach, row] = 1
    for place in range(1, len(bags)):
        bags[place] += bags[place - 1]
    steps = np.zeros(count, np.int32)
    for index in range(count):
        steps[bags[found[2 * index] + 1]] = found[2 * index + 1]
        bags[found[2 * index] + 1] += 1
    return steps
