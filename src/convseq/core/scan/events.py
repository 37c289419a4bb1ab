"""Find the events of fixed chains in a whole recording, and how often chance gives as good."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from convseq.core.binned.counts import counts_of
from convseq.core.binned.holdout import FOLDS, even_sample
from convseq.core.binned.spikes import BinnedSpikes, unit_weights
from convseq.core.hmm.chain import Chain, overlaps, related
from convseq.core.hmm.decoding import decode
from convseq.core.hmm.em import e_step, em, fit_background, reweighted
from convseq.core.hmm.events import Events
from convseq.core.hmm.model import ChainStatistics, Model, maximise
from convseq.core.hmm.residual import residual_spikes
from convseq.core.hmm.single_chain import chunks, clear_events, scores
from convseq.core.runtime.runner import Runner
from convseq.core.stats.event import Chance, chance_of

_BEYOND_CHANCE = 5  # clear events; fewer may be chance, and then belong in the null
_LEAST_RATIO = 0.05  # to its mean rate, below which a chain cannot take a unit


def scan(
    binned: BinnedSpikes, chains: list[Chain], surrogates: int, seed: int, runner: Runner
) -> list[tuple[Events, Chance]]:
    """Each chain's candidate events, and their null. The chains have one step."""
    # The spikes of clear events are not background. They stay out of the null, and out of the
    # units' Fano factors.
    clear = runner.map(partial(clear_events, binned), chains)
    clear = [events if len(events) >= _BEYOND_CHANCE else events[:0] for events in clear]
    residual = residual_spikes(binned, chains, clear).recording
    binned = replace(binned, weight=unit_weights(residual, binned.width))
    # Chains of the same units compete for time. Others may run at once, so their spikes go.
    n_groups, group = connected_components(related(overlaps(binned, chains)))

    def decoding(index: int) -> Callable[[], list[Events]]:
        others = np.flatnonzero(group != index)
        alone = residual_spikes(binned, [chains[k] for k in others], [clear[k] for k in others])
        return partial(_candidates, alone, list(itertools.compress(chains, group == index)))

    quiet = replace(binned, recording=residual)
    nulls = (partial(chance_of, quiet, chain, surrogates, seed) for chain in chains)
    jobs: Iterable[Callable[[], Any]] = itertools.chain(map(decoding, range(n_groups)), nulls)
    answers = runner.map(call, jobs)
    found = [iter(events) for events in answers[:n_groups]]
    return [
        (next(found[index]), null) for index, null in zip(group, answers[n_groups:], strict=True)
    ]


def _candidates(binned: BinnedSpikes, chains: list[Chain]) -> list[Events]:
    """The passages along some chains, in one model with a background that suits these data."""
    epochs, step = binned.recording.epochs, chains[0].step
    units = np.unique(np.concatenate([chain.units for chain in chains]))
    sample = even_sample(binned, epochs)
    counts = counts_of(binned, sample, units, step)
    model = _with_fixed(fit_background(counts, binned.weight[units]), chains, units, counts.mean)
    model = em(reweighted(em(model, counts, 2)), counts).model

    parameters = maximise(model, counts.device)
    longest = max(chains, key=lambda chain: chain.length)
    # The other chains' units, with no excess, add nothing to a score.
    terms = [chain.over(units).terms(binned) for chain in chains]
    parts: list[list[Events]] = [[] for _ in chains]
    for ranges, (first, last) in chunks(epochs, longest):
        counts = counts_of(binned, ranges, units, step)
        path = decode(e_step(parameters, len(chains), counts), model.sizes, counts.firsts)
        for k in range(len(chains)):
            score = scores(counts, path.state, path.spans[k], terms[k])
            events = Events.from_steps(counts, path.entry_times[k], epochs, score)
            parts[k].append(events[(events.middles >= first) & (events.middles < last)])
    return list(map(Events.join, parts))


def _with_fixed(model: Model, chains: list[Chain], units: np.ndarray, mean: np.ndarray) -> Model:
    """A model of the background, with these chains added."""
    fixed = []
    for chain in chains:
        rates = mean + chain.over(units).excess.T
        none = np.zeros((FOLDS, chain.n_states, len(units) + 1), np.float32)
        fixed.append(ChainStatistics(none, rates=np.maximum(rates, _LEAST_RATIO * mean)))
    links = model.links.with_chains([-1] * len(chains), [0] * len(chains))
    return replace(model, chains=tuple(fixed), links=links)


def strengths(binned: BinnedSpikes, chain: Chain, events: Events) -> np.ndarray:
    """The members' spikes above the background in each event, as a share of a typical event's."""
    rate, weight = binned.rate[chain.units], binned.weight[chain.units]
    if (clear := chain.fields.sum(1) > rate * chain.step).any():
        weight = weight * clear
    spans = events.seen[:, [0, -1]]
    row, span, _ = binned.recording.spikes_within(chain.units, spans)
    # Between their fields the members may fire well below their mean rates.
    between = rate + np.minimum(chain.excess, 0).mean(1) / chain.step
    chance = weight @ np.maximum(between, 0) * np.diff(spans)[:, 0]
    extra = np.bincount(span, weight[row], len(spans)) - chance
    share: np.ndarray = np.maximum(extra, 0) / (weight @ chain.fields.sum(1))
    return share
