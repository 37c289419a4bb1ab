"""Join two chains that are the first and second part of one sequence."""

import numpy as np

from convseq.core.model import measures
from convseq.core.model.joint import LEAST_EVENTS, Joint
from convseq.core.model.knots import evened, mostly_seen
from convseq.core.search.moves.extent import (
    FOLLOWS,
    LEAST_STATES,
    REACH,
    room_for,
    strongest_start,
    waits_in,
)


def join(joint: Joint, bounded: bool, recut: bool = False) -> bool:
    """Make one chain of two that nearly always follow each other, with no wait between.

    Two that are too long for one chain meet wherever their proposals did. With `recut` they are
    cut anew, so that their strongest stretch stays whole.
    """
    strands, counts = joint.strands, joint.counts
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
    gain = joint.evidence - measures.background_evidence(joint)
    free, made = np.ones(len(strands), bool), {}
    for a, b in sorted(np.argwhere(share >= FOLLOWS).tolist(), key=lambda ab: -share[*ab]):
        if free[a] and free[b]:
            own = adjoin[(chain[adjoin] == a) & (chain[adjoin + 1] == b)]
            knots = evened(np.c_[strands[a].knots[event[own]], strands[b].knots[event[own + 1]]])
            (step, state, shares, _), size = counts.cells(knots), knots.shape[1] - 1
            along = np.bincount(state, shares * gain[step], size)
            room = room_for(knots, bounded)
            if (recut or size <= room) and not waits_in(along, knots):
                pieces = [knots] if size <= room else _cut_around_strongest(knots, along, room)
                made[a, b] = [joint.strand_at(piece, strands[a], strands[b]) for piece in pieces]
                free[[a, b]] = False
    return joint.exchange(made)


def _cut_around_strongest(knots: np.ndarray, gain: np.ndarray, room: int) -> list[np.ndarray]:
    first = strongest_start(gain, room)
    pieces = knots[:, : first + 1], knots[:, first : first + room + 1], knots[:, first + room :]
    seen = [mostly_seen(piece) for piece in pieces if piece.shape[1] > LEAST_STATES]
    return [piece for piece in seen if len(piece) >= LEAST_EVENTS]
