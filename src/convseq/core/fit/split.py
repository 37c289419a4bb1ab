"""Part a chain that stands for two sequences, such as two routes that share a stem."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.fit.estimate import FOLDS, estimate, profiles
from convseq.core.fit.refine import LEAST_EVENTS, MOST_EVENTS, Fit, refine
from convseq.core.model.background import Scene
from convseq.core.model.chain import evidence, likeness
from convseq.core.model.rates import Aligned, aligned, typical_axis

_OWN_SHARE = 0.4  # of each part's evidence must be lost when the other part's rates stand in
_ALIKE = 0.75  # the likeness of parts that differ only in pace; a long shared stem gives less
_SMOOTHING = 1.5  # states
_ROUNDS = 3


def split(scene: Scene, fit: Fit) -> list[Fit]:
    """The fit itself, or its parts if its events are of kinds that do not predict each other."""
    events, units = fit.events.spread(MOST_EVENTS), fit.chain.units
    if len(events) < 2 * LEAST_EVENTS:
        return [fit]
    axis = typical_axis(events)
    edges = np.linspace(0, axis[-1], fit.chain.n_states + 1)
    data = aligned(scene, units, events, axis, edges, len(events))
    side = _two_kinds(data.counts * scene.weight[units, None])
    if min(side.sum(), (~side).sum()) < LEAST_EVENTS:
        return [fit]
    kinds = [_folded(data, own) for own in (side, ~side)]
    (first, first_gain), (second, second_gain) = (profiles(scene, units, kind) for kind in kinds)
    base, weight = scene.rate[units, None] * edges[1], scene.weight[units, None]
    shares = []
    for kind, own, other in zip(kinds, (first_gain, second_gain), (second, first), strict=True):
        table = evidence(other, base, weight)
        borrowed = (
            table.per_spike * kind.counts.sum(0) + table.per_step * kind.exposure.sum(0)
        ).sum()
        shares.append(1 - borrowed / max(own.sum(), 1e-9))
    if min(shares) < _OWN_SHARE:
        return [fit]
    starts = [estimate(scene, events[own]) for own in (side, ~side)]
    chains = [start.chain for start in starts if start is not None]
    parts = refine(scene, chains, scene.recording.epochs, _ROUNDS) if len(chains) == 2 else []
    unlike = len(parts) == 2 and likeness(scene, parts[0].chain, parts[1].chain) < _ALIKE
    if not unlike:
        return [fit]
    # A part with as many events as the whole has drifted back to it, and is not cut again.
    return [
        p
        for part in parts
        for p in (split(scene, part) if len(part.events) < len(fit.events) else [part])
    ]


def _two_kinds(counts: np.ndarray) -> np.ndarray:
    """Cut the events where they differ most, whatever their strength."""
    shapes = np.sqrt(gaussian_filter1d(counts, _SMOOTHING)).reshape(len(counts), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
    shapes -= shapes.mean(0)
    along = np.linalg.eigh(shapes @ shapes.T)[1][:, -1]
    ranked, sizes = np.sort(along), np.arange(1, len(along))
    between = ranked.cumsum()[:-1] ** 2 / (sizes * sizes[::-1])
    side: np.ndarray = along > ranked[between.argmax()]
    return side


def _folded(data: Aligned, events: np.ndarray) -> Aligned:
    counts, exposure = (
        np.stack([values[events][fold::FOLDS].sum(0) for fold in range(FOLDS)])
        for values in (data.counts, data.exposure)
    )
    return Aligned(counts, exposure, data.edges)
