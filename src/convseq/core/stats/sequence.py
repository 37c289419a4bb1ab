"""The claim that a chain's members fire together, tested on data that it was not fitted to."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from convseq.core.model.alone import find_events
from convseq.core.model.chain import Chain, Events
from convseq.core.model.scene import Scene
from convseq.core.stats.rotation import turned_fits

_MOST_EVENTS = 100
_STAKE = 0.9  # the rest is kept back, for events that are false or that a unit skips


class Trial(NamedTuple):
    """Events placed by half of a chain's members, and the other half, which they say nothing of."""

    events: Events
    tested: Chain


def trials(scene: Scene, chain: Chain, ranges: np.ndarray, most: int = _MOST_EVENTS) -> list[Trial]:
    """One trial for each half, with up to `most` events, unless it finds none."""
    made, half = [], chain.dealt(scene, 2) == 0
    for placing, tested in ((half, ~half), (~half, half)):
        events = find_events(scene, chain.only(placing), ranges, most=most)
        if len(events):
            made.append(Trial(events.clear(), chain.only(tested)))
    return made


def log_evidence(scene: Scene, made: list[Trial]) -> float:
    """The log of an e-value against independent members. One over it is a p-value."""
    logs = [-np.inf]
    for events, tested in made:
        fits = turned_fits(scene, tested.units, tested.evidence(scene).per_spike, events)
        # Under the null each ratio has a mean of 1, and so has their product.
        ratios = softmax(fits, axis=2)[:, :, 0] * fits.shape[2]
        gains = np.log(1 - _STAKE + _STAKE * ratios)[:, np.argsort(-events.score, kind="stable")]
        gains = gains.cumsum(1, dtype=np.float64)
        # Two coupled units are not a sequence, so the best one is left out.
        totals = gains.sum(0) - np.maximum(gains.max(0), 0)
        # Weak events are often false, so the ratio is averaged over where the list is cut.
        logs.append(logsumexp(totals) - np.log(len(totals)))
    return float(np.logaddexp.reduce(logs) - np.log(2))
