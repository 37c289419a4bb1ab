"""Events compete for spikes, so that sequences can share units and overlap in time."""

from dataclasses import replace

import numpy as np

from convseq.core.kernel.compiled import compiled, first_at
from convseq.core.model.align import find_events, least_sure
from convseq.core.model.background import Scene
from convseq.core.model.chain import SHAPE, Chain, Events
from convseq.core.model.paths import UNIT_CAP

_WHOLE = 255  # a spike that no event accounts for; a byte each keeps a day of spikes small


def compete(
    scene: Scene, chains: list[Chain], candidates: list[Events], least: list[float]
) -> tuple[list[Events], np.ndarray]:
    """Go through the candidates, best first. Each loses what its spikes owe to earlier ones.

    One that still scores its chain's `least` then claims its own. Returns the candidates with
    their new scores, and how much of each spike is left unclaimed.
    """
    recording = scene.recording
    left, scores = (
        np.full(len(recording.bins), _WHOLE, np.uint8),
        [e.score.copy() for e in candidates],
    )
    models = [
        (chain.units, *chain.evidence(scene), chain.bumps, scene.rate * chain.step, chain.step)
        for chain in chains
    ]
    edges = [np.clip(e.knots, e.bounds[:, :1], e.bounds[:, 1:]) for e in candidates]
    queue = [
        (-scores[k][event], k, event)
        for k in range(len(chains))
        for event in np.flatnonzero(scores[k] >= least[k])
    ]
    for _, k, event in sorted(queue):
        arguments = (recording.bins, recording.offsets, left, *models[k], edges[k][event])
        if len(chains) > 1:
            scores[k][event] -= _visit(*arguments, False)
        if scores[k][event] >= least[k]:
            _visit(*arguments, True)
    return [replace(e, score=s) for e, s in zip(candidates, scores, strict=True)], left


def unexplained(scene: Scene, chains: list[Chain], events: list[Events]) -> Scene:
    """The scene without the spikes that sure events account for, each dropped by that chance."""
    if not chains:
        return scene
    left = compete(scene, chains, events, [least_sure(scene, chain) for chain in chains])[1]
    claimed = np.flatnonzero(left < _WHOLE)
    kept = left.view(bool)  # reuses the memory
    # A fixed draw, so that the search does not depend on the seed.
    lucky = (
        np.random.default_rng(0).integers(_WHOLE, size=len(claimed), dtype=np.uint8) < left[claimed]
    )
    kept[:] = True
    kept[claimed] = lucky
    return scene.keeping(kept)


def sure_events(scene: Scene, chain: Chain, most: int | None = None) -> Events:
    return find_events(scene, chain, scene.recording.epochs, least_sure(scene, chain), most)


@compiled
def _visit(
    bins: np.ndarray,
    offsets: np.ndarray,
    left: np.ndarray,
    units: np.ndarray,
    per_spike: np.ndarray,
    per_step: np.ndarray,
    excess: np.ndarray,
    base: np.ndarray,
    step: int,
    edges: np.ndarray,
    claiming: bool,
) -> float:
    """What one event's score loses to earlier claims. If `claiming`, it makes its own.

    A unit that fires more than usual in this event is taken to have a larger bump in it.
    """
    loss = 0.0
    for row in range(len(units)):
        last, usual = offsets[units[row] + 1], base[units[row]]
        spike = opening = first_at(bins, offsets[units[row]], last, edges[0] - 0.5)
        whole, taken, expected, seen = 0.0, 0.0, SHAPE, SHAPE
        for state in range(len(edges) - 1):
            steps = (edges[state + 1] - edges[state]) / step
            whole += per_step[row, state] * steps
            expected += excess[row, state] * steps
            while spike < last and bins[spike] + 0.5 < edges[state + 1]:
                whole += per_spike[row, state]
                taken += per_spike[row, state] * (1 - left[spike] / _WHOLE)
                seen += excess[row, state] / (excess[row, state] + usual)
                spike += 1
        loss += min(max(whole, -UNIT_CAP), UNIT_CAP) - min(max(whole - taken, -UNIT_CAP), UNIT_CAP)
        state, gain = 0, max(seen / expected, 1.0)
        for own in range(opening, spike if claiming else opening):
            while bins[own] + 0.5 >= edges[state + 1]:
                state += 1
            left[own] = int(left[own] * usual / (usual + gain * excess[row, state]) + 0.5)
    return loss
