"""Trials and segments, put on one clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from convseq.adapters.labels import unit_table
from convseq.adapters.shapes.trains import trains_by_row
from convseq.data import intervals
from convseq.data.restarts import interleaved
from convseq.data.spikes import Spikes, make_spikes

_STACKED = 3  # trials at a typical moment, which shows a restart where each has few spikes


def from_trials(
    trains: list[np.ndarray], trials: list[np.ndarray], ids: Any, per_second: float, **details: Any
) -> Spikes:
    """Trains with each spike's trial, from 0. Trials whose clocks restart are laid end to end."""
    times, trial = np.concatenate(trains).astype(np.float64), np.concatenate(trials)
    known, count = np.isfinite(times), int(trial.max(initial=0)) + 1
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, trial[known], times[known])
    np.maximum.at(last, trial[known], times[known])
    order = np.argsort(first)[: np.isfinite(first).sum()]
    overlap = len(order) > 1 and (first[order][1:] < last[order][:-1]).mean() >= 0.5
    stacked = len(order) > 1 and (last - first)[order].sum() > _STACKED * (last.max() - first.min())
    if not ((overlap or stacked) and interleaved(trial, times)):
        return make_spikes(trains, ids, per_second=per_second, **details)
    start, stop = min(first.min(), 0) / per_second, last.max() / per_second
    length = (stop - start) * (1 + 1e-6)  # so that the last spike lies inside
    period = float(np.ceil(1.1 * length + 1e-9))
    offsets = period * np.arange(count)
    note = (
        f"The clock restarts in each of {count:,} trials, so trial k was moved to start "
        f"{period:g} x k seconds later, as an epoch of its own. Each is taken to run from "
        f"{start:g} to {stop:g} s."
    )
    moved = (
        (own / per_second + offsets[place])[np.argsort(place, kind="stable")]
        for own, place in zip(trains, trials, strict=True)
    )
    epochs = offsets[:, None] + [start, start + length]
    origin = {"segment_offsets": offsets.tolist()}
    return make_spikes(
        moved, ids, epochs=epochs, named_epochs={"trials": epochs},
        notes=[note], _origin=origin, **details,
    )  # fmt: skip


def join_segments(
    segments: Sequence[tuple[Sequence[np.ndarray], float, float]],
) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Put (trains, start, stop) segments on one clock: the trains, and `make_spikes` options.

    A segment whose clock restarts is moved to begin where the last one ended.
    """
    spans = np.array([segment[1:] for segment in segments], dtype=np.float64)
    ordered, shifts = spans[np.argsort(spans[:, 0], kind="stable")], np.zeros(len(spans))
    if (ordered[1:, 0] < ordered[:-1, 1]).any():
        for index in range(1, len(spans)):
            shifts[index] = max(spans[index - 1, 1] - spans[index, 0], 0)
            spans[index] = np.maximum(spans[index] + shifts[index], spans[index - 1, 1])
    notes = []
    if shifts.any():
        notes.append(
            f"The clock restarts in {np.count_nonzero(shifts)} of {len(spans)} segments, so each "
            "was moved to follow the one before. The seconds added to each are in "
            'parameters["source"]["segment_offsets"].'
        )
    trains = [
        np.concatenate([own + shift for own, shift in zip(parts, shifts, strict=True)])
        for parts in zip(*(segment[0] for segment in segments), strict=True)
    ]
    named = {f"segment{index}": span[None] for index, span in enumerate(spans)}
    origin = {"segment_offsets": shifts.tolist()}
    return trains, {"epochs": spans, "named_epochs": named, "notes": notes, "_origin": origin}


def split_spike_vector(vector: Any, n_units: int, segment: int) -> list[np.ndarray]:
    """Each unit's sample numbers in one segment."""
    inside = vector["segment_index"] == segment
    return trains_by_row(vector["unit_index"][inside], vector["sample_index"][inside], n_units)


def from_segments(
    segments: list[tuple[list[np.ndarray], float, float | None]],
    ids: Any,
    rate: float,
    properties: dict[str, Any],
    pauses: np.ndarray | None = None,
) -> Spikes:
    """Segments of (trains, start, stop) in seconds; the stop is None if there is no recording."""
    metadata = unit_table(properties, len(ids))
    if len(segments) == 1 and segments[0][2] is None:
        return make_spikes(segments[0][0], ids, metadata=metadata)
    closed = []
    for trains, start, stop in segments:
        last = max((t.max() for t in trains if len(t)), default=start)
        closed.append((trains, start, last + 1 / rate if stop is None else stop))
    trains, details = join_segments(closed)
    if pauses is not None and len(pauses):  # rows of segment, start and stop
        shifts = np.array(details["_origin"]["segment_offsets"])[pauses[:, :1].astype(int)]
        details["epochs"] = intervals.subtract(
            intervals.tidy(details["epochs"]), intervals.tidy(pauses[:, 1:] + shifts)
        )
    return make_spikes(trains, ids, metadata=metadata, **details)
