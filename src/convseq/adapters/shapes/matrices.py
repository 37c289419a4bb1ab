"""Counts and continuous traces, in frames."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from convseq.adapters.shapes.trains import check_layout, rises, ticks_per_second
from convseq.data import limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_THRESHOLD = 3.0


def from_matrix(
    source: Any,
    bin_size: float | None = None,
    sampling_frequency: float | None = None,
    start_time: float = 0.0,
    threshold: float | None = None,
    time_unit: str | None = None,
    layout: str | None = None,
) -> Spikes:
    check_layout(layout)
    matrix, notes = _as_numpy(source), []
    if threshold is None and (rows := _spike_times(matrix, layout)) is not None:
        trains = (own[~np.isnan(own)] for own in rows)
        return make_spikes(trains, per_second=ticks_per_second(time_unit, sampling_frequency))
    if time_unit is not None:
        raise ConvSeqError(
            "time_unit does not apply to a matrix of counts. Give bin_size in seconds."
        )
    matrix = matrix.T if layout == "columns" else matrix
    if matrix.shape[1] == 2 < matrix.shape[0] and layout is None:
        raise ConvSeqError(
            "This matrix has two columns. If they are the unit and the time of each spike, pass "
            'it as a DataFrame or a CSV table. If they are two units, give layout="columns".'
        )
    if sampling_frequency is not None:
        bin_size = 1 / sampling_frequency
    if bin_size is None:
        raise ConvSeqError(
            "A matrix needs bin_size (--bin-size), the seconds per column. If its rows are spike "
            "times, pass them as a list."
        )
    n_units, n_bins = matrix.shape
    if n_units > n_bins:
        message = (
            f"The matrix has {n_units:,} rows and only {n_bins:,} columns. Rows must be units: if "
            'it is T x N, transpose it or give layout="columns" (--layout).'
        )
        if n_units > 10 * n_bins:
            raise ConvSeqError(message)
        notes.append(message)
    limits.check_units(n_units)
    if threshold is None:
        frames = _occupied(matrix, notes)
    else:
        frames = _onsets(
            matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, threshold, notes
        )
    epochs = start_time + np.array([[0, n_bins * bin_size]])
    return make_spikes(
        (start_time + own * bin_size for own in frames), epochs=epochs, notes=notes, _frame=bin_size
    )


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
    values: np.ndarray,
    times: np.ndarray,
    ids: Iterable[Any],
    threshold: float | None,
    *,
    centred: bool = False,
    breaks: np.ndarray | None = None,
    **details: Any,
) -> Spikes:
    """(N, T) counts or traces with a time for each frame. Counts may be timed by bin centres."""
    steps = np.diff(times := np.asarray(times, np.float64))
    if not len(steps) or not (steps > 0).all():
        raise ConvSeqError(
            "The frame times must rise throughout, but there are too few, or the clock repeats or "
            "restarts. Correct the timestamps, or analyse each session alone."
        )
    gaps = steps > 1.5 * np.median(steps)
    if breaks is not None:
        gaps |= np.diff(np.searchsorted(breaks, times, side="right")) > 0
    frame = float(f"{steps[~gaps].mean() if not gaps.all() else steps.min():.12g}")
    notes: list[str] = []
    # Traces have few zeros, even when they are stored as integers.
    counts = values.dtype == bool or (
        (values == 0).mean() > 0.2 and (values >= 0).all() and (values % 1 == 0).all()
    )
    if counts and threshold is None:
        frames, times = _occupied(values, notes), times - centred * frame / 2
    else:
        frames = _onsets(values, threshold or _THRESHOLD, notes)
    # One dropped frame does not end an epoch.
    gaps &= (steps > 2.5 * frame) | (breaks is not None)
    # Frames are binned by index, so each takes its place on an even clock from its epoch's start.
    opens, index = np.r_[True, gaps], np.r_[0, np.maximum(np.rint(steps / frame), 1).cumsum()]
    first = np.flatnonzero(opens)[opens.cumsum() - 1]
    even = times[first] + (index - index[first]) * frame
    if (error := np.abs(even - times).max()) > frame:
        notes.append(
            f"The frames are unevenly timed. On an even clock they move by up to {error:.3g} s."
        )
    times, starts, stops = even, even[opens], even[np.r_[gaps, True]] + frame
    stops[:-1] = np.minimum(stops[:-1], starts[1:])
    return make_spikes(
        (times[own] for own in frames),
        ids,
        epochs=np.c_[starts, stops],
        notes=notes,
        _frame=frame,
        **details,
    )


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
    rows = scipy.sparse.csr_array(
        matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix, copy=True
    )
    rows.sum_duplicates()
    rows.eliminate_zeros()
    values = rows.data
    traces = "If these are continuous traces, give threshold in load_spikes (--threshold)."
    if bad := int((~np.isfinite(values)).sum()):
        raise ConvSeqError(
            f"The matrix holds {bad:,} NaN or infinite values. Set them to 0, or leave that time "
            "out."
        )
    if negative := int((values < 0).sum()):
        raise ConvSeqError(
            f"The matrix holds {negative:,} negative values, so it is not spike counts. {traces}"
        )
    if values.dtype.kind == "f" and (values % 1).any():
        if len(values) > np.prod(rows.shape) / 2:
            raise ConvSeqError(
                f"The matrix is mostly fractions, so it is not spike counts. {traces}"
            )
        notes.append(
            f"The matrix is not binary: all {len(values):,} values above 0 became 1. {traces}"
        )
    elif several := int((values > 1).sum()):
        notes.append(f"The matrix holds counts: {several:,} values above 1 were made binary.")
    return np.split(rows.indices, rows.indptr[1:-1])[: rows.shape[0]]


def _onsets(traces: np.ndarray, threshold: float, notes: list[str]) -> list[np.ndarray]:
    """The frames at which each trace rises through `threshold` robust SDs above its median."""
    onsets, missing = [], 0
    for row in traces:
        known = np.flatnonzero(np.isfinite(row))
        missing += len(row) - len(known)
        trace = row[known].astype(np.float64)
        if len(known):
            trace -= np.median(trace)
            # A deconvolved trace is mostly zero, which leaves no median deviation.
            above = trace > threshold * (1.4826 * np.median(np.abs(trace)) or trace.std())
            known = known[1:][above[1:] & ~above[:-1]]
        onsets.append(known)
    if missing:
        notes.append(
            f"{missing:,} NaN or infinite values in the traces were skipped. Give epochs to leave "
            "that time out."
        )
    return onsets
