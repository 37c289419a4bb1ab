"""Where the background states start: clusters of the population's slow activity."""

import numpy as np
from scipy.linalg import qr

from convseq.core.model.counts import Counts
from convseq.core.model.rates import Units

BURST_STEPS = 4  # a unit's spikes in so many steps may be one burst
COMPONENTS = 30  # principal components in which moments are compared
_STATES = 8  # to begin with; a chain that turns out to have no order adds one


def first_states(counts: Counts, units: Units) -> np.ndarray:
    """The (folds, states, units + 1) totals of k-means clusters."""
    size = min(2 * BURST_STEPS, len(counts))
    points, rng = components(np.sqrt(counts.pooled(size) * units.weight)), np.random.default_rng(0)
    centres = points[rng.choice(len(points), _STATES, replace=len(points) < _STATES)]
    for _ in range(10):
        labels = (np.square(centres).sum(1) - points @ (2 * centres.T)).argmin(1)
        own = (labels == np.arange(_STATES)[:, None]).astype(np.float32)
        centres = (own @ points + centres) / (own.sum(1, keepdims=True) + 1)
    states = np.repeat(labels, size)
    return counts.totals(np.arange(len(states)), states, np.ones(len(states)), _STATES)


def components(values: np.ndarray) -> np.ndarray:
    """Centred rows in about their leading principal components, by subspace iteration."""
    values = values - values.mean(0)
    if values.shape[1] <= COMPONENTS:
        return values
    basis = np.random.default_rng(0).standard_normal((values.shape[1], COMPONENTS), np.float32)
    for _ in range(4):
        basis = qr(values.T @ (values @ basis), mode="economic", check_finite=False)[0]
    answer: np.ndarray = values @ basis
    return answer
