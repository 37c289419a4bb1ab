"""Evidence that a unit is locked to events that other units placed."""

import numpy as np

from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.hmm.chain import Events
from convseq.core.runtime.compiled import compiled, first_at

_TURNS = 32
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


def turned_fits(
    binned: BinnedSpikes, units: np.ndarray, per_spike: np.ndarray, events: Events
) -> np.ndarray:
    """(units, events, turns): the summed worth of the states in which a unit's spikes fall.

    Turn 0 is the train as it is, and the others its rotations around the event, which keep its
    rate and its bursts. If the unit fires with no regard to the events, no turn is special.
    """
    recording, fits = binned.recording, np.zeros((len(units), len(events), _TURNS), np.float32)
    table, entry_times = (
        np.pad(per_spike.astype(np.float32), ((0, 0), (1, 1))),
        np.ascontiguousarray(events.entry_times),
    )
    ranges = _surroundings(events)
    states = np.empty(np.diff(ranges).max(initial=0), np.uint16)
    turns = np.diff(ranges) * np.arange(_TURNS) // _TURNS
    _turn(recording.bins, recording.offsets, units, table, entry_times, ranges, turns, states, fits)
    return fits


@compiled
def _turn(
    bins: np.ndarray, offsets: np.ndarray, units: np.ndarray, per_spike: np.ndarray,
    entry_times: np.ndarray, ranges: np.ndarray, turns: np.ndarray, states: np.ndarray,
    fits: np.ndarray,
) -> None:  # fmt: skip
    """`per_spike` has a zero for the time before an event, and one for the time after it."""
    for event in range(len(entry_times)):
        first, length, place = ranges[event, 0], ranges[event, 1] - ranges[event, 0], 0
        for state in range(per_spike.shape[1]):
            ends = (
                entry_times[event, state] - first - 0.5 if state < entry_times.shape[1] else length
            )
            while place < length and place <= ends:
                states[np.uint64(place)], place = state, place + 1
        for row in range(len(units)):
            last, worth, sums = offsets[units[row] + 1], per_spike[row], fits[row, event]
            spike = first_at(bins, offsets[units[row]], last, float(first))
            while spike < last and bins[spike] < first + length:
                since = bins[spike] - first
                for turn in range(_TURNS):
                    place = since + turns[event, turn]
                    sums[turn] += worth[states[np.uint64(place - length * (place >= length))]]
                spike += 1
