"""Evidence that a unit is locked to events that other units placed."""

import numpy as np

from convseq.core.kernel.compiled import compiled, first_at
from convseq.core.model.chain import Events
from convseq.core.model.scene import Scene

_TURNS = 32
_SURROUNDINGS = 2.5  # event lengths on each side within which a train is turned


def _surroundings(events: Events) -> np.ndarray:
    """A range of bins around each event. They do not overlap, and keep within the bounds."""
    first, last = events.knots[:, 0], events.knots[:, -1]
    margin = _SURROUNDINGS * np.median(last - first)
    ranges = np.clip(
        np.c_[first - margin, last + margin], events.bounds[:, :1], events.bounds[:, 1:]
    )
    between = (events.knots[1:, 0] + events.knots[:-1, -1]) / 2
    ranges[1:, 0] = np.maximum(ranges[1:, 0], between)
    ranges[:-1, 1] = np.minimum(ranges[:-1, 1], between)
    return np.rint(ranges).astype(np.int64)


def turned_fits(
    scene: Scene, units: np.ndarray, per_spike: np.ndarray, events: Events
) -> np.ndarray:
    """(units, events, turns): the summed worth of the states in which a unit's spikes fall.

    Turn 0 is the train as it is, and the others its rotations around the event, which keep its
    rate and its bursts. If the unit fires with no regard to the events, no turn is special.
    """
    recording, fits = scene.recording, np.zeros((len(units), len(events), _TURNS), np.float32)
    table, knots = np.ascontiguousarray(per_spike, np.float64), np.ascontiguousarray(events.knots)
    _turn(recording.bins, recording.offsets, units, table, knots, _surroundings(events), fits)
    return fits


@compiled
def _turn(
    bins: np.ndarray,
    offsets: np.ndarray,
    units: np.ndarray,
    per_spike: np.ndarray,
    knots: np.ndarray,
    ranges: np.ndarray,
    fits: np.ndarray,
) -> None:
    n_states = per_spike.shape[1]
    for event in range(len(knots)):
        first, length = ranges[event, 0], ranges[event, 1] - ranges[event, 0]
        states, passed = np.zeros(max(length, 0), np.int32), 0
        for place in range(length):
            while passed <= n_states and knots[event, passed] < first + place + 0.5:
                passed += 1
            states[place] = passed - 1 if passed <= n_states else -1
        for row in range(len(units)):
            last = offsets[units[row] + 1]
            spike = first_at(bins, offsets[units[row]], last, float(first))
            while spike < last and bins[spike] < first + length:
                for turn in range(_TURNS):
                    place = bins[spike] - first + turn * length // _TURNS
                    state = states[place - length if place >= length else place]
                    if state >= 0:
                        fits[row, event, turn] += per_spike[row, state]
                spike += 1
