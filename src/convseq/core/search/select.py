"""Which of a fit's chains are reported. These are rules, and not the likelihood.

A chain is left out if it is background, or a by-product of stronger chains.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import MIN_MEMBERS, Chain, overlaps, related
from convseq.core.hmm.em import Fit, background_model, em
from convseq.core.hmm.events import LEAST_EVENTS, Events
from convseq.core.hmm.model import Model
from convseq.core.hmm.rates import chain_rates
from convseq.core.hmm.residual import residual_spikes
from convseq.core.hmm.single_chain import clear_events, clear_score
from convseq.core.search.objective import loss_without
from convseq.core.search.order_gain import gains_of
from convseq.core.search.similarity import direction_cosine
from convseq.core.stats.cross_fitting import split_half_agreement
from convseq.data.intervals import contains

_RIVAL_ITERATIONS = 8  # of EM, for the model with no chains
_MARGIN = 1.0  # nats per event, below which a difference between two models is noise
_PREVALENT = 0.2  # of the time; what holds more may be a state of the network, not an event
_DIPS = 0.25  # of its fields, at most, in a burst; states that take turns lose as much as they gain
_REMNANT = 0.27  # of the usual strength among chains of the same units
_RELIABLE = 0.9  # the agreement of two halves of the units on events that are plain to see
_ORDERLY = 0.5  # of its nats, which a chain that is plain to see owes to its order
_HARDLY = 0.1  # of their information, which sequences share at most if they can run at once
_REVERSED = -0.4  # the cosine of two chains' directions, below which one is the other reversed
_COMPARABLE = 0.25  # of a chain's nats, with which its reverse is reported too
_MOSTLY = 0.65  # of a chain's information or of its events


class Finding(NamedTuple):
    """A chain, found in a window of `width` bins, with its events in the time that was fitted.

    `nats` is the held-out log-likelihood of the whole recording that is lost without it, and
    `order_share` the part that it owes to its order. It is `like_a_state` if its events hold much
    of the time, or hardly differ from the background. `q_value` has each unit's false discovery
    rate as a member, once tested. `order_p_value` is not yet adjusted.
    """

    chain: Chain
    width: int
    events: Events
    nats: float
    p_value: float
    cut_short: bool = False
    order_share: float = 1.0
    like_a_state: bool = False
    order_p_value: float = 1.0
    q_value: np.ndarray | None = None


def chains_of(fit: Fit) -> dict[int, Chain]:
    """By index, the rates from all folds of the chains that have enough events and members."""
    counts, baseline, chains = fit.counts, fit.model.baseline, {}
    kept = [k for k, spans in enumerate(fit.path.spans) if len(spans) >= LEAST_EVENTS]
    pooled = fit.model.pooled_counts()
    totals = [pooled[k].sum(0, keepdims=True) for k in kept]
    for k, (ratios, tuned) in zip(kept, chain_rates(totals, baseline, counts.device), strict=True):
        units = np.flatnonzero(tuned[0] > 0.5)
        excess = (ratios[0] * baseline.rate - counts.mean)[:, units].T
        if (excess > 0).any(1).sum() >= MIN_MEMBERS:
            chains[k] = Chain(units, excess.astype(np.float64), counts.step)
    return chains


def select(binned: BinnedSpikes, fit: Fit, sample: np.ndarray) -> dict[int, Finding]:
    """The chains to report, by index. The fit is of a `sample`, and the time around some events."""
    fitted = _findings(binned, fit, sample)
    # Unordered states also outdo a burst, by telling large ones from small, whatever its order.
    suspect = [k for k, finding in fitted.items() if not _is_burst(finding.chain)]
    outdone = _outdone_by_unordered_states(fit) if suspect else []
    found = {k: finding for k, finding in fitted.items() if not (k in suspect and outdone[k])}
    # What was outdone still counts here, or a remnant of it would have no rival.
    if found and len(fitted) > 1:
        found = {
            k: found[k] for k in compress(fitted, _stand_out(binned, fit, fitted)) if k in found
        }

    # Those rules can pass one direction of a reversible process by luck, and fail the other.
    def reverses(k: int, j: int) -> bool:
        comparable = fitted[k].nats > _COMPARABLE * fitted[j].nats
        return comparable and direction_cosine(fit, k, j) < _REVERSED

    return {
        k: finding
        for k, finding in fitted.items()
        if k in found or any(reverses(k, j) for j in found)
    }


def _findings(binned: BinnedSpikes, fit: Fit, sample: np.ndarray) -> dict[int, Finding]:
    """Of the chains without which the likelihood falls."""
    epochs, model, chains, findings = binned.recording.epochs, fit.model, chains_of(fit), {}
    all_gains = gains_of(fit, [model.chains[k].counts for k in chains])
    for (k, chain), gains in zip(chains.items(), all_gains, strict=True):
        if (lost := loss_without(fit, k, list(range(len(model.chains))))).sum() <= 0:
            continue
        times, p_value = fit.path.entry_times[k], model.chains[k].p_value
        events = Events.from_steps(fit.counts, times, epochs, lost / model.baseline.beta)
        faint = events.score.mean() < clear_score(binned, chain)
        findings[k] = Finding(
            chain,
            binned.width,
            events,
            nats=extrapolated_score(events, sample, epochs),
            p_value=np.nan if p_value is None else p_value,
            cut_short=model.chains[k].cut_short,
            order_share=max(gains.of_order(), 0) / lost.sum(),
            like_a_state=bool(faint or np.mean(fit.path.chain == k) > _PREVALENT),
        )
    return findings


def _outdone_by_unordered_states(fit: Fit) -> list[bool]:
    """For each chain, whether a model with no chains predicts its events better.

    That model's states may be as brief as any, and come in any order.
    """
    counts, baseline = fit.counts, fit.model.baseline
    rival = em(background_model(counts, baseline), counts, _RIVAL_ITERATIONS, smoothing=0)
    lead = np.append(0, (fit.posterior.log_likelihood - rival.posterior.log_likelihood).cumsum())
    around = (counts.within_ranges(spans + np.array([-2, 2])) for spans in fit.path.spans)
    return [np.diff(lead[spans]).sum() < -_MARGIN * baseline.beta * len(spans) for spans in around]


def _is_burst(chain: Chain) -> bool:
    """Whether its units rise together."""
    return bool((chain.fields - chain.excess).sum() < _DIPS * chain.fields.sum())


def _stand_out(binned: BinnedSpikes, fit: Fit, by_index: dict[int, Finding]) -> np.ndarray:
    """Which chains are more than a by-product of others.

    What an inexact fit leaves of strong sequences makes small chains of the same units. Two
    sequences that run at once make a variant of one of them.
    """
    found, chains = list(by_index.values()), {k: own.chain for k, own in by_index.items()}
    agreement = split_half_agreement(binned, fit, chains)
    shares = overlaps(binned, list(chains.values()))
    nats, order, counts, scores = np.array(
        [
            (finding.nats, finding.order_share, len(finding.events), finding.events.score.mean())
            for finding in found
        ]
    ).T
    # This grows with the root of the events. A branch counts those of the stem that it shares.
    strength = agreement**2 * np.sqrt(order * scores * nats * _pooling(fit.model, list(chains)))
    plain = (agreement > _RELIABLE) & (order > _ORDERLY)
    compete = related(shares)
    stands: np.ndarray = strength * (compete @ strength) > _REMNANT * compete @ strength**2
    stands |= plain | ~(compete & (nats > nats[:, None])).any(1)
    # [a, b]: b is a part of a that does about as well by itself.
    parts = stands & (shares.T > _MOSTLY) & (nats > _MOSTLY * nats[:, None])
    parts &= counts > _MOSTLY * counts[:, None]
    unrelated = np.maximum(shares, shares.T) < _HARDLY
    for whole, part in np.argwhere((parts @ unrelated) & parts & stands[:, None]):
        stands[whole] &= not _coincides(binned, found[whole].events, found[part].chain)
    return stands


def _pooling(model: Model, chains: list[int]) -> np.ndarray:
    """For these chains, how many times its own steps lie behind each one's most shared row."""
    counts, ratios = model.pooled_counts(), []
    for k in chains:
        pooled, own = counts[k][..., -1].sum(0), model.chains[k].counts[..., -1].sum(0)
        # A state that few events reach would give a ratio without bound.
        ratios.append((pooled / np.maximum(own, own.mean())).max())
    return np.array(ratios)


