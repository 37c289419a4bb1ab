"""Where the background states start: clusters of the population's slow activity."""

from typing import Any

import numpy as np
import torch
from scipy.cluster.vq import kmeans, vq
from torch.overrides import TorchFunctionMode

from convseq.core.binned.counts import Counts
from convseq.core.hmm.emissions import Units

BURST_STEPS = 4  # a unit's spikes in so many steps may be one burst
COMPONENTS = 30  # principal components in which moments are compared
_STATES = 8  # to begin with; a chain that turns out to have no order adds one
_SETTLED = 1e-3  # SDs; a smaller fall in the mean distance ends k-means


def first_states(counts: Counts, units: Units) -> np.ndarray:
    """The (folds, states, units + 1) totals of k-means clusters."""
    size = min(2 * BURST_STEPS, len(counts))
    points, rng = components(np.sqrt(counts.pooled(size) * units.weight)), np.random.default_rng(0)
    start = points[rng.choice(len(points), _STATES, replace=len(points) < _STATES)]
    centres, _ = kmeans(points, start, thresh=_SETTLED * points.std())
    states = np.repeat(vq(points, centres)[0], size)
    return counts.totals(np.arange(len(states)), states, np.ones(len(states)), _STATES)


def components(values: np.ndarray) -> np.ndarray:
    """Centred rows in about their leading principal components."""
    values = values - values.mean(0)
    if min(values.shape) <= COMPONENTS:
        return values
    with _OwnGenerator():
        left, sizes, _ = torch.svd_lowrank(torch.from_numpy(values), COMPONENTS, niter=3)
    return (left * sizes).numpy()


class _OwnGenerator(TorchFunctionMode):
    """In this thread, `torch.randn` is seeded, and leaves the caller's global generator alone."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        seeded = {"generator": torch.Generator().manual_seed(0)} if function is torch.randn else {}
        return function(*args, **(kwargs or {}), **seeded)
