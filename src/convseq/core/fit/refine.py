"""Alternate between chains' events and the chains that they imply."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from convseq.core.fit.estimate import LEAST_EVENTS, estimate
from convseq.core.kernel.timeline import around
from convseq.core.model.align import find_events, least_sure
from convseq.core.model.background import Scene
from convseq.core.model.chain import Chain, Events
from convseq.core.model.claims import compete
from convseq.core.model.paths import LEAST_SCORE

MOST_EVENTS = 200  # enough to estimate any rate that matters
_LEADERS = 4  # the score of this event, counting from the best, stands for a clear one
_CLEAR = 0.4  # of that score; weaker events are left out of estimates
_FULL, _SHIFT, _SHIFT_ROUNDS = 0.8, 0.4, 2  # the first two are shares of the window
_SETTLED = 0.03  # the relative rise in gain at which a chain has converged


class Fit(NamedTuple):
    chain: Chain
    events: Events
    gain: float


def clear(scene: Scene, chain: Chain, events: Events) -> Events:
    """The events that are about as good as the leading ones, or sure and as good as most."""
    if len(events) <= LEAST_EVENTS:
        return events
    ranked = np.sort(events.score)[::-1]
    least = min(_CLEAR * ranked[_LEADERS - 1], ranked[LEAST_EVENTS - 1])
    usual = max(_CLEAR * np.median(ranked[ranked >= least]), least_sure(scene, chain))
    return events[events.score >= min(least, usual)]


def refine(
    scene: Scene,
    chains: list[Chain],
    ranges: np.ndarray,
    rounds: int,
    *,
    n_events: int = MOST_EVENTS,
) -> list[Fit]:
    """Rival chains after some rounds, less any that lose their events or their members.

    Only the first round passes over all of the ranges. The rest look near its best `n_events`.
    """
    passages = [find_events(scene, chain, ranges, most=n_events) for chain in chains]
    spans = np.concatenate([events.knots[:, [0, -1]] for events in passages])
    venue = around(ranges, spans, scene.width)
    fits: list[Fit] = []
    passages = _shared_out(scene, chains, passages)
    for _ in range(rounds):
        made = [estimate(scene, events.spread(MOST_EVENTS)) for events in passages]
        if not (new := [one for one in made if one is not None]):
            break
        chains, before = [one.chain for one in new], sum(fit.gain for fit in fits)
        passages = [find_events(scene, chain, venue, most=n_events) for chain in chains]
        passages = _shared_out(scene, chains, passages)
        fits = [Fit(o.chain, e, o.gain) for o, e in zip(new, passages, strict=True)]
        if sum(fit.gain for fit in fits) < (1 + _SETTLED) * before:
            break
    return [fit for fit in fits if len(fit.events) >= LEAST_EVENTS]


def fills(width: int, chain: Chain) -> bool:
    return chain.length >= _FULL * width


def recentre(scene: Scene, fit: Fit) -> Fit:
    """Try a chain that fills its window a little earlier and later in its events.

    Refinement alone seldom gets there, since alignment flatters what the chain already holds.
    """
    chain, events, fits = fit.chain, fit.events, [fit]
    if not fills(scene.width, chain):
        return fit
    venue = around(scene.recording.epochs, events.knots[:, [0, -1]], 2 * scene.width)
    for shift in (-_SHIFT, _SHIFT):
        moved = replace(events, knots=events.times(chain.axis + shift * chain.length, chain.axis))
        if (made := estimate(scene, moved, grow=False)) is not None:
            fits += refine(
                scene, [made.chain], venue, _SHIFT_ROUNDS, n_events=max(len(events), MOST_EVENTS)
            )
    return max(fits, key=lambda own: own.events.best(len(events)).score.sum())


def _shared_out(scene: Scene, chains: list[Chain], passages: list[Events]) -> list[Events]:
    if len(chains) > 1:
        passages = compete(scene, chains, passages, [LEAST_SCORE] * len(chains))[0]
    return [clear(scene, *own) for own in zip(chains, passages, strict=True)]
