"""A recording at the time scale of one window, with each unit's mean rate and Fano factor."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch

from convseq.core.binned.recording import Recording
from convseq.core.runtime.compiled import compiled
from convseq.core.runtime.devices import choose_device

STEPS_PER_WINDOW = 24  # enough to resolve a place field in a run, and few enough to estimate
_DEAD_TIMES_PER_WINDOW = 100  # a unit's spikes within one dead time count once
_BURSTS_PER_WINDOW = 8  # burstiness is measured over about the width of a field
LEAST_WEIGHT = 0.05


@dataclass(frozen=True)
class BinnedSpikes:
    """A recording that is analysed with a window of `width` bins.

    `rate` is each unit's spikes per bin. `weight` is one over its Fano factor, by which its
    log-likelihood is multiplied, so that a burst counts about as much as one independent spike.
    """

    recording: Recording
    width: int
    rate: np.ndarray
    weight: np.ndarray
    device_name: str

    @property
    def device(self) -> torch.device:
        """Chosen where the work runs, which may be a worker with other hardware."""
        return choose_device(self.device_name)

    @property
    def step(self) -> int:
        """Bins in each state of a chain that fills the window."""
        return max(round(self.width / STEPS_PER_WINDOW), 1)

    @property
    def dead_time(self) -> int:
        """Bins within which a unit's spikes count once."""
        return _dead_time(self.width)

    def keeping(self, spikes: np.ndarray) -> "BinnedSpikes":
        """The same with only the spikes of a mask."""
        recording = self.recording.keeping(spikes)
        return replace(self, recording=recording, rate=_rates(recording))


def _dead_time(width: int) -> int:
    return max(width // _DEAD_TIMES_PER_WINDOW, 1)


def binned_spikes(recording: Recording, width: int, device: str) -> BinnedSpikes:
    if (dead_time := _dead_time(width)) > 1:
        kept = np.ones(len(recording.bins), bool)
        for first, last in pairwise(recording.offsets):
            kept[first + 1 : last] = np.diff(recording.bins[first:last] // dead_time) > 0
        recording = recording.keeping(kept)
    return BinnedSpikes(recording, width, _rates(recording), unit_weights(recording, width), device)


def unit_weights(recording: Recording, width: int) -> np.ndarray:
    """One over each unit's Fano factor, and at most 1."""
    span = max(width // _BURSTS_PER_WINDOW, 1)
    trains = map(recording.train, range(recording.n_units))
    fano = np.array([_summed_variance(train, span) / max(len(train), 1) for train in trains])
    return np.clip(1 / np.maximum(fano, 1), LEAST_WEIGHT, 1)


def _rates(recording: Recording) -> np.ndarray:
    # A unit with a handful of spikes is not known to be that silent.
    return (np.diff(recording.offsets) + 1.0) / recording.n_bins


@compiled
def _summed_variance(train: np.ndarray, span: int) -> float:
    """Half the summed squared differences between counts two spans apart.

    That is the variance of the counts, times their number, with slow drift left out.
    """
    total, first, lagging = 0.0, 0, 0
    while first < len(train):
        start, last = train[first] // span * span, first
        while last < len(train) and train[last] < start + span:
            last += 1
        while train[lagging] < start - 2 * span:
            lagging += 1
        earlier = lagging
        while train[earlier] < start - span:
            earlier += 1
        total += (last - first) * ((last - first) - (earlier - lagging))
        first = last
    return total
