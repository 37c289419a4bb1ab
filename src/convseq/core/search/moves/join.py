"""Join two chains that are the first and second part of one sequence.

A rule decides, since the likelihood is about the same either way.
"""

import numpy as np

from convseq.core.hmm.alignment import at_even_pace, mostly_seen, occupancy
from convseq.core.hmm.em import Fit
from convseq.core.hmm.events import COMPARABLE, LEAST_EVENTS
from convseq.core.search.moves.boundaries import (
    LEAST_STATES,
    REACH,
    most_states,
    pauses_in,
    strongest_start,
)
from convseq.core.search.objective import Move, background_log_likelihood


def joins(fit: Fit, bounded: bool, recut: bool = False) -> list[Move]:
    """One chain for two that nearly always follow each other, with no pause between.

    Two that are too long for one chain meet wherever their proposals did. With `recut` they are
    cut anew, so that their strongest stretch stays whole.
    """
    counts, times, sizes = fit.counts, fit.path.entry_times, list(map(len, fit.path.spans))
    if len(sizes) < 2:
        return []
    spans = np.concatenate(fit.path.spans)
    order = spans[:, 0].argsort()
    (start, stop), chain = spans[order].T, np.arange(len(sizes)).repeat(sizes)[order]
    event = order - np.cumsum([0, *sizes])[chain]
    adjoin = np.flatnonzero(
        (start[1:] - stop[:-1] <= REACH) & (np.diff(counts.range_of(start)) == 0)
    )
    pairs = np.zeros((len(sizes), len(sizes)))
    np.add.at(pairs, (chain[adjoin], chain[adjoin + 1]), 1)
    np.fill_diagonal(pairs, 0)
    share = pairs / np.maximum.outer(sizes, sizes).clip(1) * (pairs >= LEAST_EVENTS)
    if share.max() < COMPARABLE:
        return []

    by_step = fit.posterior.log_likelihood - background_log_likelihood(fit)
    moves = []
    for a, b in sorted(np.argwhere(share >= COMPARABLE).tolist(), key=lambda ab: -share[*ab]):
        first = adjoin[(chain[adjoin] == a) & (chain[adjoin + 1] == b)]
        both = at_even_pace(np.hstack([times[a][event[first]], times[b][event[first + 1]]]))
        cells, size = occupancy(both, len(counts)), both.shape[1] - 1
        gain, most = cells.by_state(by_step[cells.steps], size), most_states(both, bounded)
        if (recut or size <= most) and not pauses_in(gain, both):
            moves.append(Move((a, b), [both] if size <= most else _recut(both, gain, most)))
    return moves


def _recut(entry_times: np.ndarray, gain: np.ndarray, most: int) -> list[np.ndarray]:
    """The strongest stretch of `most` states, and what comes before and after it."""
    first = strongest_start(gain, most)
    cuts = slice(first + 1), slice(first, first + most + 1), slice(first + most, None)
    parts = [mostly_seen(entry_times[:, cut]) for cut in cuts]
    return [part for part in parts if part.shape[1] > LEAST_STATES and len(part) >= LEAST_EVENTS]
