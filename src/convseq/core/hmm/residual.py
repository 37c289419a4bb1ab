"""Take away the spikes that events account for, so that what else there is can be seen."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import SHAPE, Chain, Events
from convseq.core.runtime.compiled import compiled, first_at

_WHOLE = 255  # a spike that no event accounts for; a byte each keeps a day of spikes small


def residual_spikes(
    binned: BinnedSpikes, chains: list[Chain], events: list[Events]
) -> BinnedSpikes:
    """The binned with each spike dropped by the chance that one of the events caused it."""
    if not chains:
        return binned
    recording = binned.recording
    left = np.full(len(recording.bins), _WHOLE, np.uint8)
    for chain, own in zip(chains, events, strict=True):
        base, bumps = binned.rate * chain.step, np.ascontiguousarray(chain.bumps)
        _claim(
            recording.bins, recording.offsets, left, chain.units, bumps, base, chain.step, own.seen
        )
    claimed = np.flatnonzero(left < _WHOLE)
    kept = left.view(bool)  # reuses the memory
    # A fixed draw, so that the search does not depend on the seed.
    lucky = (
        np.random.default_rng(0).integers(_WHOLE, size=len(claimed), dtype=np.uint8) < left[claimed]
    )
    kept[:] = True
    kept[claimed] = lucky
    return binned.keeping(kept)


@compiled
def _claim(
    bins: np.ndarray,
    offsets: np.ndarray,
    left: np.ndarray,
    units: np.ndarray,
    excess: np.ndarray,
    base: np.ndarray,
    step: int,
    entry_times: np.ndarray,
) -> None:
    """A unit that fires more than usual in an event is taken to have a larger bump in it."""
    for row in range(len(units)):
        last, usual = offsets[units[row] + 1], base[units[row]]
        for event in range(len(entry_times)):
            edges, expected, seen = entry_times[event], SHAPE, SHAPE
            spike = opening = first_at(bins, offsets[units[row]], last, edges[0] - 0.5)
            for state in range(len(edges) - 1):
                expected += excess[row, state] * (edges[state + 1] - edges[state]) / step
                while spike < last and bins[spike] + 0.5 < edges[state + 1]:
                    seen += excess[row, state] / (excess[row, state] + usual)
                    spike += 1
            state, gain = 0, max(seen / expected, 1.0)
            for own in range(opening, spike):
                while bins[own] + 0.5 >= edges[state + 1]:
                    state += 1
                left[own] = int(left[own] * usual / (usual + gain * excess[row, state]) + 0.5)
