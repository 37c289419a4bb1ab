"""The claim that the members keep an order within events.

Under the null they fire together, and the measurement delays each by up to its timing error.
"""

import numpy as np
from scipy.special import ndtr

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.events import Events
from convseq.core.stats.cross_fitting import CrossFit

_CENTRING_ROUNDS = 10


def order_p_value(binned: BinnedSpikes, chain: Chain, cross_fits: list[CrossFit]) -> float:
    """From a cross-fit for each half of the units. The halves test different spikes."""
    scores = [_order_z(binned, chain.among(held_out), events) for events, held_out in cross_fits]
    return float(ndtr(-sum(scores) / np.sqrt(2)))


def _order_z(binned: BinnedSpikes, chain: Chain, events: Events) -> float:
    """How well the members' phases in earlier events predict those in the next, in SDs.

    The chain says how much each unit counts, and nothing of when it should fire.
    """
    weight = np.sqrt(chain.information(binned).sum(1))
    phases, errors, spikes = _mean_phases(binned, chain, events, weight)
    reliability = spikes / (spikes + 1)
    weights = reliability * weight
    total = weights.sum(1, keepdims=True) + 1e-12

    def centred(values: np.ndarray) -> np.ndarray:
        answer: np.ndarray = values - (values * weights).sum(1, keepdims=True) / total
        return answer

    phases = centred(phases)
    seen = phases * reliability
    # Each unit starts from one made-up event in which it is neither early nor late.
    prediction = weights * centred(
        (seen.cumsum(0) - seen) / (reliability.cumsum(0) - reliability + 1)
    )
    sizes = 1 / (np.square(weights / total).sum(1) + 1e-12)
    spread = (phases**2 * weights / total).sum(1) * sizes / np.maximum(sizes - 1, 1)
    # Permutation takes all units' phases to be equally noisy. The second variance does not.
    variance = max(spread @ np.square(prediction).sum(1), np.square(phases * prediction).sum())
    # The null's worst case has every unit's error on the side of its prediction.
    return float(
        (phases * prediction - errors * np.abs(prediction)).sum() / np.sqrt(variance + 1e-18)
    )


def _mean_phases(
    binned: BinnedSpikes, chain: Chain, events: Events, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(events, members) mean phases, their timing errors, and numbers of spikes.

    A halt counts as a typical passage. The span is centred on the spikes. Otherwise a unit with
    more background would be drawn towards its middle, away from a burst that all share, and that
    would look like an order.
    """
    entry_times, size = events.seen, chain.n_states
    row, event, time = binned.recording.spikes_within(chain.units, entry_times[:, [0, -1]])
    lasted = np.diff(entry_times)
    # The events are laid end to end, so that one interpolation serves them all.
    clock = np.r_[0, lasted.cumsum()]
    error = np.broadcast_to(binned.recording.timing_error, binned.rate.shape)[chain.units][row]
    moments = clock[event * size] + time + np.outer([0, -1, 1], error)
    place, early, late = np.interp(moments, clock, np.arange(len(clock)))
    phase, error = place / size - event, np.minimum((late - early) / size, 1) / 2
    share = 1 / np.maximum(lasted.take(place.astype(int), mode="clip") / chain.step, 1)
    usual = chain.fields.sum(1) + binned.rate[chain.units] * chain.length
    influence, centre, inside = share * (weight / usual)[row], 0.5, np.ones(len(time), bool)
    for _ in range(_CENTRING_ROUNDS):
        centre = np.average(phase[inside], weights=influence[inside]) if inside.any() else centre
        inside = np.abs(phase - centre) <= min(centre, 1 - centre)
    cell, shape = (event * len(weight) + row)[inside], (len(events), len(weight))
    phases, errors, spikes = (
        np.bincount(cell, values[inside], np.prod(shape)).reshape(shape)
        for values in (phase * share, error * share, share)
    )
    return phases / np.maximum(spikes, 1e-9), errors / np.maximum(spikes, 1e-9), spikes
