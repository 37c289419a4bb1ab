"""Counts and continuous traces, in frames."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from convseq.adapters.reading import Reading
from convseq.adapters.shapes.traces import is_sparse, rises_in
from convseq.adapters.shapes.trains import rises
from convseq.data import limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_THRESHOLD = 3.0
_GAP = 2.5  # frames; one dropped frame does not end an epoch
_MOST_LATE = 1.0  # frames by which a frame may lie from its stamp


def from_matrix(
    source: Any, reading: Reading, ids: Any = None, layout: str | None = None
) -> Spikes:
    """Counts, traces or padded spike times. A `layout` that is known overrules the option."""
    matrix, layout = _as_numpy(source), layout or reading.option("layout")
    reading.origin = reading.origin or "a matrix"
    if reading.option("threshold") is None and (rows := _spike_times(matrix, layout)) is not None:
        reading.option("bin_size"), reading.option("start_time")  # harmless, so not refused
        return make_spikes((own[~np.isnan(own)] for own in rows), ids, per_second=reading.ticks())
    matrix = matrix.T if layout == "columns" else matrix
    if matrix.shape[1] == 2 < matrix.shape[0] and layout is None:
        raise ConvSeqError(
            "This matrix has two columns. If they are the unit and the time of each spike, pass "
            'it as a DataFrame or a CSV table. If they are two units, give layout="columns".'
        )
    if (frame := frame_length(reading)) is None:
        raise ConvSeqError(
            "A matrix needs bin_size (--bin-size), the seconds per column. If its rows are spike "
            "times, sort them or pass them as a list."
        )
    n_units, n_bins = matrix.shape
    if n_units > n_bins:
        message = (
            f"The matrix has {n_units:,} rows and only {n_bins:,} columns. Rows must be units: if "
            'it is T x N, transpose it or give layout="columns" (--layout).'
        )
        if n_units > 10 * n_bins:
            raise ConvSeqError(message)
        reading.notes.append(message)
    limits.check_units(n_units)
    start = reading.option("start_time", 0.0)
    frames = events_in(matrix, reading, frame, traces=False)
    reading.say(f"{n_bins:,} frames of {frame:.6g} s from {start:g} s")
    epochs = start + np.array([[0, n_bins * frame]])
    return make_spikes((start + own * frame for own in frames), ids, epochs=epochs, _frame=frame)


def frame_length(reading: Reading) -> float | None:
    rate, size = reading.option("sampling_frequency"), reading.option("bin_size")
    return 1 / rate if rate else size


def events_in(
    values: Any, reading: Reading, frame: float, *, traces: bool, clock: np.ndarray | None = None
) -> list[np.ndarray]:
    """The places of the events in each row. With a threshold, any values are traces.

    A `frame` is in seconds, and `clock` is as in :func:`rises_in`.
    """
    if (threshold := reading.option("threshold", _THRESHOLD if traces else None)) is None:
        reading.say("an event wherever a value is above 0")
        return _occupied(values, reading.notes)
    reading.say(f"an event wherever a trace rises by over {threshold:g} SD, at its steepest")
    dense = values.toarray() if scipy.sparse.issparse(values) else values
    if missing := dense.size - int(np.isfinite(dense).sum()):
        reading.notes.append(f"{missing:,} NaN or infinite values in the traces were skipped.")
    rises = rises_in(dense, threshold, np.arange(dense.shape[1]) if clock is None else clock)
    reading.facts["rise_spread"] = max(rises.spread * frame, reading.facts.get("rise_spread", 0.0))
    return rises.frames


def _spike_times(matrix: Any, layout: str | None) -> np.ndarray | None:
    """The matrix with a row for each unit, if it holds spike times and not counts."""
    if scipy.sparse.issparse(matrix) or matrix.dtype == bool or not matrix.size:
        return None
    ways = {"rows": matrix, "columns": matrix.T}
    # A glance at a corner spares a large matrix of counts the whole test.
    found = [
        rows for way, rows in ways.items()
        if layout in (None, way) and (np.diff(rows[:64, :256].astype(float)) > 0).any()
        and rises(rows[:64, :256].astype(float)) and rises(rows.astype(float))
    ]  # fmt: skip
    if len(found) == 2:
        raise ConvSeqError(
            "The values rise both down the columns and along the rows, as spike times do. Say "
            'which are the units with layout="columns" or layout="rows" (--layout).'
        )
    return found[0] if found else None


def from_frames(
    values: np.ndarray, times: np.ndarray, ids: Iterable[Any], reading: Reading, *,
    centred: bool = False, breaks: np.ndarray | None = None, **details: Any,
) -> Spikes:  # fmt: skip
    """(N, T) counts or traces with a time for each frame. Counts may be timed by bin centres."""
    if not (timed := np.isfinite(times := np.asarray(times, np.float64))).all():
        reading.notes.append(f"{(~timed).sum():,} frames have no time, and were left out.")
        times, values = times[timed], values[:, timed]
    times, frame, epochs = _even_clock(times, breaks, reading)
    counts = values.dtype == bool or (is_sparse(values) and (values % 1 == 0).all())
    early = frame / 2 * (centred and counts and reading.option("threshold") is None)
    reading.say(f"{len(times):,} frames of {frame:.6g} s")
    clock = np.arange(len(times)) + 2 * np.searchsorted(epochs[:, 0], times, side="right")
    places = events_in(values, reading, frame, traces=not counts, clock=clock)
    trains = (times[own] - early for own in places)
    return make_spikes(trains, ids, epochs=epochs - early, _frame=frame, **details)


def _even_clock(
    stamps: np.ndarray, breaks: np.ndarray | None, reading: Reading
) -> tuple[np.ndarray, float, np.ndarray]:
    """Frames are binned by index, so each gets a time on an even clock from its epoch's start."""
    if not len(steps := np.diff(stamps)) or not (steps > 0).all():
        raise ConvSeqError(
            "The frame times must rise throughout, but there are too few, or the clock repeats or "
            "restarts. Correct the timestamps, or analyse each session alone."
        )
    gaps = steps > _GAP * (usual := np.median(steps))
    if breaks is not None:
        gaps |= np.diff(np.searchsorted(breaks, stamps, side="right")) > 0
    opens = np.r_[True, gaps]
    first = np.flatnonzero(opens)[opens.cumsum() - 1]
    # A long step may be a late stamp or a dropped frame. The clock nearer to the stamps decides.
    clocks = []
    for strides in (np.ones(len(steps)), np.maximum(np.rint(steps / usual), 1)):
        frame = steps[~gaps].sum() / strides[~gaps].sum() if not gaps.all() else steps.min()
        frame, index = float(f"{frame:.12g}"), np.r_[0, strides.cumsum()]
        times = stamps[first] + (index - index[first]) * frame
        clocks.append((np.abs(times - stamps).max(), frame, times))
    error, frame, times = min(clocks, key=lambda clock: clock[0])
    if error > _MOST_LATE * frame:
        reading.notes.append("The frames are unevenly timed, so each went to its nearest bin.")
        times = stamps[first] + np.rint((stamps - stamps[first]) / frame) * frame
    starts, stops = times[opens], times[np.r_[gaps, True]] + frame
    return times, frame, np.c_[starts, np.minimum(stops, np.r_[starts[1:], np.inf])]


