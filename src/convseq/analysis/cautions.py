"""Signs that what was found comes from how the data was recorded, and not from the cells."""

from dataclasses import replace

import numpy as np

from convseq.analysis.artefacts import on_grid, sample_of
from convseq.core.kernel.timeline import ragged_range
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
_SILENCE = 0.25  # seconds; down states are mostly shorter, or hold a few spikes
_EXPECTED = 15  # spikes that a silence would hold at the rate of the rest of the time
_SILENT_SHARE = 0.1  # of the analysed time
_STRAY_SPIKES, _STRAY_SHARE = 2, 0.2  # so few spikes after so many silences are no recorded stretch
_MOST_SPIKES = 2_000_000  # that are sorted at once


def with_cautions(result: Result, spikes: Spikes) -> Result:
    """`spikes` has the result's units, in its order."""
    notes = (*_synchrony(result, spikes), *_silences(result.epochs, spikes))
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
        "movement gives. Any order in them means nothing. Look at the raw traces there, and remove "
        "those spikes or leave those times out with epochs (--epochs)."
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


def _silences(epochs: np.ndarray, spikes: Spikes) -> list[str]:
    def spikes_within(spans: np.ndarray) -> np.ndarray:
        return np.sum([np.diff(train.searchsorted(spans))[:, 0] for train in spikes.times], axis=0)

    if not len(silent := _without_spikes(epochs, spikes)):
        return []
    lengths, seconds = np.diff(silent)[:, 0], intervals.total(epochs)
    # The shortest that counts is unlikely at the rate that remains without it and all longer ones.
    longest = np.sort(lengths)[::-1]
    unlikely = longest * spikes_within(epochs).sum() > _EXPECTED * (seconds - longest.cumsum())
    silent = silent[lengths >= longest[unlikely].min(initial=np.inf)]
    if (share := intervals.total(silent) / seconds) < _SILENT_SHARE:
        return []
    # A population that only rests, as a culture does between bursts, still fires now and then.
    between = spikes_within(np.c_[silent[:-1, 1], np.nextafter(silent[1:, 0], np.inf)])
    if (between <= _STRAY_SPIKES).sum() > _STRAY_SHARE * len(silent):
        return []
    spans = listing((f"{start:.2f} to {stop:.2f} s" for start, stop in silent), 3)
    return [
        f"All units are silent for {share:.0%} of the analysed time, in stretches that look "
        f"unrecorded ({spans}). If they are, the recorded stretches can pass for events. Give the "
        "recorded times as epochs (--epochs)."
    ]


def _without_spikes(epochs: np.ndarray, spikes: Spikes) -> np.ndarray:
    """(n, 2) seconds of long silences. A few units at a time narrow them down."""
    silent, least = epochs, max(_SILENCE, 2 * (frame_of(spikes) or 0))
    step = max(_MOST_SPIKES * spikes.n_units // max(spikes.n_spikes, 1), 1)
    for first in range(0, spikes.n_units, step):
        times = np.concatenate(spikes.times[first : first + step])
        edges = np.sort(np.r_[silent.ravel(), times[intervals.contains(silent, times)]])
        pieces = np.c_[edges[:-1], edges[1:]][np.diff(edges) > least]
        if not len(silent := pieces[intervals.contains(silent, pieces.mean(1))]):
            break
    return silent
