"""Proposals from clusters: the two kinds of a chain's events that lie furthest apart.

Routes may differ in one stretch alone, or only in what comes just before or after the chain.
"""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import squareform
from scipy.special import betaln

from convseq.core.hmm.alignment import interpolated
from convseq.core.hmm.em import Fit
from convseq.core.search.separation import Contrast, Parts, contrast, mixing, parts_of, some_of

LEAST_OF_A_KIND = 5  # events; any chain has a few that are odd
_MARGIN = 2  # parts beyond each end of the chain
_WORTH_A_SPLIT = 4.0  # the least separation
_DRIFT_PARTS = 6  # a change that takes this part of the events is drift
_REASSIGNMENTS = 2


def two_clusters(fit: Fit, entry_times: np.ndarray) -> list[np.ndarray]:
    """The entry times of each, which reach as far as the stretch that parts them; or none."""
    if len(entry_times) < 2 * LEAST_OF_A_KIND:
        return []
    times = some_of(entry_times)
    parts, best, found = parts_of(fit, times, _MARGIN), _WORTH_A_SPLIT, []
    products = _residual_products(parts)
    for stretch in parts.stretches:
        kind = _tightest_cluster(products[stretch].sum(0))
        if (kinds := _refined(fit, parts.spikes[stretch], kind)) is None:
            continue
        if (apart := kinds.separation() * mixing(kinds.kind)) > best:
            first, last = parts.edges[[stretch.start, stretch.stop]]
            places = np.arange(min(first, 0), max(last + 1, times.shape[1]))
            longer = fit.counts.within_ranges(interpolated(times, places))
            best, found = apart, [longer[kinds.kind], longer[~kinds.kind]]
    return found


def _residual_products(parts: Parts) -> np.ndarray:
    """(parts, events, events) inner products of Pearson residuals, which stress the slow units."""
    spikes, steps, n_events = parts.spikes, parts.steps, parts.spikes.shape[1]
    expected = steps * spikes.sum(1, keepdims=True) / (steps.sum(1, keepdims=True) + 1e-6)
    residuals = (spikes - expected) / np.sqrt(expected + 0.1)
    # Slow drift would otherwise be the main difference between events.
    smoother = gaussian_filter1d(np.eye(n_events, dtype=np.float32), n_events / _DRIFT_PARTS)
    residuals -= smoother @ residuals
    answer: np.ndarray = residuals @ residuals.transpose(0, 2, 1)
    return answer


def _tightest_cluster(products: np.ndarray) -> np.ndarray:
    """A mask of the events: the node of their dendrogram that stands out most from the rest."""
    count, norms = len(products), np.sqrt(products.diagonal()) + 1e-9
    # With no diagonal, each event is placed by its cosines with the others alone.
    cosines = products / norms / norms[:, None] * (1 - np.eye(count, dtype=np.float32))
    tree = linkage(squareform(np.maximum(1 - cosines, 0), checks=False), "average")
    masks = np.eye(2 * count - 1, count, dtype=bool)
    for node, (a, b) in enumerate(tree[:, :2].astype(int).tolist(), count):
        masks[node] = masks[a] | masks[b]
    for turn in range(_REASSIGNMENTS + 1):  # of 2-means, from every node at once
        if not len(masks := masks[_has_enough(masks)]):
            return np.zeros(count, bool)
        sizes = masks.sum(1, keepdims=True)
        along = (masks / sizes - ~masks / (count - sizes)).astype(np.float32) @ cosines
        inside, outside = (along.mean(1, where=own, keepdims=True) for own in (masks, ~masks))
        if turn < _REASSIGNMENTS:
            masks = 2 * along > inside + outside
    spread = (along - np.where(masks, inside, outside)).std(1, keepdims=True) + 1e-9
    z = (inside - outside) * sizes * (count - sizes) / count / (np.sqrt(2) * cosines.std() + 1e-9)
    # The evidence for a cluster, less the log of the number of clusters of its size.
    evidence = np.maximum(z, 0) ** 2 / 2 + betaln(sizes + 1, count - sizes + 1) + np.log(count + 1)
    answer: np.ndarray = masks[((inside - outside) / spread * evidence.clip(0) ** 0.5).argmax()]
    return answer


def _refined(fit: Fit, spikes: np.ndarray, kind: np.ndarray) -> Contrast | None:
    """After the events have changed kinds by their likelihoods; None if one kind has too few."""
    for _ in range(_REASSIGNMENTS + 1):
        if not _has_enough(kind):
            return None
        kinds = contrast(fit, spikes, kind)
        if np.array_equal(kind := kinds.reassigned(), kinds.kind):
            break
    return kinds


def _has_enough(masks: np.ndarray) -> np.ndarray:
    answer: np.ndarray = np.minimum(masks.sum(-1), (~masks).sum(-1)) >= LEAST_OF_A_KIND
    return answer
