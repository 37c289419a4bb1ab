"""Which sequences run within which, as theta cycles do within a run."""

import numpy as np
import pandas as pd


def containers(sequences: pd.DataFrame, events: pd.DataFrame) -> np.ndarray:
    """For each sequence, the briefest longer one whose events hold most of its own; else -1."""
    within, duration = np.full(len(sequences), -1), sequences["duration"].to_numpy()
    times = {
        k: own[["start_time", "peak_time", "stop_time"]].to_numpy().T
        for k, own in events.sort_values("peak_time").groupby("sequence")
    }
    for outer in sorted(times, key=lambda k: -duration[k]):
        start, _, stop = times[outer]
        for inner, (_, peak, _) in times.items():
            held = np.searchsorted(peak, stop, side="right") - np.searchsorted(peak, start)
            if duration[inner] < duration[outer] and held.sum() > len(peak) / 2:
                within[inner] = outer
    return within
