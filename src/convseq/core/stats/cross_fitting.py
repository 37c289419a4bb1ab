"""Some units place a chain's events, and the others are tested on them.

So no spike both places an event and vouches for it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.binned import holdout
from convseq.core.binned.counts import counts_around
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain, Events
from convseq.core.hmm.em import Model
from convseq.core.hmm.single_chain import clear_events
from convseq.core.runtime.threads import each

MOST_EVENTS = 200  # enough to test a chain, and to time any unit


class CrossFit(NamedTuple):
    """Events, and a mask of the units that had no say in them."""

    events: Events
    tested: np.ndarray


def cross_fits(
    binned: BinnedSpikes, model: Model, even: np.ndarray, chains: dict[int, Chain], count: int
) -> list[list[CrossFit]]:
    """For some strands, by index, a trial for each of `count` groups, as the model places them.

    Of a long recording the sample `even` is read, and the time around the events of rare chains.
    """
    epochs, made = binned.recording.epochs, {k: list[CrossFit]() for k in chains}
    rare = [own for k, own in chains.items() if holdout.is_rare(model.events(k, epochs), even)]
    counts = model.counts if even is epochs else counts_around(binned, even, epochs, [])

    def place(tested: np.ndarray) -> list[Events]:
        own = counts
        if rare and even is not epochs:
            sampled_events = [
                clear_events(binned, chain.among(~tested), holdout.SAMPLED_EVENTS) for chain in rare
            ]
            own = counts_around(binned, even, epochs, sampled_events)
        placed = model.decoded_from(~tested, own)
        return [placed.events(k, epochs) for k in chains]

    groups = _groups(binned, list(chains.values()), count)
    for tested, placed in zip(groups, each(place, groups), strict=True):
        for k, events in zip(chains, placed, strict=True):
            if len(events):
                made[k].append(CrossFit(events.spread(MOST_EVENTS), tested))
    return list(made.values())


def agreement(binned: BinnedSpikes, model: Model, chains: dict[int, Chain]) -> np.ndarray:
    """For some strands, the share of the events from one half of the units that the other sees."""
    groups = _groups(binned, list(chains.values()), 2)
    halves = each(partial(model.decoded_from, counts=model.counts), groups)
    shares = np.zeros(len(chains))
    for index, k in enumerate(chains):
        middles = [half.strands[k].spans.sum(1) // 2 for half in halves]
        seen = np.r_[halves[1].holder[middles[0]], halves[0].holder[middles[1]]] == k
        shares[index] = seen.sum() / max(len(seen), 1)
    return shares


def _groups(binned: BinnedSpikes, chains: list[Chain], count: int) -> np.ndarray:
    """(count, units) masks, each with its share of the evidence all along each chain."""
    n_units, parts = binned.recording.n_units, []
    for chain in chains:
        worth = np.zeros((n_units, chain.n_states), np.float32)
        worth[chain.units] = gaussian_filter1d(chain.worth(binned), chain.n_states / 8, axis=1)
        parts.append(worth / np.linalg.norm(worth.sum(0)))
    evidence = np.concatenate(parts, 1)
    sizes, held = np.square(evidence).sum(1), np.zeros((count, evidence.shape[1]), np.float32)
    group = np.arange(n_units) % count
    for unit in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        group[unit] = (held @ evidence[unit]).argmin()
        held[group[unit]] += evidence[unit]
    answer: np.ndarray = group == np.arange(count)[:, None]
    return answer
