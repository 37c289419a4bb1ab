"""What a fitted model amounts to: its chains as findings, less those that are background."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from convseq.core.model import rates
from convseq.core.model.chain import MIN_MEMBERS, Chain, Events, are_kin
from convseq.core.model.joint import LEAST_EVENTS, Joint, Strand
from convseq.core.model.scene import Scene
from convseq.core.search.moves.delete import losses
from convseq.core.search.moves.extent import LEAST_PROGRESS
from convseq.data.intervals import contains

_NEARLY = 0.9  # of a chain's gain, with which others do as well
_AHEAD = 1.0  # nats per event by which an order must beat states in any order
_UNORDERED = 0.05
_POWER = 0.5
_LEFTOVER = 0.15  # of the nats of the strongest chain of the same units


class Finding(NamedTuple):
    """A chain, found in a window of `width` bins, with its events in the time that was fitted.

    `nats` is the held-out log-likelihood of the whole recording that is lost without it. It
    `goes_on` in another chain if the window is too short for both.
    """

    chain: Chain
    width: int
    events: Events
    nats: float
    p_value: float
    goes_on: bool = False


def chain_of(joint: Joint, strand: Strand) -> Chain | None:
    """A strand's rates from all of its folds, for the units that likely take part."""
    totals = joint.tensor(strand.totals).sum(0, keepdim=True)
    ratios, chance = (own[0].cpu().numpy() for own in rates.chain_ratios(totals, joint.units))
    units = np.flatnonzero(chance > 0.5)
    excess = (ratios * joint.units.mean.cpu().numpy() - joint.counts.mean)[:, units].T.astype(
        np.float64
    )
    enough = (excess > 0).any(1).sum() >= MIN_MEMBERS
    return Chain(units, excess, joint.counts.step) if enough else None


def findings_of(scene: Scene, joint: Joint, even: np.ndarray, ranges: np.ndarray) -> list[Finding]:
    """The chains that are more than background, strongest first.

    The model was fitted to the sample `even` of the `ranges`, and to the time around some events.
    """
    chains = [chain_of(joint, s) if len(s.spans) >= LEAST_EVENTS else None for s in joint.strands]
    found, everyone, untempered = {}, np.arange(len(chains)), 1 / joint.temper
    for k, (strand, chain) in enumerate(zip(joint.strands, chains, strict=True)):
        if chain is not None:
            lost = losses(joint, k, everyone) * untempered
            events = joint.counts.events_at(strand.knots, lost, scene.recording.epochs)
            nats = in_all(events, even, ranges)
            found[k] = Finding(chain, scene.width, events, nats, strand.p_value, strand.goes_on)
    kin = {a: {b for b in found if are_kin(scene, found[a].chain, found[b].chain)} for a in found}
    kept: list[int] = []
    order = {k: max(joint.progress(joint.strands[k].totals, who=True), 0) * untempered for k in found}
    order = {k: order[k] + _UNORDERED * max(found[k].events.score.sum(), 1) for k in found}
    merit = {k: order[k] / len(found[k].events) ** _POWER for k in found}
    for k in sorted(found, key=lambda k: -found[k].nats):
        # What an inexact fit leaves of a strong sequence makes small chains of the same units.
        usual = np.average([merit[own] for own in kin[k]], weights=[order[own] for own in kin[k]])
        rivals = [other for other in kept if other in kin[k]]
        if (
            found[k].nats > 0
            and merit[k] > _LEFTOVER * usual
            and not _is_two_at_once(
                joint, k, [(a, b) for a, b in combinations(rivals, 2) if a not in kin[b]]
            )
        ):
            kept.append(k)
    return [found[k] for k in kept]


def _is_states(joint: Joint, strand: Strand, ahead: np.ndarray) -> bool:
    """Whether a chain has stages, and states that come in any order predict its events as well.

    `ahead` is the running total of the nats by which the model beats such states.
    """
    spans = joint.counts.within_ranges(strand.spans + np.array([-2, 2]))
    staged = joint.progress(strand.totals, who=True) > len(spans) * joint.temper
    return bool(staged and np.diff(ahead[spans]).sum() < _AHEAD * len(spans) * joint.temper)


def _is_two_at_once(joint: Joint, k: int, pairs: list[tuple[int, int]]) -> bool:
    """Whether two chains of different units, if they could run at once, would do as well."""
    if not pairs:
        return False
    spans, involved = joint.strands[k].spans, {k, *(own for pair in pairs for own in pair)}
    background = joint.worth(spans, []).sum()
    gain = {own: joint.worth(spans, [own]).sum() - background for own in involved}
    return any(max(gain[a], gain[b]) < gain[k] < (gain[a] + gain[b]) / _NEARLY for a, b in pairs)


def in_all(events: Events, even: np.ndarray, ranges: np.ndarray) -> float:
    """The summed score that the ranges would give, judging by the events in a sample of them."""
    sampled = contains(even, events.middles)
    share = np.diff(even).sum() / np.diff(ranges).sum()
    return float(max(events.score.sum(), events.score[sampled].sum() / share))
