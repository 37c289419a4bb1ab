"""Join two chains that are the first and second part of one sequence."""

import numpy as np

from convseq.core.hmm.alignment import evened, mostly_seen
from convseq.core.hmm.em import LEAST_EVENTS, Model
from convseq.core.search import objective as measures
from convseq.core.search.moves.boundaries import (
    FOLLOWS,
    LEAST_STATES,
    REACH,
    room_for,
    strongest_start,
    waits_in,
)


def join(model: Model, bounded: bool, recut: bool = False) -> bool:
    """Make one chain of two that nearly always follow each other, with no wait between.

    Two that are too long for one chain meet wherever their proposals did. With `recut` they are
    cut anew, so that their strongest stretch stays whole.
    """
    strands, counts = model.strands, model.counts
    events = sorted((*span, k, e) for k, s in enumerate(strands) for e, span in enumerate(s.spans))
    start, stop, chain, event = np.array(events, int).reshape(-1, 4).T
    adjoin = np.flatnonzero(
        (start[1:] - stop[:-1] <= REACH) & (np.diff(counts.range_of(start)) == 0)
    )
    pairs = np.zeros((len(strands), len(strands)))
    np.add.at(pairs, (chain[adjoin], chain[adjoin + 1]), 1)
    np.fill_diagonal(pairs, 0)
    sizes = np.bincount(chain, minlength=len(strands))
    share = pairs / np.maximum.outer(sizes, sizes).clip(1) * (pairs >= LEAST_EVENTS)
    if share.max(initial=0) < FOLLOWS:
        return False
    gain = model.evidence - measures.background_evidence(model)
    free, made = np.ones(len(strands), bool), {}
    for a, b in sorted(np.argwhere(share >= FOLLOWS).tolist(), key=lambda ab: -share[*ab]):
        if free[a] and free[b]:
            own = adjoin[(chain[adjoin] == a) & (chain[adjoin + 1] == b)]
            entry_times = evened(
                np.c_[strands[a].entry_times[event[own]], strands[b].entry_times[event[own + 1]]]
            )
            (step, state, shares, _), size = counts.cells(entry_times), entry_times.shape[1] - 1
            along = np.bincount(state, shares * gain[step], size)
            room = room_for(entry_times, bounded)
            if (recut or size <= room) and not waits_in(along, entry_times):
                pieces = (
                    [entry_times]
                    if size <= room
                    else _cut_around_strongest(entry_times, along, room)
                )
                made[a, b] = [model.strand_at(piece, strands[a], strands[b]) for piece in pieces]
                free[[a, b]] = False
    return model.exchange(made)


def _cut_around_strongest(entry_times: np.ndarray, gain: np.ndarray, room: int) -> list[np.ndarray]:
    first = strongest_start(gain, room)
    pieces = (
        entry_times[:, : first + 1],
        entry_times[:, first : first + room + 1],
        entry_times[:, first + room :],
    )
    seen = [mostly_seen(piece) for piece in pieces if piece.shape[1] > LEAST_STATES]
    return [piece for piece in seen if len(piece) >= LEAST_EVENTS]
