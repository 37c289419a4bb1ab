"""SpikeInterface sortings and analyzers."""

from typing import Any

import numpy as np

from convseq.adapters.saved_sortings import from_segments, split_spike_vector
from convseq.data.spikes import Spikes
from convseq.errors import ConvSeqError


def from_sorting(source: Any, include_noise: bool = False) -> Spikes:
    is_analyzer = hasattr(source, "rec_attributes")
    sorting = source.sorting if is_analyzer else source
    if not hasattr(sorting, "to_spike_vector"):
        raise ConvSeqError(
            f"A {type(source).__name__} holds no spikes. Give a sorting or a SortingAnalyzer."
        )
    # An analyzer's own sorting ignores the clock of the analyzer's recording.
    if is_analyzer and (source.has_recording() or source.has_temporary_recording()):
        recording = source.recording
    else:
        recording = sorting._recording if sorting.has_recording() else None
    rate, vector, ids = (
        float(sorting.sampling_frequency),
        sorting.to_spike_vector(),
        sorting.unit_ids,
    )
    segments = []
    for index in range(sorting.get_num_segments()):
        trains = split_spike_vector(vector, len(ids), index)
        if recording is None:
            start = float(sorting.get_start_time(index))
            stop = start + source.get_num_samples(index) / rate if is_analyzer else None
            segments.append(([start + own / rate for own in trains], start, stop))
        else:
            last = recording.get_num_samples(index) - 1
            # Sorters can place a spike just past the end, where a time vector has no entry.
            start, end, *seconds = (
                np.asarray(
                    recording.sample_index_to_time(np.clip(own, 0, last), segment_index=index),
                    np.float64,
                )
                + (own - np.clip(own, 0, last)) / rate
                for own in (np.array([0]), np.array([last]), *trains)
            )
            segments.append((seconds, start[0], end[0] + 1 / rate))
    properties = {key: sorting.get_property(key) for key in sorting.get_property_keys()}
    if is_analyzer and "quality_metrics" in source.get_loaded_extension_names():
        properties |= {
            name: column.to_numpy()
            for name, column in source.get_extension("quality_metrics").get_data().items()
        }
    return from_segments(segments, ids, rate, properties, include_noise)
