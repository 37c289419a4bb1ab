"""The background states, which hold what lasts and has no order, such as rest or eating."""

import numpy as np
from scipy.cluster.vq import kmeans, vq
from torch.nn.functional import conv2d, threshold

from convseq.core.binned.components import principal_components
from convseq.core.binned.counts import Counts
from convseq.core.hmm.inference import LEAST_PROBABILITY
from convseq.core.runtime.devices import floats

BURST_STEPS = 4  # a unit's spikes in so many steps may be one burst
SMOOTHING = 3.0  # steps; the SD by which the posterior is smoothed, so that none can mimic a chain
_STATES = 8  # to begin with; a chain that turns out to have no order adds one


def initial_statistics(counts: Counts, weight: np.ndarray) -> np.ndarray:
    """The (folds, states, units + 1) statistics of k-means clusters of the slow activity."""
    size = min(2 * BURST_STEPS, len(counts))
    roots = counts.pooled(size).mul_(floats(weight, counts.device)).sqrt_()
    points, rng = principal_components(roots).cpu().numpy(), np.random.default_rng(0)
    start = points[rng.choice(len(points), _STATES, replace=len(points) < _STATES)]
    centres, _ = kmeans(points, start, thresh=1e-2 * points.std())
    states = np.repeat(vq(points, centres)[0], size)
    return counts.statistics(np.arange(len(states)), states, np.ones(len(states)), _STATES)


def smoothed_statistics(counts: Counts, posterior: np.ndarray, sd: float) -> np.ndarray:
    """The statistics of a (steps, states) posterior, after a Gaussian filter of `sd` steps."""
    reach, n_states = int(3 * sd), posterior.shape[1]
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sd or 1)) ** 2)
    kernels = floats(np.tile(kernel / kernel.sum(), (n_states, 1, 1, 1)), counts.device)
    padded = np.concatenate([posterior[[0] * reach], posterior, posterior[[-1] * reach]])
    # As an image one pixel high, whose channels are the states. That needs no transposed copy.
    image = floats(padded, counts.device)[None, None].permute(0, 3, 1, 2)
    smoothed = conv2d(image, kernels, groups=n_states)[0, :, 0].T.contiguous()
    return counts.dense_statistics(threshold(smoothed, LEAST_PROBABILITY, 0, inplace=True))
