"""What a fitted model amounts to: its chains as findings, less those that are background."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from convseq.core.model import measures, rates
from convseq.core.model.chain import MIN_MEMBERS, Chain, Events, kinship
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.scene import Scene
from convseq.data.intervals import contains

_NEARLY = 0.9  # of a chain's gain, with which others do as well
_UNORDERED = 0.02  # what a nat counts for if it is not owed to order
_LEFTOVER = 0.27  # of the usual merit among chains of the same units, in all of its events
_RARE = 0.7  # the same for one event, with which a route that is seldom taken stands


class Finding(NamedTuple):
    """A chain, found in a window of `width` bins, with its events in the time that was fitted.

    `nats` is the held-out log-likelihood of the whole recording that is lost without it.
    """

    chain: Chain
    width: int
    events: Events
    nats: float
    p_value: float
    cut_short: bool = False


def chain_of(joint: Joint, strand: Strand) -> Chain | None:
    """A strand's rates from all of its folds, unless it has too few events or members."""
    if len(strand.spans) < LEAST_EVENTS:
        return None
    totals = joint.tensor(strand.totals).sum(0, keepdim=True)
    ratios, chance = (own[0].cpu().numpy() for own in rates.chain_ratios(totals, joint.units))
    units = np.flatnonzero(chance > 0.5)
    excess = (ratios * joint.units.mean.cpu().numpy() - joint.counts.mean)[:, units].T
    enough = (excess > 0).any(1).sum() >= MIN_MEMBERS
    return Chain(units, excess.astype(np.float64), joint.counts.step) if enough else None


def findings_of(scene: Scene, joint: Joint, even: np.ndarray) -> list[Finding]:
    """The chains that are more than background, strongest first.

    The model was fitted to the sample `even` of the recording, and to the time around some events.
    """
    epochs, everyone = scene.recording.epochs, np.arange(len(joint.strands))
    found, indices, merits = [], [], []
    for k, strand in enumerate(joint.strands):
        if chain := chain_of(joint, strand):
            lost = measures.worth(joint, strand.spans, everyone)
            lost -= measures.worth(joint, strand.spans, everyone[everyone != k])
            if lost.sum() > 0:
                events = joint.counts.events_at(strand.knots, lost / joint.temper, epochs)
                nats = in_all(events, even, epochs)
                found.append(
                    Finding(chain, scene.width, events, nats, strand.p_value, strand.cut_short)
                )
                indices.append(k)
                merits.append(
                    max(measures.progress(joint, strand.totals), 0) + _UNORDERED * lost.sum()
                )
    kin = kinship(scene, [finding.chain for finding in found])
    standing = _stand_out(np.array(merits), np.array([len(own.events) for own in found]), kin)
    kept: list[int] = []
    for own in sorted(np.flatnonzero(standing).tolist(), key=lambda own: -found[own].nats):
        pairs = combinations((other for other in kept if kin[own, other]), 2)
        strangers = [(indices[a], indices[b]) for a, b in pairs if not kin[a, b]]
        if not _is_two_at_once(joint, indices[own], strangers):
            kept.append(own)
    return [found[own] for own in kept]


def _stand_out(merit: np.ndarray, n_events: np.ndarray, kin: np.ndarray) -> np.ndarray:
    """What an inexact fit leaves of strong sequences makes small chains of the same units."""
    weights, each = kin * merit / (kin @ merit)[:, None], merit / n_events
    answer: np.ndarray = (merit > _LEFTOVER * weights @ merit) | (each > _RARE * weights @ each)
    return answer


def _is_two_at_once(joint: Joint, k: int, pairs: list[tuple[int, int]]) -> bool:
    """Whether two chains of different units, if they could run at once, would do as well."""
    if not pairs:
        return False
    spans, involved = joint.strands[k].spans, {k, *(own for pair in pairs for own in pair)}
    background = measures.worth(joint, spans, []).sum()
    gain = {own: measures.worth(joint, spans, [own]).sum() - background for own in involved}
    return any(max(gain[a], gain[b]) < gain[k] < (gain[a] + gain[b]) / _NEARLY for a, b in pairs)


def in_all(events: Events, even: np.ndarray, ranges: np.ndarray) -> float:
    """The summed score that the ranges would give, judging by the events in a sample of them."""
    sampled = contains(even, events.middles)
    share = np.diff(even).sum() / np.diff(ranges).sum()
    return float(max(events.score.sum(), events.score[sampled].sum() / share))
