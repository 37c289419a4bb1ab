"""Remove the spikes that events account for, so that what else there is can be seen."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.events import Events
from convseq.core.runtime.compiled import compiled

_LEVELS = 255  # in which a probability is kept; a byte each keeps a day of spikes small
_GAIN_SHAPE = 2.0  # of the gamma prior on a unit's gain in one event


def residual_spikes(
    binned: BinnedSpikes, chains: list[Chain], events: list[Events]
) -> BinnedSpikes:
    """Each spike is kept with the posterior probability that none of the events caused it."""
    if not chains:
        return binned
    recording = binned.recording
    unexplained = np.full(len(recording.bins), _LEVELS, np.uint8)
    for chain, found in zip(chains, events, strict=True):
        times, fields = found.seen, np.ascontiguousarray(chain.fields / chain.step)
        spikes = recording.spike_ranges(chain.units, times[:, [0, -1]])
        _explain(recording.bins, spikes, fields, binned.rate[chain.units], times, unexplained)
    touched = np.flatnonzero(unexplained < _LEVELS)
    # A fixed draw, so that the search does not depend on the seed.
    draws = np.random.default_rng(0).integers(_LEVELS, size=len(touched), dtype=np.uint8)
    survives, kept = draws < unexplained[touched], unexplained.view(bool)  # reuses the memory
    kept[:] = True
    kept[touched] = survives
    return binned.keeping(kept)


@compiled
def _explain(
    bins: np.ndarray, spikes: np.ndarray, fields: np.ndarray, rates: np.ndarray,
    entry_times: np.ndarray, unexplained: np.ndarray,
) -> None:  # fmt: skip
    """A unit that fires more than usual in an event is taken to have a higher field in it."""
    for unit in range(len(fields)):
        field, rate = fields[unit], rates[unit]
        for event in range(len(entry_times)):
            times, expected, seen = entry_times[event], _GAIN_SHAPE, _GAIN_SHAPE
            spike, last = spikes[unit, event, 0], spikes[unit, event, 1]
            for state in range(len(field)):
                expected += field[state] * (times[state + 1] - times[state])
                while spike < last and bins[spike] + 0.5 < times[state + 1]:
                    seen, spike = seen + field[state] / (field[state] + rate), spike + 1
            state, gain = 0, max(seen / expected, 1.0)
            for other in range(spikes[unit, event, 0], spike):
                while bins[other] + 0.5 >= times[state + 1]:
                    state += 1
                share = rate / (rate + gain * field[state])
                unexplained[other] = int(unexplained[other] * share + 0.5)
