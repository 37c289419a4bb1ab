"""Which windows to search when none is given, and how their findings are combined."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from convseq.core.binned.holdout import MIN_WINDOWS, even_sample
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import BinnedSpikes, binned_spikes
from convseq.core.hmm.chain import Chain, overlaps, related
from convseq.core.hmm.em import fit_background
from convseq.core.hmm.events import Events, counts_around
from convseq.core.search.objective import loss_without
from convseq.core.search.order_gain import CLEAR_ORDER, gains_of
from convseq.core.search.proposals.correlograms import from_correlograms
from convseq.core.search.rounds import with_proposals
from convseq.core.search.select import Finding, chains_of, extrapolated_score, without_chains

BETWEEN = 3  # windows that may be chosen for each one that is probed
MOST_WINDOWS = 3  # that are searched
FEW_STATES = 7  # a chain with fewer is too coarse to time its events well
_RATIO = 3.0  # between the windows that are probed, at most
_PROBE_SHARE = 0.215  # of the time that a search fits
_PROBE_CHAINS = 10
_GAIN_PER_ORDER = 3  # times what it owes to order; a chain gains the rest by telling states apart
_HALF_ORDER = 14.0  # nats per event, at which a chain's gain counts half
_WORTH_A_SEARCH = 50.0  # nats
_FAINTEST = 0.4  # of the best window's gain, for faster sequences of the same units


def candidate_widths(recording: Recording, shortest: int) -> list[int]:
    """Windows in bins, from `shortest` to the longest that can be tested and fits in an epoch."""
    longest = int(min(recording.n_bins // MIN_WINDOWS, np.diff(recording.epochs).max()))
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
    def gain(self) -> float:
        """Theta cycles and ripples gain much in all, with next to no order in any one event."""
        return self.nats / (1 + (_HALF_ORDER / self.order) ** 6)


_Found = TypeVar("_Found", Finding, Probe)


def probe_window(recording: Recording, device: str, width: int) -> list[Probe]:
    """The ordered chains that one round of proposals finds in a small sample."""
    binned, epochs = binned_spikes(recording, width, device), recording.epochs
    sample = even_sample(binned, epochs, _PROBE_SHARE)
    starts = [rough.events for rough in from_correlograms(binned, epochs, 0, _PROBE_CHAINS // 3)]
    counts = counts_around(binned, sample, epochs, starts)
    fit = with_proposals(fit_background(counts, binned.weight), counts, starts, _PROBE_CHAINS)
    chains, beta, found = chains_of(fit), fit.model.baseline.beta, []
    all_gains = gains_of(fit, [fit.model.chains[k].counts for k in chains])
    for (k, chain), gains in zip(chains.items(), all_gains, strict=True):
        times, of_order = fit.path.entry_times[k], gains.of_order() / beta
        if of_order < CLEAR_ORDER * len(times):
            continue
        score = loss_without(fit, k, [k]) / beta
        score *= min(_GAIN_PER_ORDER * of_order / max(score.sum(), 1 / beta), 1)
        # Any order counts here, even that of the chain's first half before its second.
        order = gains.of_order(2 * chain.n_states) / beta / len(times)
        if min(score.sum(), order) > 0:
            events = Events.from_steps(counts, times, epochs, score)
            found.append(Probe(chain, events, extrapolated_score(events, sample, epochs), order))
    return found


def best_window(widths: list[int], probes: list[list[Probe]]) -> int:
    """A little finer than where the gain peaks, since a chain can grow to some length."""
    gains = np.array([sum(probe.gain for probe in window) for window in probes])
    place = _centre_of_peak(gains) if gains.any() else len(widths) // 2
    place = (round(place * BETWEEN) - 1) / BETWEEN
    return round(np.exp(np.interp(place, range(len(widths)), np.log(widths))))


def unaccounted(
    binned: BinnedSpikes, probes: list[list[Probe]], found: list[Finding]
) -> list[list[Probe]]:
    """The probes that are more than other views of what a search in `binned` has found.

    If it has found nothing, all finer probes are.
    """
    top = max(sum(probe.gain for probe in window) for window in probes)
    left, timed = [], _fine_enough(found)
    for window in probes:
        unrelated, faster = [], []
        for probe in (probe for probe in window if not _is_near(binned, probe)):
            relatives = _related_to(binned, probe.chain, timed)
            is_finer = probe.chain.step < binned.step
            # Units whose sequence was found with too few states are worth a finer search.
            coarse = is_finer and (not found or _related_to(binned, probe.chain, found))
            if not relatives and (coarse or not _is_sought(binned, probe.chain, probes)):
                unrelated.append(probe)
            elif is_finer and not _is_piece(probe.events, relatives):
                faster.append(probe)
        strong = sum(probe.gain for probe in faster) > _FAINTEST * top
        new = unrelated + faster if strong else unrelated
        left.append(new if sum(probe.gain for probe in new) > _WORTH_A_SEARCH else [])
    return left


def uninterrupted(
    binned: BinnedSpikes, recording: Recording, probes: list[list[Probe]]
) -> Recording:
    """The recording without the faster events of other units, which would part slow ones in two."""
    unrelated: list[Chain] = []
    for window in probes:
        faster = (p for p in window if p.chain.step < binned.step and not _is_near(binned, p))
        others = [probe for probe in faster if not _is_sought(binned, probe.chain, probes)]
        if sum(probe.gain for probe in others) > _WORTH_A_SEARCH:
            unrelated += [probe.chain for probe in others]
    return without_chains(replace(binned, recording=recording), unrelated).recording


def remainder(
    binned: BinnedSpikes, recording: Recording, found: list[Finding], probes: list[list[Probe]]
) -> Recording:
    """The recording without what a search in `binned` found, unless the probes lie within that."""
    left, found = [probe.events for window in probes for probe in window], _fine_enough(found)
    if sum(_inside(events, found).sum() - len(events) / 2 for events in left) >= 0:
        return recording
    chains = [finding.chain for finding in found]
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
    """The findings of several windows that are not pieces of earlier ones, nor made of them.

    Those that their window cut short, or gave too few states, come last.
    """
    kept: list[Finding] = []
    for finding in sorted(found, key=lambda f: f.cut_short or f.chain.n_states < FEW_STATES):
        relatives = _related_to(
            binned, finding.chain, [other for other in kept if other.width != finding.width]
        )
        wholes = [other for other in relatives if other.width > finding.width]
        pieces = (
            _is_piece(other.events, [finding]) for other in relatives if other.width < finding.width
        )
        if not (_is_piece(finding.events, wholes) or any(pieces)):
            kept.append(finding)
    return kept


def _fine_enough(found: list[Finding]) -> list[Finding]:
    return [finding for finding in found if finding.chain.n_states >= FEW_STATES]


def _is_sought(binned: BinnedSpikes, chain: Chain, probes: list[list[Probe]]) -> bool:
    """Whether a search at this window is for a chain's units.

    A weak probe says nothing against a faster chain, whose events it may hold by chance.
    """
    least = _WORTH_A_SEARCH if chain.step < binned.step else 0
    near = (probe for window in probes for probe in window if _is_near(binned, probe))
    return bool(_related_to(binned, chain, [probe for probe in near if probe.gain > least]))


def _is_near(binned: BinnedSpikes, probe: Probe) -> bool:
    return bool(abs(np.log(binned.step / probe.chain.step)) <= np.log(_RATIO))


def _related_to(binned: BinnedSpikes, chain: Chain, found: list[_Found]) -> list[_Found]:
    shares = overlaps(binned, [chain, *(other.chain for other in found)])
    return list(compress(found, related(shares)[0, 1:]))


def _is_piece(events: Events, wholes: list[Finding]) -> bool:
    """Whether most of the events lie in those of the wholes, about one in each.

    What recurs within an event, or mostly occurs elsewhere, is a sequence of its own.
    """
    inside = _inside(events, wholes)
    return bool(inside.sum() > len(events) / 2 and inside.sum() < 1.5 * np.count_nonzero(inside))


def _inside(events: Events, wholes: list[Finding]) -> np.ndarray:
    """How many of the events lie in each event of the wholes."""
    spans = [whole.events.spans for whole in wholes]
    return np.diff(np.searchsorted(events.middles, np.concatenate([np.empty((0, 2)), *spans])))
