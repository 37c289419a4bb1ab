"""Where the background states start: clusters of the population's slow activity."""

import numpy as np
import torch

from convseq.core.model.counts import Counts
from convseq.core.model.rates import Units

BURST_STEPS = 4  # a unit's spikes in so many steps may be one burst
COMPONENTS = 30  # principal components in which moments are compared
_STATES = 8  # to begin with; a chain that turns out to have no order adds one


def first_states(counts: Counts, units: Units) -> np.ndarray:
    """The (folds, states, units + 1) totals of k-means clusters."""
    size = min(2 * BURST_STEPS, len(counts))
    points, rng = components((counts.pooled(size) * units.weight).sqrt_()), np.random.default_rng(0)
    centres = points[rng.choice(len(points), _STATES, replace=len(points) < _STATES)]
    for _ in range(10):
        labels = (centres.square().sum(1) - 2 * points @ centres.T).argmin(1)
        own = (labels == torch.arange(_STATES, device=counts.device)[:, None]).float()
        centres = (own @ points + centres) / (own.sum(1, keepdim=True) + 1)
    states = np.repeat(labels.cpu().numpy(), size)
    return counts.totals(np.arange(len(states)), states, np.ones(len(states)), _STATES)


def components(values: torch.Tensor) -> torch.Tensor:
    """Centred rows in about their leading principal components, by subspace iteration."""
    values = values - values.mean(0)
    if values.shape[1] <= COMPONENTS:
        return values
    basis = np.random.default_rng(0).standard_normal((values.shape[1], COMPONENTS), np.float32)
    for _ in range(4):
        turned = values.T @ (values @ torch.as_tensor(basis, device=values.device))
        basis = np.linalg.qr(turned.cpu().numpy())[0]  # small, and not every device has it
    return values @ torch.as_tensor(basis, device=values.device)
