"""Part a chain that stands for two sequences, such as two routes that share a stem."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from convseq.core.fit.estimate import FOLDS, estimate, profiles
from convseq.core.fit.refine import LEAST_EVENTS, MOST_EVENTS, Fit, refine
from convseq.core.model.background import Scene
from convseq.core.model.chain import evidence, likeness
from convseq.core.model.rates import Aligned, aligned, typical_axis

_OWN_SHARE = 0.4  # of each part's evidence must be lost when the other part's rates stand in
_CONFIRMED_SHARE = 0.3  # and this much among members that had no say in the cut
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
    counts = data.counts * scene.weight[units, None]
    side = _two_kinds(counts)
    if _own_share(scene, units, data, [(side, np.ones(len(units), bool))]) < _OWN_SHARE:
        return [fit]
    # Sparse events always fall into kinds by chance. So half of the members cut them, and the
    # other half must tell the same kinds apart.
    half = fit.chain.dealt(scene, 2) == 0
    cuts = [(_two_kinds(counts[:, cutting]), ~cutting) for cutting in (half, ~half)]
    if _own_share(scene, units, data, cuts) < _CONFIRMED_SHARE:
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


def _own_share(
    scene: Scene, units: np.ndarray, data: Aligned, cuts: list[tuple[np.ndarray, np.ndarray]]
) -> float:
    """The share of its evidence that a kind loses under the other's rates, for the less distinct.

    Each cut is a mask of the events of one kind, and a mask of the units that judge it.
    """
    base, weight = scene.rate[units, None] * data.edges[1], scene.weight[units, None]
    least = []
    for side, judges in cuts:
        if min(side.sum(), (~side).sum()) < LEAST_EVENTS:
            least.append(0.0)
            continue
        kinds = [_folded(data, own) for own in (side, ~side)]
        fits, shares = [profiles(scene, units, kind) for kind in kinds], []
        for kind, (_, own), (other, _) in zip(kinds, fits, fits[::-1], strict=True):
            table = evidence(other, base, weight)
            borrowed = table.per_spike * kind.counts.sum(0) + table.per_step * kind.exposure.sum(0)
            shares.append(1 - borrowed[judges].sum() / max(own[judges].sum(), 1e-9))
        least.append(min(shares))
    return float(np.mean(least))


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
