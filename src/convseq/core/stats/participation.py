"""The share of events in which a unit takes part, as the weight of a binomial mixture."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.events import Events

_REACH = 2.5  # jitters within which a spike counts as part of a field
_SHARES = np.linspace(0.02, 1, 50)[:, None]  # the participations that are tried
_MEANS = np.geomspace(1e-3, 30, 200)  # m, at which m / (1 - exp(-m)) = extra is solved
_MOST_NATS = 600.0  # that a double can hold


def participation(
    binned: BinnedSpikes,
    chain: Chain,
    events: Events,
    member: np.ndarray,
    centre: np.ndarray,
    jitter: np.ndarray,
) -> np.ndarray:
    """For each unit, the share of events in which its field holds spikes beyond the background."""
    recording, reach = binned.recording, np.maximum(_REACH * jitter, 1)
    opens, closes = (
        np.clip(events.times(centre + side * reach, chain.axis), *events.bounds.T[:, :, None])
        for side in (-1, 1)
    )
    shares = np.zeros(len(centre))
    for unit in np.union1d(chain.units, np.flatnonzero(member)):
        train, edges = recording.train(unit), np.rint([opens[:, unit], closes[:, unit]])
        first, last = train.searchsorted(edges.astype(train.dtype))
        counts = last - first
        slots = np.maximum((edges[1] - edges[0]) / binned.dead_time, counts)
        outside = max(recording.n_bins / binned.dead_time - slots.sum(), 1)
        background = np.clip((len(train) - counts.sum() + 1) / outside, 1e-12, 0.999)
        shares[unit] = _mixture_share(counts[slots > 0], slots[slots > 0], background)
    return shares


def _mixture_share(counts: np.ndarray, slots: np.ndarray, background: float) -> float:
    """The likeliest share p of events that have at least one spike beyond the background.

    A slot holds a spike with probability `background`. In those events, m more spikes on average
    fall into its empty slots. For each p, m makes the mean count right.
    """
    if not len(counts) or (surplus := (counts - background * slots).mean()) <= 0:
        return 0.0
    extra = np.maximum(surplus / _SHARES, 1.001)
    m = extra - np.interp(extra, _MEANS / -np.expm1(-_MEANS), _MEANS / np.expm1(_MEANS))
    q = np.minimum(m / ((1 - background) * np.maximum(slots, 1)), 0.999)  # that fills a slot
    # The ratio of the two binomial likelihoods, with the case of no further spike taken out.
    none, growth = slots * np.log1p(-q), counts * np.log1p(q / (background * (1 - q)))
    ratio = np.exp(np.minimum(growth + none, _MOST_NATS)) * np.expm1(-growth) / np.expm1(none)
    return float(_SHARES[np.log(1 - _SHARES + _SHARES * ratio + 1e-300).sum(1).argmax(), 0])
