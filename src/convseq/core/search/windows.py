"""The step sizes to search when no window is given, and one account of each sequence among them."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from convseq.core.binned import holdout
from convseq.core.binned.counts import counts_around
from convseq.core.binned.ranges import Recording
from convseq.core.binned.spikes import BinnedSpikes, binned_spikes
from convseq.core.hmm.chain import Chain, Events, kinship, overlaps
from convseq.core.hmm.em import Model
from convseq.core.search import objective as measures
from convseq.core.search.objective import LEAST_PROGRESS
from convseq.core.search.rounds import propose, seeds_in
from convseq.core.search.select import Finding, chain_of, in_all, without_chains

BETWEEN = 3  # windows that may be chosen for each one that is probed
MOST_WINDOWS = 3  # that are searched
FEW_STATES = 7  # a chain with fewer is too coarse to time its events well
_RATIO = 3.0  # between the windows that are probed, at most
_PROBE_SHARE = 0.215  # of the time that a search fits
_PROBE_CHAINS = 10
_ORDER_WORTH = 3  # times what it owes to its order; a chain gains the rest by telling states apart
_CLEAR_ORDER = 14.0  # nats per event, at which a chain's gain counts half
_WORTH_A_SEARCH = 50.0  # nats
_FAINTEST = 0.4  # of the best window's gain, for faster sequences of the same units


def ladder(recording: Recording, shortest: int) -> list[int]:
    """Windows in bins, from `shortest` to the longest that can be tested and fits in an epoch."""
    longest = int(min(recording.n_bins // holdout.MIN_WINDOWS, np.diff(recording.epochs).max()))
    if longest <= shortest:
        return [shortest]
    count = int(np.ceil(np.log(longest / shortest) / np.log(_RATIO)))
    return sorted({int(width) for width in np.rint(np.geomspace(shortest, longest, count + 1))})


class Probe(NamedTuple):
    """An ordered chain from a quick fit in one window.

    `nats` is its held-out gain in the whole recording, and `order` the part per event that it
    owes to its order.
    """

    chain: Chain
    events: Events
    nats: float
    order: float

    @property
    def worth(self) -> float:
        """Theta cycles and ripples gain much in all, with next to no order in any one event."""
        return self.nats / (1 + (_CLEAR_ORDER / self.order) ** 6)


_Found = TypeVar("_Found", Finding, Probe)


def probe(recording: Recording, device: str, width: int) -> list[Probe]:
    binned, epochs = binned_spikes(recording, width, device), recording.epochs
    even = holdout.sample(binned, epochs, _PROBE_SHARE)
    seeds = [seed.events for seed in seeds_in(binned, epochs, 0, _PROBE_CHAINS // 3)]
    model, found = Model(counts_around(binned, even, epochs, seeds), binned.weight), []
    propose(model, seeds, _PROBE_CHAINS)
    for k, strand in enumerate(model.strands):
        timed, count = measures.progress(model, strand.totals), len(strand.spans) * model.temper
        if timed < LEAST_PROGRESS * count or not (chain := chain_of(model, strand)):
            continue
        gain = measures.loss(model, k, np.array([k]))
        gain *= min(_ORDER_WORTH * timed / max(gain.sum(), 1.0), 1) / model.temper
        order = measures.overall_progress(model, strand.totals) / count
        if min(gain.sum(), order) > 0:
            events = model.events(k, epochs, gain)
            found.append(Probe(chain, events, in_all(events, even, epochs), order))
    return found


def best_window(widths: list[int], probes: list[list[Probe]]) -> int:
    """A little finer than where the gain peaks, since a chain can grow to some length."""
    gains = np.array([sum(own.worth for own in rung) for rung in probes])
    place = _centre_of_peak(gains) if gains.any() else len(widths) // 2
    rung = (round(place * BETWEEN) - 1) / BETWEEN
    return round(np.exp(np.interp(rung, range(len(widths)), np.log(widths))))


def unaccounted(
    binned: BinnedSpikes, probes: list[list[Probe]], found: list[Finding]
) -> list[list[Probe]]:
    """The probes that are more than other views of what a search in `binned` has found."""
    top = max(sum(own.worth for own in rung) for rung in probes)
    searched = [own for rung in probes for own in rung if _is_near(binned, own)]
    left, timed = [], _fine_enough(found)
    for rung in probes:
        strangers, echoes = [], []
        for own in (own for own in rung if not _is_near(binned, own)):
            kin = _kin_of(binned, own.chain, timed)
            if not kin and not _kin_of(binned, own.chain, searched):
                strangers.append(own)
            elif own.chain.step < binned.step and not _is_piece(own.events, kin):
                echoes.append(own)
        audible = sum(own.worth for own in echoes) > _FAINTEST * top
        new = strangers + echoes if audible else strangers
        left.append(new if sum(own.worth for own in new) > _WORTH_A_SEARCH else [])
    return left


def uninterrupted(
    binned: BinnedSpikes, recording: Recording, probes: list[list[Probe]]
) -> Recording:
    """The recording without the faster events of other units, which would part slow ones in two."""
    searched = [own for rung in probes for own in rung if _is_near(binned, own)]
    others = (own for rung in unaccounted(binned, probes, []) for own in rung)
    faster = [own.chain for own in others if own.chain.step < binned.step]
    strangers = [chain for chain in faster if not _kin_of(binned, chain, searched)]
    return without_chains(replace(binned, recording=recording), strangers).recording


def remainder(
    binned: BinnedSpikes, recording: Recording, found: list[Finding], probes: list[list[Probe]]
) -> Recording:
    """The recording without what a search in `binned` found, unless the probes lie within that."""
    left, found = [own.events for rung in probes for own in rung], _fine_enough(found)
    if sum(_inside(events, found).sum() - len(events) / 2 for events in left) >= 0:
        return recording
    chains = [own.chain for own in found]
    return without_chains(replace(binned, recording=recording), chains).recording


def _centre_of_peak(gains: np.ndarray) -> float:
    """The centre of mass of the upper half of the largest peak."""
    # A real sequence shows in the neighbouring windows too, and one probe alone is noisy.
    gains = np.convolve(np.pad(gains, 1), [1, 2, 1], "valid")
    peak = int(gains.argmax())
    above = np.maximum(gains - gains[peak] / 2, 0)
    stretch = (above == 0).cumsum()
    return float(np.average(range(len(gains)), weights=above * (stretch == stretch[peak])))


def combined(binned: BinnedSpikes, found: list[Finding]) -> list[Finding]:
    """Of the findings of several windows, those that are not pieces of earlier ones, nor made of
    them. Those with too few states come last."""
    kept: list[Finding] = []
    for own in sorted(found, key=lambda own: own.chain.n_states < FEW_STATES):
        kin = _kin_of(binned, own.chain, [other for other in kept if other.width != own.width])
        wholes = [other for other in kin if other.width > own.width]
        pieces = (_is_piece(other.events, [own]) for other in kin if other.width < own.width)
        if not (_is_piece(own.events, wholes) or any(pieces)):
            kept.append(own)
    return kept


def _fine_enough(found: list[Finding]) -> list[Finding]:
    return [own for own in found if own.chain.n_states >= FEW_STATES]


def _is_near(binned: BinnedSpikes, own: Probe) -> bool:
    return bool(abs(np.log(binned.step / own.chain.step)) <= np.log(_RATIO))


def _kin_of(binned: BinnedSpikes, chain: Chain, found: list[_Found]) -> list[_Found]:
    shares = overlaps(binned, [chain, *(own.chain for own in found)])
    return list(compress(found, kinship(shares)[0, 1:]))


def _is_piece(events: Events, wholes: list[Finding]) -> bool:
    """Whether most of the events lie in those of the wholes, about one in each.

    What recurs within an event, or mostly occurs elsewhere, is a sequence of its own.
    """
    inside = _inside(events, wholes)
    return bool(inside.sum() > len(events) / 2 and inside.sum() < 1.5 * np.count_nonzero(inside))


def _inside(events: Events, wholes: list[Finding]) -> np.ndarray:
    """How many of the events lie in each event of the wholes."""
    spans = [whole.events.entry_times[:, [0, -1]] for whole in wholes]
    return np.diff(np.searchsorted(events.middles, np.concatenate([np.empty((0, 2)), *spans])))
