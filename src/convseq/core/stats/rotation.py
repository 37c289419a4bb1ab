"""The null of the test of members: a unit's train, rotated around each event."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.events import Events
from convseq.core.runtime.compiled import compiled

_ROTATIONS = 32
_SURROUNDINGS = 2.5  # event lengths on each side within which a train is turned


def _surroundings(events: Events) -> np.ndarray:
    """A range of bins around each event. They do not overlap, and keep within the bounds."""
    first, last = events.entry_times[:, 0], events.entry_times[:, -1]
    margin = _SURROUNDINGS * np.median(last - first)
    ranges = np.clip(
        np.c_[first - margin, last + margin], events.bounds[:, :1], events.bounds[:, 1:]
    )
    between = (events.entry_times[1:, 0] + events.entry_times[:-1, -1]) / 2
    ranges[1:, 0] = np.maximum(ranges[1:, 0], between)
    ranges[:-1, 1] = np.minimum(ranges[:-1, 1], between)
    return np.rint(ranges).astype(np.int64)


def rotated_scores(
    binned: BinnedSpikes, units: np.ndarray, per_spike: np.ndarray, events: Events
) -> np.ndarray:
    """(units, events, rotations): the sum of (units, states) `per_spike` over a unit's spikes.

    Rotation 0 is the train as it is. The others turn it around the event, which keeps its rate and
    its bursts. If the unit fires with no regard to the events, no rotation is special.
    """
    recording = binned.recording
    scores = np.zeros((len(units), len(events), _ROTATIONS), np.float32)
    table = np.pad(per_spike.astype(np.float32), ((0, 0), (1, 1)))
    ranges = _surroundings(events)
    spikes = recording.spike_ranges(units, ranges)
    times = np.ascontiguousarray(events.entry_times)
    states = np.empty(np.diff(ranges).max(initial=0), np.uint16)
    shifts = np.diff(ranges) * np.arange(_ROTATIONS) // _ROTATIONS
    _add_spikes(recording.bins, spikes, table, times, ranges, shifts, states, scores)
    return scores


@compiled
def _add_spikes(
    bins: np.ndarray, spikes: np.ndarray, per_spike: np.ndarray, entry_times: np.ndarray,
    ranges: np.ndarray, shifts: np.ndarray, states: np.ndarray, scores: np.ndarray,
) -> None:  # fmt: skip
    """`per_spike` has a zero for the time before an event, and one for the time after it."""
    for event in range(len(entry_times)):
        first, length, place = ranges[event, 0], ranges[event, 1] - ranges[event, 0], 0
        for state in range(per_spike.shape[1]):
            is_last = state == entry_times.shape[1]
            while place < length and (is_last or place <= entry_times[event, state] - first - 0.5):
                states[np.uint64(place)], place = state, place + 1
        for row in range(len(spikes)):
            for spike in range(spikes[row, event, 0], spikes[row, event, 1]):
                for rotation in range(_ROTATIONS):
                    place = bins[spike] - first + shifts[event, rotation]
                    place -= length * (place >= length)
                    scores[row, event, rotation] += per_spike[row, states[np.uint64(place)]]
