"""The claim that a chain's members fire together, tested on data that it was not fitted to.

Under the null each member's train could as well be rotated by itself within a block of time. So
its likelihood for an event at any one place, over its mean for all places, is 1 on average. The
same holds for the product over members, for the mean of that over places, and for the product
over blocks, which is thus an e-value.
"""

import numpy as np
from scipy.special import logsumexp

from convseq.core.kernel.compiled import vectorised
from convseq.core.kernel.tally import project, tally
from convseq.core.kernel.timeline import split
from convseq.core.model.chain import Chain
from convseq.core.model.scene import Scene

_STAKE = 0.9  # the rest is kept back, for events that a unit skips
_BLOCK_LENGTHS = (3, 6)  # of the chain; a rate that changes more slowly is no evidence
_MOST_BLOCKS = 100
_OCCUPIED = (0.8, 0.3, 0.1, 0.01)  # guesses at the share of blocks that hold an event


def log_evidence(scene: Scene, chain: Chain, ranges: np.ndarray) -> float:
    """The log of an e-value against independent members. One over it is a p-value."""
    per_spike, totals = chain.evidence(scene).per_spike[:, ::-1].copy(), []
    for lengths in _BLOCK_LENGTHS:
        blocks = _busiest_blocks(scene, chain, split(ranges, lengths * chain.length))
        spikes = tally(scene.recording, chain.units, blocks, chain.step)
        logs = _block_evidence(spikes.rows, spikes.starts, spikes.firsts, per_spike)
        totals += [np.logaddexp(np.log1p(-own), np.log(own) + logs).sum(0) for own in _OCCUPIED]
    # Two coupled units are not a sequence, so the evidence must last without any one member.
    return float(logsumexp(totals, 0).min() - np.log(len(totals)))


def _busiest_blocks(scene: Scene, chain: Chain, blocks: np.ndarray) -> np.ndarray:
    """The blocks in which the members fire most. No rotation would change that choice."""
    blocks = blocks[np.diff(blocks)[:, 0] > chain.step]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    spikes = tally(scene.recording, chain.units, blocks, chain.step)
    busy = project(spikes, chain.spike_worth(scene)[:, None], scene.device)[:, 0]
    busy = np.add.reduceat(busy, spikes.firsts[:-1]) / np.diff(spikes.firsts)
    return blocks[np.sort(np.argsort(-busy, kind="stable")[:_MOST_BLOCKS])]


@vectorised
def _block_evidence(
    rows: np.ndarray, starts: np.ndarray, firsts: np.ndarray, per_spike: np.ndarray
) -> np.ndarray:
    """(blocks, members): the log of each block's e-value if that member is left out.

    `per_spike` has the last state first, so that it lies along the places where an event may end.
    """
    n_members, n_states = per_spike.shape
    logs = np.zeros((len(firsts) - 1, n_members))
    for block in range(len(logs)):
        first, length = firsts[block], firsts[block + 1] - firsts[block]
        odds, fired = np.zeros((n_members, length + n_states)), np.zeros(n_members, np.bool_)
        for step in range(length):
            for row in rows[starts[first + step] : starts[first + step + 1]]:
                fired[row], own, worth = True, odds[row, step:], per_spike[row]
                for state in range(n_states):
                    own[state] += worth[state]
        together, scale = np.ones(length), 0.0
        for row in range(n_members):
            if fired[row]:
                for place in range(length, length + n_states):
                    odds[row, place % length] += odds[row, place]
                own = odds[row, :length]
                best, total = own.max(), 0.0
                for place in range(length):
                    own[place] = np.exp(own[place] - best)
                    total += own[place]
                largest = together.max()
                scale += np.log(largest)
                for place in range(length):
                    own[place] = 1 - _STAKE + _STAKE * length / total * own[place]
                    together[place] *= own[place] / largest
        for row in range(n_members):
            total = 0.0
            for place in range(length):
                total += together[place] / odds[row, place] if fired[row] else together[place]
            logs[block, row] = scale + np.log(total / length)
    return logs
