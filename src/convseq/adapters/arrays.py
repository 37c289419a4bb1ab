"""Spike-time lists, matrices and continuous traces."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from convseq.data import limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_THRESHOLD = 3.0


def ticks_per_second(time_unit: str | None, sampling_frequency: float | None) -> float:
    if time_unit is not None and sampling_frequency is not None:
        raise ConvSeqError("Give time_unit or sampling_frequency, not both.")
    if time_unit is not None and time_unit not in _PER_SECOND:
        raise ConvSeqError(f"time_unit must be one of {', '.join(_PER_SECOND)}, not {time_unit!r}.")
    return sampling_frequency or _PER_SECOND[time_unit or "s"]


def from_trains(
    source: Any, time_unit: str | None = None, sampling_frequency: float | None = None
) -> Spikes:
    ids, trains = (
        (list(source), list(source.values()))
        if isinstance(source, Mapping)
        else (None, list(source))
    )
    per_second = ticks_per_second(time_unit, sampling_frequency)
    for index, train in enumerate(trains):
        if hasattr(train, "rescale") or hasattr(train, "time_support"):
            if per_second != 1:
                raise ConvSeqError(
                    "These trains carry their own time unit. Leave out time_unit and "
                    "sampling_frequency."
                )
            trains[index] = train.t if hasattr(train, "time_support") else quantity_seconds(train)
        elif hasattr(train, "detach"):
            trains[index] = train.detach().cpu().numpy()
    return make_spikes(trains, ids, per_second=per_second)


def quantity_seconds(value: Any) -> Any:
    """A quantity in float64 seconds; its own ``rescale`` would keep float32."""
    try:
        factor = float(value.units.rescale("s").magnitude)
    except ValueError as error:
        raise ConvSeqError(f"{value.dimensionality} is not a unit of time. Use s or ms.") from error
    return (np.asarray(value.magnitude, np.float64) * factor)[()]


def group_by_unit(labels: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted distinct labels, and each one's times in their given order."""
    order = np.argsort(labels, kind="stable")
    ids, firsts = np.unique(labels[order], return_index=True)
    limits.check_units(len(ids))
    return ids, np.split(times[order], firsts[1:]) if len(ids) else []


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
            "was moved to follow the "
            "one before. The seconds added to each are in "
            'parameters["source"]["segment_offsets"].'
        )
    trains = [
        np.concatenate([own + shift for own, shift in zip(parts, shifts, strict=True)])
        for parts in zip(*(segment[0] for segment in segments), strict=True)
    ]
    named = {f"segment{index}": span[None] for index, span in enumerate(spans)}
    return trains, {
        "epochs": spans,
        "named_epochs": named,
        "notes": notes,
        "_origin": {"segment_offsets": shifts.tolist()},
    }


def from_matrix(
    source: Any,
    bin_size: float | None = None,
    sampling_frequency: float | None = None,
    start_time: float = 0.0,
    threshold: float | None = None,
) -> Spikes:
    if sampling_frequency is not None:
        bin_size = 1 / sampling_frequency
    if bin_size is None:
        raise ConvSeqError(
            "A matrix needs bin_size (--bin-size), the seconds per column. If its rows are spike "
            "times, pass them as a list."
        )
    matrix, notes = _as_numpy(source), []
    n_units, n_bins = matrix.shape
    if n_units > n_bins:
        message = (
            f"The matrix has {n_units:,} rows and only {n_bins:,} columns. Rows must be units: if "
            "it is T x N, transpose it."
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
    frame = float(f"{steps[~gaps].mean() if not gaps.all() else steps.min():.9g}")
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
    starts, stops = times[np.r_[True, gaps]], times[np.r_[gaps, True]] + frame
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
