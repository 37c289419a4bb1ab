"""Spike counts in coarse steps, held sparse."""

from dataclasses import dataclass, replace

import numpy as np

from convseq.core.binned.ranges import Recording
from convseq.core.runtime.compiled import compiled, first_at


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
