"""Entry times: when each event enters each state of a chain, and last when it ends.

They are (events, states + 1) arrays, with NaN for the states that an event lacks.
"""

from typing import NamedTuple

import numpy as np

from convseq.core.runtime.compiled import compiled


def interpolated(entry_times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """When each event passes some places, in states. Beyond the chain's ends the pace is 1."""
    inside = np.minimum(np.maximum(places, 0), entry_times.shape[1] - 1)
    left = np.minimum(inside.astype(int), entry_times.shape[1] - 2)
    before, after = entry_times[:, left], entry_times[:, left + 1]
    answer: np.ndarray = before + (inside - left) * (after - before) + (places - inside)
    return answer


def at_even_pace(entry_times: np.ndarray) -> np.ndarray:
    """The same events, in new states whose median dwell time is one step."""
    dwell = np.sort(np.diff(entry_times), axis=0)  # NaN goes last; NumPy's nanmedian is slow
    seen, states = np.isfinite(dwell).sum(0), np.arange(dwell.shape[1])
    median = np.where(seen, (dwell[(seen - 1) // 2, states] + dwell[seen // 2, states]) / 2, 1.0)
    axis = np.append(0, (median + 1e-3).cumsum())
    places = np.linspace(0, axis[-1], max(round(axis[-1]), 2) + 1)
    return interpolated(entry_times, np.interp(places, axis, np.arange(len(axis))))


def mostly_seen(entry_times: np.ndarray) -> np.ndarray:
    """The events that have more than half of the states."""
    answer: np.ndarray = entry_times[2 * np.isfinite(entry_times).sum(1) > entry_times.shape[1]]
    return answer


class Occupancy(NamedTuple):
    """For each overlap of a step with a state of an event, the share of the step that it takes."""

    steps: np.ndarray
    states: np.ndarray
    shares: np.ndarray
    events: np.ndarray

    def by_state(self, values: np.ndarray, n_states: int) -> np.ndarray:
        """For each state, the sum of its overlaps' values times their shares."""
        return np.bincount(self.states, self.shares * values, n_states)


def occupancy(entry_times: np.ndarray, n_steps: int) -> Occupancy:
    """Entry times in steps, as the posterior that they amount to."""
    times = np.minimum(np.maximum(entry_times, 0.0, order="C"), n_steps)
    most = int(np.fmax(times[:, 1:] - times[:, :-1], 0).sum()) + 2 * times.size
    (steps, states, events), shares = np.empty((3, most), np.int64), np.empty(most)
    count = _fill_occupancy(times, steps, states, shares, events)
    return Occupancy(steps[:count], states[:count], shares[:count], events[:count])


@compiled
def _fill_occupancy(
    times: np.ndarray, steps: np.ndarray, states: np.ndarray, shares: np.ndarray, events: np.ndarray
) -> int:
    count = 0
    for event in range(len(times)):
        for state in range(times.shape[1] - 1):
            start, stop = times[event, state], times[event, state + 1]
            if not stop > start:  # as when either is NaN
                continue
            step = int(start)
            while step < stop:
                steps[count], states[count], events[count] = step, state, event
                shares[count] = min(stop, step + 1.0) - max(start, float(step))
                step, count = step + 1, count + 1
    return count
