"""The step sizes to search when no window is given, and one account of each sequence among them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from convseq.core.kernel.timeline import Recording
from convseq.core.model.chain import Events, are_kin
from convseq.core.model.counts import counts_of
from convseq.core.model.joint import LEAST_EVENTS, Joint
from convseq.core.model.scene import Scene, scene_of
from convseq.core.search import holdout
from convseq.core.search.findings import Finding, chain_of, in_all
from convseq.core.search.moves.extent import LEAST_PROGRESS
from convseq.core.search.rounds import propose, seeds_in
from convseq.data.intervals import contains

BETWEEN = 3  # windows that may be chosen for each one that is probed
_RATIO = 3.0  # between the windows that are probed, at most
_PROBE_STEPS = 6000
_PROBE_CHAINS = 10
_ORDER_WORTH = 3  # times what it owes to its order; a chain gains the rest by telling states apart
_FAINTEST = 0.15  # of the best window's gain, for a peak that it hides
_MOST_PEAKS = 3
_FAIR_SHARE = (
    0.5  # of the others' nats, with which the coarser of two chains, or several pieces, stand
)


def ladder(recording: Recording, shortest: int) -> list[int]:
    """Windows in bins, from `shortest` to the longest that can be tested and fits in an epoch."""
    longest = int(min(recording.n_bins // holdout.MIN_WINDOWS, np.diff(recording.epochs).max()))
    if longest <= shortest:
        return [shortest]
    count = int(np.ceil(np.log(longest / shortest) / np.log(_RATIO)))
    return sorted({int(width) for width in np.rint(np.geomspace(shortest, longest, count + 1))})


class Probe(NamedTuple):
    """A first set of ordered chains in one window, with the time that they were fitted to."""

    found: list[Finding]
    ranges: np.ndarray


def probe(recording: Recording, device: str, width: int) -> Probe:
    """Here a finding's `nats` are its held-out gain over the background."""
    scene, epochs = scene_of(recording, width, device), recording.epochs
    even = holdout.sample(scene, epochs, _PROBE_STEPS)
    seeds = [seed.events for seed in seeds_in(scene, epochs, 0, _PROBE_CHAINS // 3)]
    counts = counts_of(scene, holdout.with_events(scene, even, epochs, seeds), scene.step)
    joint, found = Joint(counts, scene.weight), []
    propose(joint, seeds, _PROBE_CHAINS)
    for k, strand in enumerate(joint.strands):
        count, progress = len(strand.spans), joint.progress(strand.totals, who=True) / joint.temper
        chain = chain_of(joint, strand)
        if chain and count >= LEAST_EVENTS and progress > LEAST_PROGRESS * count:
            gain = (joint.worth(strand.spans, [k]) - joint.worth(strand.spans, [])) / joint.temper
            gain *= min(_ORDER_WORTH * progress / max(gain.sum(), 1.0), 1)
            events = counts.events_at(strand.knots, gain, epochs)
            found.append(Finding(chain, width, events, in_all(events, even, epochs), np.nan))
    return Probe(found, counts.ranges)


def chosen(scene: Scene, widths: list[int], probes: list[Probe]) -> list[int]:
    """The windows to search: where the gain peaks, and where that of other sequences does.

    A strong sequence shows in many windows, and its gain can hide a weaker one's peak.
    """
    gains = np.array([sum(finding.nats for finding in own.found) for own in probes])
    places = _peaks(gains)
    known = [(round(place), probes[round(place)]) for place in places]
    others = [
        sum(f.nats for f in own.found if not any(_shows(scene, f, at - rung, p) for at, p in known))
        for rung, own in enumerate(probes)
    ]
    for place in _peaks(np.array(others)):
        apart = all(abs(place - other) > 1 for other in places)
        if apart and others[round(place)] > _FAINTEST * gains.max():
            places.append(place)
    rungs, places = np.arange(len(widths)), places[:_MOST_PEAKS] or [len(widths) // 2]
    return sorted({round(np.exp(np.interp(place, rungs, np.log(widths)))) for place in places})


def _shows(scene: Scene, finding: Finding, finer_by: int, known: Probe) -> bool:
    """Whether a finding is another view of known chains, and not their replay."""
    kin = [
        own.events.seen[:, [0, -1]]
        for own in known.found
        if (finer_by < 2 or own.nats > finding.nats) and are_kin(scene, finding.chain, own.chain)
    ]
    if not kin or finer_by < 2:
        return bool(kin)
    spans, middles = np.concatenate(kin), finding.events.middles
    inside = ((middles[:, None] >= spans[:, 0]) & (middles[:, None] < spans[:, 1])).any(1)
    return bool(inside.sum() >= contains(known.ranges, middles).sum() / 4)


def _peaks(gains: np.ndarray) -> list[float]:
    """Where the gain peaks, highest first, by a parabola through each peak's neighbours."""
    padded, found = np.r_[0, gains, 0], []
    places, shapes = find_peaks(padded, prominence=0)
    places = places[shapes["prominences"] > padded[places] / 2]  # lesser ones are shoulders
    for index in places[np.argsort(-padded[places], kind="stable")] - 1:
        before, here, after = padded[index : index + 3]
        shift = (after - before) / max(2 * here - before - after, 1e-9) / 2
        found.append(float(np.clip(index + round(shift * BETWEEN) / BETWEEN, 0, len(gains) - 1)))
    return found


def reconciled(scene: Scene, finer: list[Finding], coarser: list[Finding]) -> list[Finding]:
    """The findings of shorter windows and of a longer one, with each sequence once."""
    kept, added = list(finer), []
    for whole in coarser:
        pieces = [
            piece for piece in finer
            if _are_pieces(piece.events, whole.events) and are_kin(scene, piece.chain, whole.chain)
        ]  # fmt: skip
        share = _FAIR_SHARE if len(pieces) > 1 else 1 / _FAIR_SHARE
        if sum(piece.nats for piece in pieces) < share * whole.nats:
            kept = [own for own in kept if not any(own is piece for piece in pieces)]
            added.append(whole)
    return kept + added


def _are_pieces(pieces: Events, wholes: Events) -> bool:
    """Whether most of the first events lie in the second, about one in each.

    What recurs within an event, or mostly occurs elsewhere, is a sequence of its own.
    """
    first, last = (np.searchsorted(pieces.middles, wholes.knots[:, end]) for end in (0, -1))
    inside = last - first
    return bool(inside.sum() > len(pieces) / 2 and inside.sum() < 1.5 * np.count_nonzero(inside))
