"""Find the events of fixed chains in a whole recording, and how often chance gives as good."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from convseq.core.binned import holdout
from convseq.core.binned.counts import FOLDS, counts_of
from convseq.core.binned.ranges import spikes_within
from convseq.core.binned.spikes import BinnedSpikes, weights_of
from convseq.core.binned.tally import tally
from convseq.core.hmm.chain import Chain, Events, kinship, overlaps
from convseq.core.hmm.em import ChainStatistics, Model
from convseq.core.hmm.paths import capped_scores
from convseq.core.hmm.residual import residual_spikes
from convseq.core.hmm.single_chain import chunks, clear_events
from convseq.core.runtime.runner import Runner
from convseq.core.stats.event import Chance, chance_of

_BEYOND_CHANCE = 5  # sure events; fewer may be chance, and then belong in the null
_LEAST_RATIO = 0.05  # to its mean rate, below which a chain cannot take a unit
_CHUNK_CELLS = 10_000_000  # steps times states that are read at once


def scan(
    binned: BinnedSpikes, chains: list[Chain], surrogates: int, seed: int, runner: Runner
) -> list[tuple[Events, Chance]]:
    """Each chain's candidate events, and their null. The chains have one step."""
    # The spikes of sure events are not background. They stay out of the null, and out of the
    # measure of how bursty each unit is.
    sure = runner.map(partial(clear_events, binned), chains)
    sure = [events if len(events) >= _BEYOND_CHANCE else events[:0] for events in sure]
    rest = residual_spikes(binned, chains, sure).recording
    binned = replace(binned, weight=weights_of(rest, binned.width))
    quiet = replace(binned, recording=rest)
    # Chains of the same units compete for time. Others may run at once, so their spikes go.
    count, family = connected_components(kinship(overlaps(binned, chains)))
    families = [[chains[k] for k in np.flatnonzero(family == own)] for own in range(count)]

    def alone(own: int) -> BinnedSpikes:
        others = np.flatnonzero(family != own)
        return residual_spikes(binned, [chains[k] for k in others], [sure[k] for k in others])

    readings = (partial(_candidates, alone(own), members) for own, members in enumerate(families))
    chances = (partial(_null, quiet, chain, surrogates, seed) for chain in chains)
    jobs: Iterable[Callable[[], Any]] = itertools.chain(readings, chances)  # side by side
    answers = runner.map(call, jobs)
    read, nulls = [iter(own) for own in answers[:count]], answers[count:]
    return [(next(read[own]), null) for own, null in zip(family, nulls, strict=True)]


def _candidates(binned: BinnedSpikes, chains: list[Chain]) -> list[Events]:
    """The passages along some chains, in one model with a background that suits these data."""
    epochs, step = binned.recording.epochs, chains[0].step
    units = np.unique(np.concatenate([chain.units for chain in chains]))
    even = holdout.sample(binned, epochs)
    model = Model(counts_of(binned, even, step, units), binned.weight[units])
    model.set_strands([_fixed(chain, units, model.counts.mean) for chain in chains])
    model.fit(2)
    model.reweigh()
    model.fit()
    longest, parts = max(chains, key=lambda chain: chain.length), []
    for ranges, (first, last) in chunks(epochs, longest, _CHUNK_CELLS // model.offsets[-1]):
        model.counts = counts_of(binned, ranges, step, units)
        model.read()
        found = (_scored(binned, model, k, chain) for k, chain in enumerate(chains))
        parts.append([own[(own.middles >= first) & (own.middles < last)] for own in found])
    return [Events.join(list(own)) for own in zip(*parts, strict=True)]


def _fixed(chain: Chain, units: np.ndarray, mean: np.ndarray) -> ChainStatistics:
    excess = np.zeros((chain.n_states, len(units)))
    excess[:, np.searchsorted(units, chain.units)] = chain.excess.T
    totals = np.zeros((FOLDS, chain.n_states, len(units) + 1), np.float32)
    return ChainStatistics(
        totals, np.empty((0, 0)), rates=np.maximum(mean + excess, _LEAST_RATIO * mean)
    )


def _scored(binned: BinnedSpikes, model: Model, k: int, chain: Chain) -> Events:
    """ChainStatistics k's events, scored along their paths as the surrogates' passages are."""
    spikes = tally(binned.recording, chain.units, model.counts.ranges, chain.step)
    path = np.rint(model.place).astype(np.int16)
    score = capped_scores(spikes, path, model.strands[k].spans, chain.evidence(binned))
    return model.events(k, binned.recording.epochs, score)


def _null(binned: BinnedSpikes, chain: Chain, surrogates: int, seed: int) -> Chance:
    return chance_of(binned, chain, surrogates, np.random.default_rng([seed, *chain.units]))


def strengths(binned: BinnedSpikes, chain: Chain, events: Events) -> np.ndarray:
    """The members' spikes above the background in each event, as a share of a typical event's."""
    weight = binned.weight[chain.units] * (
        chain.bumps.sum(1) > binned.rate[chain.units] * chain.step
    )
    weight = weight if weight.any() else binned.weight[chain.units]
    spans = events.seen[:, [0, -1]]
    row, span, _ = spikes_within(binned.recording, chain.units, spans)
    # Between their bumps the members may fire well below their mean rates.
    between = binned.rate[chain.units] + np.minimum(chain.excess, 0).mean(1) / chain.step
    chance = weight @ np.maximum(between, 0) * np.diff(spans)[:, 0]
    extra = np.bincount(span, weight[row], len(spans)) - chance
    share: np.ndarray = np.maximum(extra, 0) / (weight @ chain.bumps.sum(1))
    return share
