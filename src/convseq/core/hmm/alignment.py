"""Knots: for each event, the time at which it enters each state of a chain, and its end.

They are (events, states + 1) arrays, with NaN for the states that an event lacks.
"""

import numpy as np

from convseq.core.runtime.compiled import compiled


def stretched(entry_times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """When each event passes some places, in states. Beyond the chain's ends the pace is 1."""
    inside = np.clip(places, 0, entry_times.shape[1] - 1)
    left = np.minimum(inside.astype(int), entry_times.shape[1] - 2)
    passed = entry_times[:, left] + (inside - left) * np.diff(entry_times)[:, left]
    answer: np.ndarray = passed + places - inside
    return answer


def evened(entry_times: np.ndarray) -> np.ndarray:
    """The same passages, in states that typically last one step each."""
    lasted = np.sort(np.diff(entry_times), axis=0)  # NaN goes last; NumPy's nanmedian is slow
    seen, states = np.isfinite(lasted).sum(0), np.arange(lasted.shape[1])
    dwell = np.where(seen, (lasted[(seen - 1) // 2, states] + lasted[seen // 2, states]) / 2, 1.0)
    axis = np.append(0, (dwell + 1e-3).cumsum())
    places = np.linspace(0, axis[-1], max(round(axis[-1]), 2) + 1)
    return stretched(entry_times, np.interp(places, axis, np.arange(len(axis))))


def ends_of(entry_times: np.ndarray) -> np.ndarray:
    """(events, 2): the first and last time of each event."""
    return np.stack(
        [np.fmin.reduce(entry_times, axis=1), np.fmax.reduce(entry_times, axis=1)], axis=1
    )


def mostly_seen(entry_times: np.ndarray) -> np.ndarray:
    """The events that have more than half of the states."""
    answer: np.ndarray = entry_times[np.isfinite(entry_times).mean(1) > 0.5]
    return answer


def cells(
    entry_times: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each overlap of a step with a state of an event: the step, state, share and event."""
    entry_times = np.minimum(np.maximum(entry_times, 0.0, order="C"), n_steps)
    most = int(np.fmax(entry_times[:, 1:] - entry_times[:, :-1], 0).sum()) + 2 * entry_times.size
    (step, state, event), share = np.empty((3, most), np.int64), np.empty(most)
    count = _fill_cells(entry_times, step, state, share, event)
    return step[:count], state[:count], share[:count], event[:count]


@compiled
def _fill_cells(
    entry_times: np.ndarray,
    steps: np.ndarray,
    states: np.ndarray,
    shares: np.ndarray,
    events: np.ndarray,
) -> int:
    count = 0
    for event in range(len(entry_times)):
        for state in range(entry_times.shape[1] - 1):
            start, stop = entry_times[event, state], entry_times[event, state + 1]
            if not stop > start:  # as when either is NaN
                continue
            for step in range(int(start), int(np.ceil(stop))):
                steps[count], states[count], events[count] = step, state, event
                shares[count], count = min(stop, step + 1) - max(start, step), count + 1
    return count
