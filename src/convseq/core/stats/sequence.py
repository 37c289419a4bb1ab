"""The claim that a chain's members fire together, tested on data that it was not fitted to."""

import numpy as np
from scipy.special import logsumexp, softmax

from convseq.core.model.chain import Chain
from convseq.core.model.scene import Scene
from convseq.core.stats.rotation import turned_fits
from convseq.core.stats.trials import Trial

_STAKE = 0.9  # the rest is kept back, for events that are false or that a unit skips


def log_evidence(scene: Scene, chain: Chain, made: list[Trial]) -> float:
    """The log of an e-value against independent members. One over it is a p-value."""
    logs = [-np.inf]
    for events, units in made:
        tested = chain.among(units)
        fits = turned_fits(scene, tested.units, tested.evidence(scene).per_spike, events)
        # Under the null each ratio has a mean of 1, and so has their product.
        ratios = softmax(fits, axis=2)[:, :, 0] * fits.shape[2]
        gains = np.log(1 - _STAKE + _STAKE * ratios)[:, np.argsort(-events.score, kind="stable")]
        gains = gains.cumsum(1, dtype=np.float64)
        # Two coupled units are not a sequence, so the best one is left out.
        totals = gains.sum(0) - gains.max(0, initial=0)
        # Weak events are often false, so the ratio is averaged over where the list is cut.
        logs.append(logsumexp(totals) - np.log(len(totals)))
    return float(np.logaddexp.reduce(logs) - np.log(2))
