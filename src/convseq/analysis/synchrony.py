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
        trains = sample_of(spikes)
        instants = _instants(_pooled(trains), sum(len(train) > 0 for train in trains))
        if len(instants := instants[intervals.contains(result.epochs, instants)]) < _LEAST_INSTANTS:
            return []
        what = f"Some events (at {listing(np.round(instants, 3), 3)}, in seconds) are"
    return [
        f"{what} sub-millisecond synchrony across units, as a light pulse, a stimulator or "
        "movement gives. Look at the raw traces there, and remove those spikes or leave those "
        "times out with epochs (--epochs)."
    ]


def _mostly_instants(trains: list[np.ndarray], spans: np.ndarray) -> bool:
    limits = [train.searchsorted(spans) for train in trains]
    times = _pooled([t[ragged_range(*own.T)[0]] for t, own in zip(trains, limits, strict=True)])
    n_active = np.count_nonzero(np.diff(np.reshape(limits, (-1, len(spans), 2)))[..., 0], axis=0)
    near = zip(times.searchsorted(spans), n_active, strict=True)
    return bool(np.mean([len(_instants(times[a:b], n)) > 0 for (a, b), n in near]) > 0.5)


def _pooled(trains: list[np.ndarray]) -> np.ndarray:
    """All spikes in time order. A unit counts once in an instant."""
    once = (train[np.diff(train, prepend=-np.inf) > _INSTANT] for train in trains)
    return np.sort(np.concatenate([np.empty(0), *once]))


def _instants(times: np.ndarray, n_active: int) -> np.ndarray:
    """When many of the active units fire within a millisecond, and few just before or after."""
    more = _LEAST_UNITS - 1
    crowded = np.flatnonzero(times[more:] < times[:-more] + _INSTANT)
    starts = times[crowded]
    counts = times.searchsorted(starts + _INSTANT) - crowded
    around = np.diff(times.searchsorted(starts[:, None] + _FLANKS))[:, 0]
    least = _INSTANT_SHARE * n_active
    found = starts[(counts >= least) & (counts > _SHARP * around)]
    return found[np.diff(found, prepend=-np.inf) > _INSTANT]
