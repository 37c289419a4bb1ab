"""What a fitted model amounts to: its chains as findings, less those that are background."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm import emissions as rates
from convseq.core.hmm.chain import MIN_MEMBERS, Chain, Events, kinship, overlaps
from convseq.core.hmm.em import LEAST_EVENTS, ChainStatistics, Model
from convseq.core.hmm.residual import residual_spikes
from convseq.core.hmm.single_chain import clear_events, clear_score
from convseq.core.search import objective as measures
from convseq.core.stats.cross_fitting import agreement
from convseq.data.intervals import contains

_MARGIN = 1.0  # nats per event, below which a difference between two accounts is noise
_PREVALENT = 0.2  # of the time; what holds more may be a state of the network, not an event
_DIPS = 0.25  # of its bumps, at most, in a burst; states that take turns lose as much as they gain
_LEFTOVER = 0.27  # of the usual merit among chains of the same units
_RELIABLE = 0.9  # the agreement of two halves of the units on events that are plain to see
_ORDERLY = 0.5  # of its nats, which a chain that is plain to see owes to its order
_HARDLY = 0.1  # of their evidence, which sequences share at most if they can run at once
_REVERSED = -0.4  # the cosine of two chains' directions, below which one is the other reversed
_COMPARABLE = 0.25  # of a chain's nats, with which its reverse is reported too
_MOSTLY = 0.65  # of a chain's evidence or of its events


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


def chain_of(model: Model, strand: ChainStatistics) -> Chain | None:
    """A strand's rates from all of its folds, unless it has too few events or members."""
    if len(strand.spans) < LEAST_EVENTS:
        return None
    totals = strand.totals.sum(0, keepdims=True)
    (ratios,), chance = rates.of_chains(totals, [len(strand)], model.units)
    units = np.flatnonzero(chance > 0.5)
    excess = (ratios * model.units.mean - model.counts.mean)[:, units].T
    enough = (excess > 0).any(1).sum() >= MIN_MEMBERS
    return Chain(units, excess.astype(np.float64), model.counts.step) if enough else None


def findings_of(binned: BinnedSpikes, model: Model, even: np.ndarray) -> dict[int, Finding]:
    """The chains that are more than background, by their strands' indices.

    The model was fitted to the sample `even` of the recording, and to the time around some events.
    """
    epochs, everyone = binned.recording.epochs, np.arange(len(model.strands))
    ahead = np.r_[0, (model.evidence - model.without_order().evidence).cumsum()]
    fitted, found = dict[int, Finding](), dict[int, Finding]()
    for k, strand in enumerate(model.strands):
        chain = chain_of(model, strand)
        if not chain or (lost := measures.loss(model, k, everyone)).sum() <= 0:
            continue
        events = model.events(k, epochs, lost / model.temper)
        nats = in_all(events, even, epochs)
        share = max(measures.progress(model, strand.totals), 0) / lost.sum()
        prevalent = np.mean(model.holder == k) > _PREVALENT
        like_a_state = bool(prevalent or events.score.mean() < clear_score(binned, chain))
        fitted[k] = Finding(
            chain, binned.width, events, nats, strand.p_value, strand.cut_short, share, like_a_state
        )
        around = model.counts.within_ranges(strand.spans + np.array([-2, 2]))
        outdone = np.diff(ahead[around]).mean() < -_MARGIN * model.temper
        # States that happen to follow each other are no sequence. But they also outdo a burst,
        # by telling large ones from small, whether or not it has an order.
        if not outdone or _is_burst(chain):
            found[k] = fitted[k]
    if len(found) > 1:
        agreed = agreement(binned, model, {k: own.chain for k, own in found.items()})
        found = dict(compress(found.items(), _stand_out(binned, list(found.values()), agreed)))
    # Those rules can pass one direction of a reversible process by luck, and fail the other.
    return {
        k: own
        for k, own in fitted.items()
        if k in found
        or any(
            own.nats > _COMPARABLE * other.nats and measures.same_direction(model, k, j) < _REVERSED
            for j, other in found.items()
        )
    }


def _is_burst(chain: Chain) -> bool:
    """Whether its units rise together."""
    return bool((chain.bumps - chain.excess).sum() < _DIPS * chain.bumps.sum())


def without(binned: BinnedSpikes, found: list[Finding]) -> BinnedSpikes:
    """The binned less the spikes of the findings' events."""
    return residual_spikes(binned, [own.chain for own in found], [own.events for own in found])


def without_chains(binned: BinnedSpikes, chains: list[Chain]) -> BinnedSpikes:
    """The binned less the spikes of the chains' sure events, in all of the time."""
    return residual_spikes(binned, chains, [clear_events(binned, chain) for chain in chains])


def without_others(binned: BinnedSpikes, found: list[Finding], own: Finding) -> BinnedSpikes:
    return without(binned, [other for other in found if other is not own and other.nats])


def _stand_out(binned: BinnedSpikes, found: list[Finding], agreed: np.ndarray) -> np.ndarray:
    """Which chains are more than a by-product of others, given how far the units `agreed` on them.

    What an inexact fit leaves of strong sequences makes small chains of the same units. Two
    sequences that run at once make a variant of one of them.
    """
    shares = overlaps(binned, [own.chain for own in found])
    nats, order, counts, scores = np.array(
        [(own.nats, own.order_share, len(own.events), own.events.score.mean()) for own in found]
    ).T
    # Merit grows with the root of the events, so that a rare route is not lost.
    merit = agreed**2 * np.sqrt(order * scores * nats)
    plain = (agreed > _RELIABLE) & (order > _ORDERLY)
    kin = kinship(shares)
    stands: np.ndarray = merit * (kin @ merit) > _LEFTOVER * kin @ merit**2
    stands |= plain | ~(kin & (nats > nats[:, None])).any(1)
    # [a, b]: b is a part of a that does about as well by itself.
    parts = stands & (shares.T > _MOSTLY) & (nats > _MOSTLY * nats[:, None])
    parts &= counts > _MOSTLY * counts[:, None]
    strangers = np.maximum(shares, shares.T) < _HARDLY
    for own, part in np.argwhere((parts @ strangers) & parts & stands[:, None]):
        stands[own] &= not _coincides(binned, found[own].events, found[part].chain)
    return stands


def _coincides(binned: BinnedSpikes, events: Events, chain: Chain) -> bool:
    """Whether the chain, if it need not compete, runs during most of the events."""
    spans = clear_events(binned, chain).entry_times[:, [0, -1]]
    first, last = events.entry_times[:, 0], events.entry_times[:, -1]
    return bool(
        np.mean(np.searchsorted(spans[:, 0], last) > np.searchsorted(spans[:, 1], first)) > _MOSTLY
    )


def in_all(events: Events, even: np.ndarray, ranges: np.ndarray) -> float:
    """The summed score that the ranges would give, judging by the events in a sample of them."""
    sampled = contains(even, events.middles)
    share = np.diff(even).sum() / np.diff(ranges).sum()
    # Any sample holds a few events of something, which say little about the rest.
    trusted = max(1 - LEAST_EVENTS / max(sampled.sum(), 1), 0)
    estimate = events.score[sampled].sum() * (1 + trusted * (1 / share - 1))
    return float(max(events.score.sum(), estimate))
