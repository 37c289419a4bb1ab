"""The step sizes to search when no window is given, and one account of each sequence among them."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from convseq.core.kernel.timeline import Recording
from convseq.core.model import holdout, measures
from convseq.core.model.chain import Chain, Events, kinship, overlaps
from convseq.core.model.counts import counts_around
from convseq.core.model.joint import Joint
from convseq.core.model.measures import LEAST_PROGRESS
from convseq.core.model.scene import Scene, scene_of
from convseq.core.search.findings import Finding, chain_of, in_all, without_chains
from convseq.core.search.rounds import propose, seeds_in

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
    scene, epochs = scene_of(recording, width, device), recording.epochs
    even = holdout.sample(scene, epochs, _PROBE_SHARE)
    seeds = [seed.events for seed in seeds_in(scene, epochs, 0, _PROBE_CHAINS // 3)]
    joint, found = Joint(counts_around(scene, even, epochs, seeds), scene.weight), []
    propose(joint, seeds, _PROBE_CHAINS)
    for k, strand in enumerate(joint.strands):
        timed, count = measures.progress(joint, strand.totals), len(strand.spans) * joint.temper
        if timed < LEAST_PROGRESS * count or not (chain := chain_of(joint, strand)):
            continue
        gain = measures.loss(joint, k, np.array([k]))
        gain *= min(_ORDER_WORTH * timed / max(gain.sum(), 1.0), 1) / joint.temper
        order = measures.overall_progress(joint, strand.totals) / count
        if min(gain.sum(), order) > 0:
            events = joint.events(k, epochs, gain)
            found.append(Probe(chain, events, in_all(events, even, epochs), order))
    return found


def best_window(widths: list[int], probes: list[list[Probe]]) -> int:
    """A little finer than where the gain peaks, since a chain can grow to some length."""
    gains = np.array([sum(own.worth for own in rung) for rung in probes])
    place = _centre_of_peak(gains) if gains.any() else len(widths) // 2
    rung = (round(place * BETWEEN) - 1) / BETWEEN
    return round(np.exp(np.interp(rung, range(len(widths)), np.log(widths))))


def unaccounted(scene: Scene, probes: list[list[Probe]], found: list[Finding]) -> list[list[Probe]]:
    """The probes that are more than other views of what a search in `scene` has found."""
    top = max(sum(own.worth for own in rung) for rung in probes)
    searched = [own for rung in probes for own in rung if _is_near(scene, own)]
    left, timed = [], _fine_enough(found)
    for rung in probes:
        strangers, echoes = [], []
        for own in (own for own in rung if not _is_near(scene, own)):
            kin = _kin_of(scene, own.chain, timed)
            if not kin and not _kin_of(scene, own.chain, searched):
                strangers.append(own)
            elif own.chain.step < scene.step and not _is_piece(own.events, kin):
                echoes.append(own)
        audible = sum(own.worth for own in echoes) > _FAINTEST * top
        new = strangers + echoes if audible else strangers
        left.append(new if sum(own.worth for own in new) > _WORTH_A_SEARCH else [])
    return left


def uninterrupted(scene: Scene, recording: Recording, probes: list[list[Probe]]) -> Recording:
    """The recording without the faster events of other units, which would part slow ones in two."""
    searched = [own for rung in probes for own in rung if _is_near(scene, own)]
    others = (own for rung in unaccounted(scene, probes, []) for own in rung)
    faster = [own.chain for own in others if own.chain.step < scene.step]
    strangers = [chain for chain in faster if not _kin_of(scene, chain, searched)]
    return without_chains(replace(scene, recording=recording), strangers).recording


def remainder(
    scene: Scene, recording: Recording, found: list[Finding], probes: list[list[Probe]]
) -> Recording:
    """The recording without what a search in `scene` found, unless the probes lie within that."""
    left, found = [own.events for rung in probes for own in rung], _fine_enough(found)
    if sum(_inside(events, found).sum() - len(events) / 2 for events in left) >= 0:
        return recording
    chains = [own.chain for own in found]
    return without_chains(replace(scene, recording=recording), chains).recording


def _centre_of_peak(gains: np.ndarray) -> float:
    """The centre of mass of the upper half of the largest peak."""
    # A real sequence shows in the neighbouring windows too, and one probe alone is noisy.
    gains = np.convolve(np.pad(gains, 1), [1, 2, 1], "valid")
    peak = int(gains.argmax())
    above = np.maximum(gains - gains[peak] / 2, 0)
    stretch = (above == 0).cumsum()
    return float(np.average(range(len(gains)), weights=above * (stretch == stretch[peak])))


def combined(scene: Scene, found: list[Finding]) -> list[Finding]:
    """Of the findings of several windows, those that are not pieces of earlier ones, nor made of
    them. Those with too few states come last."""
    kept: list[Finding] = []
    for own in sorted(found, key=lambda own: own.chain.n_states < FEW_STATES):
        kin = _kin_of(scene, own.chain, [other for other in kept if other.width != own.width])
        wholes = [other for other in kin if other.width > own.width]
        pieces = (_is_piece(other.events, [own]) for other in kin if other.width < own.width)
        if not (_is_piece(own.events, wholes) or any(pieces)):
            kept.append(own)
    return kept


def _fine_enough(found: list[Finding]) -> list[Finding]:
    return [own for own in found if own.chain.n_states >= FEW_STATES]


def _is_near(scene: Scene, own: Probe) -> bool:
    return bool(abs(np.log(scene.step / own.chain.step)) <= np.log(_RATIO))


def _kin_of(scene: Scene, chain: Chain, found: list[_Found]) -> list[_Found]:
    shares = overlaps(scene, [chain, *(own.chain for own in found)])
    return list(compress(found, kinship(shares)[0, 1:]))


def _is_piece(events: Events, wholes: list[Finding]) -> bool:
    """Whether most of the events lie in those of the wholes, about one in each.

    What recurs within an event, or mostly occurs elsewhere, is a sequence of its own.
    """
    inside = _inside(events, wholes)
    return bool(inside.sum() > len(events) / 2 and inside.sum() < 1.5 * np.count_nonzero(inside))


def _inside(events: Events, wholes: list[Finding]) -> np.ndarray:
    """How many of the events lie in each event of the wholes."""
    spans = [whole.events.knots[:, [0, -1]] for whole in wholes]
    return np.diff(np.searchsorted(events.middles, np.concatenate([np.empty((0, 2)), *spans])))
