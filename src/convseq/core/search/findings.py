"""What a fitted model amounts to: its chains as findings, less those that are background."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from convseq.core.model import measures, rates
from convseq.core.model.chain import MIN_MEMBERS, Chain, Events, kinship, overlaps
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.scene import Scene
from convseq.data.intervals import contains

_AHEAD = 1.0  # nats per event by which an order must beat states that come in any order
_LEFTOVER = 0.22  # of what chains of the same units usually owe to their order, in all events
_RARE = 0.7  # the same for one event, with which a route that is seldom taken stands
_HOLDS = 0.75  # of a chain's evidence, which lies on the units of one that holds it


class Finding(NamedTuple):
    """A chain, found in a window of `width` bins, with its events in the time that was fitted.

    `nats` is the held-out log-likelihood of the whole recording that is lost without it. It is
    `directed` if it predicts its events better than states do that come in any order.
    """

    chain: Chain
    width: int
    events: Events
    nats: float
    p_value: float
    cut_short: bool = False
    directed: bool = True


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
    ahead = np.r_[0, (joint.evidence - joint.without_order().evidence).cumsum()]
    found, orders = [], []
    for k, strand in enumerate(joint.strands):
        if not (chain := chain_of(joint, strand)):
            continue
        lost = measures.worth(joint, strand.spans, everyone)
        lost -= measures.worth(joint, strand.spans, everyone[everyone != k])
        events = joint.counts.events_at(strand.knots, lost / joint.temper, epochs)
        around = joint.counts.within_ranges(strand.spans + np.array([-2, 2]))
        directed = bool(np.diff(ahead[around]).mean() > _AHEAD * joint.temper)
        order = measures.progress(joint, strand.totals) / joint.temper
        staged = order > _AHEAD * len(events)
        # Stages with no direction are states that happen to follow each other.
        if lost.sum() > 0 and (directed or not staged):
            nats = in_all(events, even, epochs)
            found.append(
                Finding(
                    chain, scene.width, events, nats, strand.p_value, strand.cut_short, directed
                )
            )
            orders.append(order * staged)
    kept = _stand_out(scene, found, np.array(orders))
    return sorted(compress(found, kept), key=lambda finding: -finding.nats)


def _stand_out(scene: Scene, found: list[Finding], order: np.ndarray) -> np.ndarray:
    """Which chains are more than a by-product of others, given the nats that they owe to order.

    What an inexact fit leaves of strong sequences makes small chains of the same units. Two
    sequences that run at once make a chain that holds them both.
    """
    shares, nats = (
        overlaps(scene, [own.chain for own in found]),
        np.array([own.nats for own in found]),
    )
    kin, each = kinship(shares), order / [len(own.events) for own in found]
    weights = kin * order / (kin @ order + 1e-9)[:, None]
    stands = (order > _LEFTOVER * weights @ order) | (each > _RARE * weights @ each)
    stands |= ~(kin & (nats > nats[:, None])).any(1)
    holds = (shares.T > _HOLDS) & stands & (nats > nats[:, None])
    answer: np.ndarray = stands & ~((holds @ ~kin) & holds).any(1)
    return answer


def in_all(events: Events, even: np.ndarray, ranges: np.ndarray) -> float:
    """The summed score that the ranges would give, judging by the events in a sample of them."""
    sampled = contains(even, events.middles)
    share = np.diff(even).sum() / np.diff(ranges).sum()
    return float(max(events.score.sum(), events.score[sampled].sum() / share))