def _as_numpy(matrix: Any) -> Any:
    if hasattr(matrix, "detach"):
        matrix = matrix.detach().cpu()
        if "strided" in str(matrix.layout):
            matrix = (matrix.float() if matrix.is_floating_point() else matrix).numpy()
        else:
            cells = matrix.to_sparse_coo().coalesce()
            matrix = scipy.sparse.coo_array(
                (cells.values().numpy(), tuple(cells.indices().numpy())), tuple(cells.shape)
            )
    matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    if matrix.dtype.kind not in "biuf":
        raise ConvSeqError(
            f"The matrix holds {matrix.dtype} values. Give numbers: 1 where a unit fires, else 0."
        )
    return matrix


def _occupied(matrix: Any, notes: list[str]) -> list[np.ndarray]:
    """Each row's non-zero columns."""
    matrix = matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix
    rows = scipy.sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    values = rows.data
    traces = "If these are continuous traces, give threshold in load_spikes (--threshold)."
    if bad := int((~np.isfinite(values)).sum()):
        raise ConvSeqError(f"The matrix holds {bad:,} NaN or infinite values. Set them to 0.")
    if negative := int((values < 0).sum()):
        raise ConvSeqError(
            f"The matrix holds {negative:,} negative values, so it is not spike counts. {traces}"
        )
    if values.dtype.kind == "f" and (values % 1).any():
        if len(values) > np.prod(rows.shape) / 2:
            raise ConvSeqError(f"The matrix is mostly fractions, and not spike counts. {traces}")
        notes.append(
            f"The matrix is not binary: all {len(values):,} values above 0 became 1. {traces}"
        )
    elif several := int((values > 1).sum()):
        notes.append(f"The matrix holds counts: {several:,} values above 1 were made binary.")
    return np.split(rows.indices, rows.indptr[1:-1])[: rows.shape[0]]