def _coincides(binned: BinnedSpikes, events: Events, chain: Chain) -> bool:
    """Whether the chain, if it need not compete, runs during most of the events."""
    (starts, stops), (first, last) = clear_events(binned, chain).spans.T, events.spans.T
    return bool(np.mean(starts.searchsorted(last) > stops.searchsorted(first)) > _MOSTLY)


def extrapolated_score(events: Events, sample: np.ndarray, ranges: np.ndarray) -> float:
    """The summed score that the ranges would give, judging by the events in a sample of them."""
    sampled = contains(sample, events.middles)
    share = np.diff(sample).sum() / np.diff(ranges).sum()
    # Any sample holds a few events of something, which say little about the rest.
    trusted = max(1 - LEAST_EVENTS / max(sampled.sum(), 1), 0)
    estimate = events.score[sampled].sum() * (1 + trusted * (1 / share - 1))
    return float(max(events.score.sum(), estimate))


def without(binned: BinnedSpikes, found: list[Finding]) -> BinnedSpikes:
    """The spikes less those of the findings' events."""
    return residual_spikes(
        binned, [finding.chain for finding in found], [finding.events for finding in found]
    )


def without_others(binned: BinnedSpikes, found: list[Finding], kept: Finding) -> BinnedSpikes:
    return without(binned, [other for other in found if other is not kept and other.nats])


def without_chains(binned: BinnedSpikes, chains: list[Chain]) -> BinnedSpikes:
    """The spikes less those of the chains' clear events, in all of the time."""
    return residual_spikes(binned, chains, [clear_events(binned, chain) for chain in chains])
