"""Name sub-millisecond synchrony, whose cause only the raw traces can show."""

from dataclasses import replace

import numpy as np

from convseq.analysis.artefacts import on_grid, sample_of
from convseq.core.binned.ranges import ragged_range
from convseq.data import intervals
from convseq.data.result import Result
from convseq.data.spikes import Spikes, frame_of
from convseq.errors import listing

_INSTANT = 1e-3  # seconds; cells that drive one another are not so exact
_FLANKS = np.array([-5e-3, 5e-3])  # seconds over which cells that truly fire together are spread
_SHARP = 2 / 3  # of the spikes between the flanks lie in the instant
_LEAST_UNITS, _INSTANT_SHARE = 5, 0.25  # of the active units fire in it
_LEAST_INSTANTS = 10  # that are worth a warning when no sequence is made of them
_TRIED_EVENTS = 200


def with_synchrony_noted(result: Result, spikes: Spikes) -> Result:
    """`spikes` has the result's units, in its order."""
    notes = _synchrony(result, spikes)
    return replace(result, warnings=(*notes, *result.warnings)) if notes else result


def _synchrony(result: Result, spikes: Spikes) -> list[str]:
    if (frame_of(on_grid(spikes, _INSTANT)) or 0) > _INSTANT:
        return []
    units, found = result.units, []
    for k, events in result.events.groupby("sequence"):
        trains = [spikes.times[n] for n in np.flatnonzero(units["member"][units["sequence"] == k])]
        spans = events[["start_time", "stop_time"]].to_numpy()[:: len(events) // _TRIED_EVENTS + 1]
        if _mostly_instants(trains, spans + _FLANKS):
            found.append(k)
    what = f"The events of sequence {listing(found)} are"
    if not found:
        instants = _instants(sample_of(spikes))
        if len(instants := instants[intervals.contains(result.epochs, instants)]) < _LEAST_INSTANTS:
            return []
        what = f"Some events (at {listing(np.round(instants, 3), 3)}, in seconds) are"
    return [
        f"{what} sub-millisecond synchrony across units, as a light pulse, a stimulator or "
        "movement gives. Look at the raw traces there, and remove those spikes or leave those "
        "times out with epochs (--epochs)."
    ]


def _mostly_instants(trains: list[np.ndarray], spans: np.ndarray) -> bool:
    times, crowded = _crowded([t[ragged_range(*t.searchsorted(spans).T)[0]] for t in trains])
    if np.mean(np.diff(times[crowded].searchsorted(spans)) > 0) <= 0.5:  # the usual, quick answer
        return False
    near = ([t[slice(*t.searchsorted(span))] for t in trains] for span in spans)
    return bool(np.mean([len(_instants(own)) > 0 for own in near]) > 0.5)


def _crowded(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All spikes in time order, and which of them begin an instant with several units."""
    once = (train[np.diff(train, prepend=-np.inf) > _INSTANT] for train in trains)
    times, more = np.sort(np.concatenate([np.empty(0), *once])), _LEAST_UNITS - 1
    return times, np.flatnonzero(times[more:] < times[:-more] + _INSTANT)


def _instants(trains: list[np.ndarray]) -> np.ndarray:
    """When many of the active units fire within a millisecond, and few just before or after."""
    times, crowded = _crowded(trains)
    starts = times[crowded]
    counts = times.searchsorted(starts + _INSTANT) - crowded
    around = np.diff(times.searchsorted(starts[:, None] + _FLANKS))[:, 0]
    least = _INSTANT_SHARE * np.count_nonzero(list(map(len, trains)))
    found = starts[(counts >= least) & (counts > _SHARP * around)]
    return found[np.diff(found, prepend=-np.inf) > _INSTANT]
