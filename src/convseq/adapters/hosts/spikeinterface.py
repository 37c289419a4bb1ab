"""SpikeInterface sortings and analyzers."""

from typing import Any

import numpy as np

from convseq.adapters.reading import Reading
from convseq.adapters.shapes.segments import from_segments, split_spike_vector
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError

_PIECE = 10_000_000  # samples
_PAUSE = 0.01  # seconds; a shorter skip is a few dropped samples


def from_sorting(source: Any, reading: Reading) -> Spikes:
    is_analyzer = hasattr(source, "rec_attributes")
    sorting = source.sorting if is_analyzer else source
    if not hasattr(sorting, "to_spike_vector"):
        raise ConvSeqError(
            f"A {type(source).__name__} holds no spikes. Give a sorting or a SortingAnalyzer."
        )
    recording, rate, ids = recording_of(source), float(sorting.sampling_frequency), sorting.unit_ids
    vector, reading.origin = sorting.to_spike_vector(), f"a {type(source).__name__}"
    reading.say(f"times on the clock of its {'sorting' if recording is None else 'recording'}")
    segments, pauses = [], [np.empty((0, 3))]
    for index in range(sorting.get_num_segments()):
        trains = split_spike_vector(vector, len(ids), index)
        if recording is None:
            start = _own_start(sorting, index)
            stop = start + source.get_num_samples(index) / rate if is_analyzer else None
            segments.append(([start + own / rate for own in trains], start, stop))
            continue
        last = recording.get_num_samples(index) - 1
        if shift := _shift(sorting, recording, index):
            reading.say(f"moved by {shift:+g} s to the sorting's own clock")
        # Sorters can place a spike just past the end, where a time vector has no entry.
        start, end, *seconds = (
            np.asarray(recording.sample_index_to_time(np.clip(own, 0, last), index), np.float64)
            + ((own - np.clip(own, 0, last)) / rate + shift)
            for own in (np.array([0]), np.array([last]), *trains)
        )
        segments.append((seconds, start[0], end[0] + 1 / rate))
        if recording.has_time_vector(index):
            gaps = _pauses(recording.get_times(index), rate) + shift
            pauses.append(np.c_[np.full(len(gaps), index), gaps])
    properties = {key: sorting.get_property(key) for key in sorting.get_property_keys()}
    if is_analyzer and "quality_metrics" in source.get_loaded_extension_names():
        properties |= dict(source.get_extension("quality_metrics").get_data().items())
    return from_segments(segments, ids, rate, properties, np.concatenate(pauses))


def recording_of(source: Any) -> Any:
    """An analyzer's own sorting ignores the clock of the analyzer's recording."""
    if hasattr(source, "rec_attributes"):
        attached = source.has_recording() or source.has_temporary_recording()
        return source.recording if attached else recording_of(source.sorting)
    return source._recording if source.has_recording() else None


def _own_start(sorting: Any, segment: int) -> float:
    """Older versions have no public name for this."""
    segments = getattr(sorting, "segments", None) or sorting._sorting_segments
    return float(getattr(segments[segment], "_t_start", None) or 0)


def _shift(sorting: Any, recording: Any, segment: int) -> float:
    """How far the sorting's own times lie from the recording's."""
    if not sorting.has_recording():
        at_zero = recording.sample_index_to_time(0, segment_index=segment) == 0
        return _own_start(sorting, segment) if at_zero else 0.0
    for unit in sorting.unit_ids:
        if len(samples := sorting.get_unit_spike_train(unit, segment_index=segment)):
            if samples.max() >= recording.get_num_samples(segment):
                continue
            own = sorting.get_unit_spike_train(unit, segment_index=segment, return_times=True)
            return float(own[0] - sorting._recording.sample_index_to_time(samples[0], segment))
    return 0.0


def _pauses(times: Any, rate: float) -> np.ndarray:
    """(n, 2) seconds that a time vector skips. It is read a piece at a time."""
    found = [np.empty((0, 2))]
    for first in range(0, len(times), _PIECE):
        piece = np.asarray(times[first : first + _PIECE + 1], np.float64)
        before = np.flatnonzero(np.diff(piece) > max(_PAUSE, 2.5 / rate))
        found.append(np.c_[piece[before] + 1 / rate, piece[before + 1]])
    return np.concatenate(found)
