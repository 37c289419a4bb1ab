"""The claim that a chain's members fire together, tested on data that it was not fitted to.

Under the null each member's train could as well be rotated by itself within a block of time. So
its likelihood for an event at any one place, over its mean for all places, is 1 on average. The
same holds for the product over members, for the mean of that over places, and for the product
over blocks, which is thus an e-value.
"""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, rfft

from convseq.core.binned.counts import counts_of
from convseq.core.binned.ranges import split
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain

_PARTICIPATION = 0.9  # the prior probability that a member takes part in an event
_BLOCK_LENGTHS = (3, 6)  # of the chain; a rate that changes more slowly is no evidence
_MOST_BLOCKS = 100
_OCCUPIED = np.array([0.8, 0.3, 0.1, 0.01])  # priors on the share of blocks that hold an event


def log_e_value(binned: BinnedSpikes, chain: Chain, ranges: np.ndarray) -> float:
    """Against independent members. One over an e-value is a p-value.

    Dips are left out, or a chain of chance units could pass on the silence between real events.
    """
    chain = replace(chain, excess=chain.fields)
    per_spike, totals = chain.terms(binned).per_spike.T, []
    for lengths in _BLOCK_LENGTHS:
        blocks = _busiest_blocks(binned, chain, split(ranges, lengths * chain.length))
        counts = counts_of(binned, blocks, chain.units, chain.step)
        matrix, sizes = counts.dense[:, :-1].cpu().numpy().T, np.diff(counts.firsts)
        logs = np.empty((len(sizes), len(chain.units)))
        for size in np.unique(sizes):
            steps = counts.firsts[:-1][sizes == size, None] + np.arange(size)
            logs[sizes == size] = block_log_e_values(matrix[:, steps], per_spike)
        totals += [
            np.log1p(-p) * len(logs) + np.logaddexp(0, logs + np.log(p / (1 - p))).sum(0)
            for p in _OCCUPIED
        ]
    # Two coupled units are not a sequence, so the evidence must last without any one member.
    return float(np.logaddexp.reduce(totals).min() - np.log(len(totals)))


def _busiest_blocks(binned: BinnedSpikes, chain: Chain, blocks: np.ndarray) -> np.ndarray:
    """The blocks in which the members fire most. No rotation would change that choice."""
    blocks = blocks[np.diff(blocks)[:, 0] > chain.step]
    if len(blocks) <= _MOST_BLOCKS:
        return blocks
    counts = counts_of(binned, blocks, chain.units, chain.step)
    busy = counts.weighted_sum(chain.nats_per_spike(binned))
    busy = np.add.reduceat(busy, counts.firsts[:-1]) / np.diff(counts.firsts)
    return blocks[np.sort(np.argsort(-busy, kind="stable")[:_MOST_BLOCKS])]


def block_log_e_values(counts: np.ndarray, per_spike: np.ndarray) -> np.ndarray:
    """(blocks, members): the log of each block's e-value if that member is left out.

    `counts` is (members, blocks, steps), and `per_spike` (members, states).
    """
    n_members, _, length = counts.shape
    wrapped = np.zeros((n_members, -(-per_spike.shape[1] // length) * length), np.float32)
    wrapped[:, : per_spike.shape[1]] = per_spike
    kernel = rfft(wrapped.reshape(n_members, 1, -1, length).sum(2)).conj()
    # Each member's log-likelihood of an event at each place is a circular cross-correlation.
    logs = irfft(rfft(counts) * kernel, length)
    odds = np.exp(np.maximum(logs - logs.max(2, keepdims=True), -60))
    odds = odds * (_PARTICIPATION / odds.mean(2, keepdims=True)) + (1 - _PARTICIPATION)
    together = np.log(odds).sum(0)
    peak = together.max(1, keepdims=True)
    means = (np.exp(np.maximum(together - peak, -60)) / odds).mean(2)
    answer: np.ndarray = np.log(means).T + peak
    return answer
