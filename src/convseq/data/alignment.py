"""Where in its sequence each event is at each moment."""

from typing import NamedTuple

import numpy as np
import pandas as pd

PHASES = np.linspace(0, 1, 41)  # a quarter of a sequence still has 11
_ROUNDING = 1e-6  # seconds


class StoredChain(NamedTuple):
    """A sequence's model: (units, states) spikes above the background in states of `step` seconds.

    Phase 0 lies `onset` seconds after the start of the first state.
    """

    excess: np.ndarray
    step: float
    onset: float


def alignment_rows(events: pd.DataFrame, times: np.ndarray) -> dict[str, np.ndarray]:
    """Columns of the alignment table, from (events, PHASES) times. Those outside an event go."""
    start, stop = (events[[name]].to_numpy() for name in ("start_time", "stop_time"))
    event, phase = np.nonzero((times >= start - _ROUNDING) & (times <= stop + _ROUNDING))
    return {"event": event, "phase": PHASES[phase], "time": times[event, phase]}


def passing_times(alignment: pd.DataFrame, events: pd.Index) -> np.ndarray:
    """(events, PHASES) seconds at which some rows of the events pass each phase, or NaN."""
    rows = alignment[alignment["event"].isin(events)]
    times = np.full((len(events), len(PHASES)), np.nan)
    phase = np.rint(rows["phase"].to_numpy() * (len(PHASES) - 1)).astype(int)
    times[events.get_indexer(rows["event"]), phase] = rows["time"]
    return times


def locate(
    events: pd.DataFrame, alignment: pd.DataFrame, duration: float, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each time, the nearest of one sequence's events, as an index label, and the phase.

    Outside that event the phase goes on at the event's speed, so it can leave 0 to 1.
    """
    knots = alignment[alignment["event"].isin(events.index)].sort_values("time", kind="stable")
    if knots.empty:
        return np.full(len(times), -1), np.full(len(times), np.nan)
    ends = knots.groupby("event", sort=False)["time"].agg(["min", "max"])
    first, last = ends.to_numpy().T
    nearest = np.searchsorted((last[:-1] + first[1:]) / 2, times)
    within = np.clip(times, first[nearest], last[nearest])
    speed = events["speed"].fillna(1.0)[ends.index].to_numpy()[nearest]
    phase = np.interp(within, knots["time"], knots["phase"]) + (times - within) * speed / duration
    return ends.index.to_numpy()[nearest], phase
