"""Cross-fitting over units: some place a chain's events, and the others are tested on them.

So no spike both places an event and is evidence about it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.em import Fit, decoded_from
from convseq.core.hmm.events import Events, counts_around
from convseq.core.hmm.single_chain import clear_events
from convseq.core.runtime.threads import parallel_map
from convseq.data.intervals import contains

MOST_EVENTS = 200  # enough to test a chain, and to time any unit
RARE_EVENTS = 100  # of a chain, which are used even where they lie outside the sample


class CrossFit(NamedTuple):
    """Events, and a mask of the units that were held out when they were placed."""

    events: Events
    held_out: np.ndarray


def cross_fits(
    binned: BinnedSpikes, fit: Fit, sample: np.ndarray, chains: dict[int, Chain], n_groups: int
) -> list[list[CrossFit]]:
    """For some of a fit's chains, by index, the events with each group of units held out.

    Of a long recording the `sample` is decoded, and the time around the events of rare chains.
    """
    epochs, counts, rare = binned.recording.epochs, fit.counts, []
    if sample is not epochs:
        for k, chain in chains.items():
            middles = Events.from_steps(counts, fit.path.entry_times[k], epochs).middles
            rare += [chain] * int(contains(sample, middles).sum() < RARE_EVENTS / 4)
        counts = counts_of(binned, sample)

    def place(held_out: np.ndarray) -> list[CrossFit]:
        more = [clear_events(binned, chain.among(~held_out), RARE_EVENTS) for chain in rare]
        seen = counts_around(binned, sample, epochs, more) if more else counts
        times = decoded_from(fit, ~held_out, seen).entry_times
        placed = (Events.from_steps(seen, times[k], epochs) for k in chains)
        return [CrossFit(events.spread(MOST_EVENTS), held_out) for events in placed]

    if not chains:
        return []
    by_group = parallel_map(place, _balanced_groups(binned, list(chains.values()), n_groups))
    return [
        [placed for placed in by_chain if len(placed.events)]
        for by_chain in zip(*by_group, strict=True)
    ]


def split_half_agreement(binned: BinnedSpikes, fit: Fit, chains: dict[int, Chain]) -> np.ndarray:
    """For some chains, the share of the events from one half of the units that the other sees."""
    halves = _balanced_groups(binned, list(chains.values()), 2)
    first, second = parallel_map(partial(decoded_from, fit, counts=fit.counts), halves)
    shares = np.zeros(len(chains))
    for index, k in enumerate(chains):
        middles = [path.spans[k].sum(1) // 2 for path in (first, second)]
        seen = np.concatenate([second.chain[middles[0]], first.chain[middles[1]]]) == k
        shares[index] = seen.sum() / max(len(seen), 1)
    return shares


def _balanced_groups(binned: BinnedSpikes, chains: list[Chain], count: int) -> np.ndarray:
    """(count, units) masks, each with its share of the information all along each chain."""
    n_units, parts = binned.recording.n_units, []
    for chain in chains:
        nats = np.zeros((n_units, chain.n_states), np.float32)
        nats[chain.units] = gaussian_filter1d(chain.information(binned), chain.n_states / 8, axis=1)
        parts.append(nats / np.linalg.norm(nats.sum(0)))
    by_unit = np.concatenate(parts, 1)
    sizes = np.square(by_unit).sum(1)
    by_group = np.zeros((count, by_unit.shape[1]), np.float32)
    group = np.arange(n_units) % count
    for unit in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        group[unit] = (by_group @ by_unit[unit]).argmin()
        by_group[group[unit]] += by_unit[unit]
    answer: np.ndarray = group == np.arange(count)[:, None]
    return answer
