"""The claim that a chain's members fire together, tested on data that it was not fitted to.

Under the null each member's train could as well be rotated by itself within a block of time. So
its likelihood for an event at any one place, over its mean for all places, is 1 on average. The
same holds for the product over members, for the mean of that over places, and for the product
over blocks, which is thus an e-value.
"""

import numpy as np
from scipy.special import logsumexp

from convseq.core.binned.products import project
from convseq.core.binned.ranges import split
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.binned.tally import Tally, tally
from convseq.core.hmm.chain import Chain
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.lanes import (
    LANES,
    exp,
    highest,
    larger,
    only_above,
    padded,
    room,
    spread,
    tiled,
    total,
)

_STAKE = 0.9  # the rest is kept back, for events that a unit skips
_BLOCK_LENGTHS = (3, 6)  # of the chain; a rate that changes more slowly is no evidence
_MOST_BLOCKS = 100
_NEVER, _LEAST_LOG = -1e30, -60.0
_NEGLIGIBLE = 1e-30  # of the likeliest place; to drop a place can only lose evidence
_OCCUPIED = (0.8, 0.3, 0.1, 0.01)  # guesses at the share of blocks that hold an event


def log_evidence(binned: BinnedSpikes, chain: Chain, ranges: np.ndarray) -> float:
    """The log of an e-value against independent members. One over it is a p-value."""
    per_spike, totals = chain.evidence(binned).per_spike[:, ::-1], []
    for lengths in _BLOCK_LENGTHS:
        blocks = _busiest_blocks(binned, chain, split(ranges, lengths * chain.length))
        spikes = tally(binned.recording, chain.units, blocks, chain.step)
        logs = _block_evidence(spikes, per_spike)
        totals += [np.logaddexp(np.log1p(-own), np.log(own) + logs).sum(0) for own in _OCCUPIED]
    # Two coupled units are not a sequence, so the evidence must last without any one member.
    return float(logsumexp(totals, 0).min() - np.log(len(totals)))


def _busiest_blocks(binned: BinnedSpikes, chain: Chain, blocks: np.ndarray) -> np.ndarray:
    """The blocks in which the members fire most. No rotation would change that choice."""
    blocks = blocks[np.diff(blocks)[:, 0] > chain.step]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    spikes = tally(binned.recording, chain.units, blocks, chain.step)
    busy = project(spikes, chain.spike_worth(binned)[:, None], binned.device)[:, 0]
    busy = np.add.reduceat(busy, spikes.firsts[:-1]) / np.diff(spikes.firsts)
    return blocks[np.sort(np.argsort(-busy, kind="stable")[:_MOST_BLOCKS])]


def _block_evidence(spikes: Tally, per_spike: np.ndarray) -> np.ndarray:
    """(blocks, members): the log of each block's e-value if that member is left out.

    `per_spike` has the last state first, so that it lies along the places where an event may end.
    """
    (n_members, n_states), lengths = per_spike.shape, np.diff(spikes.firsts)
    table, width = room(n_members, n_states), lengths.max(initial=0) + padded(n_states)
    table[:, :n_states] = per_spike
    means, scales = np.zeros((len(lengths), n_members)), np.zeros(len(lengths))
    _multiply(
        spikes.rows,
        spikes.starts,
        spikes.firsts,
        table,
        room(n_members, width),
        room(2, width),
        means,
        scales,
    )
    answer: np.ndarray = np.log(means) + scales[:, None]
    return answer


@compiled
def _multiply(
    rows: np.ndarray, starts: np.ndarray, firsts: np.ndarray, per_spike: np.ndarray,
    logs: np.ndarray, work: np.ndarray, means: np.ndarray, scales: np.ndarray,
) -> None:  # fmt: skip
    """Each e-value is its entry in `means` times the exponential of its block's scale."""
    worth, odds, together, inside = tiled(per_spike), tiled(logs), tiled(work[0]), tiled(work[1])
    for block in range(len(means)):
        first, length = firsts[block], firsts[block + 1] - firsts[block]
        for step in range(length):
            for spike in range(starts[first + step], starts[first + step + 1]):
                own = tiled(logs[rows[spike]][step:])
                for tile in range(worth.shape[1]):
                    own[tile] += worth[rows[spike], tile]
        for place in range(work.shape[1]):
            work[0, place] = work[1, place] = place < length
        tiles, largest = -(-length // LANES), np.float32(1)
        for row in range(len(odds)):
            for place in range(length + per_spike.shape[1] - 1, length - 1, -1):
                logs[row, place - length] += logs[row, place]
                logs[row, place] = 0
            own, top, summed = odds[row], spread(-np.inf), spread(0)
            for tile in range(tiles):
                top = larger(top, own[tile] + (1 - inside[tile]) * _NEVER)
            best, top = highest(top), spread(0)
            for tile in range(tiles):
                own[tile] = (
                    exp(larger((own[tile] - best) * inside[tile], _LEAST_LOG)) * inside[tile]
                )
                summed += own[tile]
            gain = _STAKE * length / total(summed)
            for tile in range(tiles):
                own[tile] = own[tile] * gain + (1 - _STAKE)
                together[tile] = only_above(together[tile] * own[tile] / largest, _NEGLIGIBLE)
                top = larger(top, together[tile])
            scales[block], largest = scales[block] + np.log(largest), highest(top)
        for row in range(len(odds)):
            summed = spread(0)
            for tile in range(tiles):
                summed, odds[row, tile] = summed + together[tile] / odds[row, tile], spread(0)
            means[block, row] = total(summed) / length
