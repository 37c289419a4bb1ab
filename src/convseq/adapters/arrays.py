"""Spike-time lists, matrices and continuous traces."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from convseq.data import limits
from convseq.data.spikes import Spikes, make_spikes
from convseq.errors import ConvSeqError

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
LEAST_TIMES = 3  # in a row of a table, before its rising means anything
_RISING = 0.9
_THRESHOLD = 3.0


def ticks_per_second(time_unit: str | None, sampling_frequency: float | None) -> float:
    if time_unit is not None and sampling_frequency is not None:
        raise ConvSeqError("Give time_unit or sampling_frequency, not both.")
    if time_unit is not None and time_unit not in _PER_SECOND:
        raise ConvSeqError(f"time_unit must be one of {', '.join(_PER_SECOND)}, not {time_unit!r}.")
    return sampling_frequency or _PER_SECOND[time_unit or "s"]


def check_layout(layout: str | None, *others: str) -> None:
    if layout not in (None, "columns", "rows", *others):
        raise ConvSeqError(
            f"layout must be one of {', '.join(('columns', 'rows', *others))}, not {layout!r}."
        )


def rises(rows: np.ndarray) -> bool:
    """Whether each row of a matrix looks like one unit's spike times, with or without padding."""
    rows = np.where(np.isfinite(rows) & (rows != 0) & (rows != -1), rows, np.nan)
    steps, filled = np.diff(rows), ~np.isnan(rows)
    unbroken = (np.diff(filled.astype(np.int8)) > 0).sum(1) + filled[:, :1].sum(1) <= 1
    rising = (steps > 0).sum(1) >= _RISING * (~np.isnan(steps)).sum(1)
    return bool((rising & unbroken).all() and filled.sum(1).max(initial=0) >= LEAST_TIMES)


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
    if len(order) < 2 or (first[order][1:] < last[order][:-1]).mean() < 0.5:
        return make_spikes(trains, ids, per_second=per_second, **details)
    start, stop = min(first.min(), 0) / per_second, last.max() / per_second
    length = (stop - start) * (1 + 1e-6)  # so that the last spike lies inside
    period = float(np.ceil(1.1 * length + 1e-9))
    offsets = period * np.arange(count)
    note = (
        f"The clock restarts in each of {count:,} trials, so trial k was moved to start "
        f"{period:g} x k "
        f"seconds later, as an epoch of its own. Each is taken to run from {start:g} to {stop:g} s."
    )
    moved = [own / per_second + offsets[place] for own, place in zip(trains, trials, strict=True)]
    epochs = offsets[:, None] + [start, start + length]
    notes, origin = [*details.pop("notes", []), note], {"segment_offsets": offsets.tolist()}
    return make_spikes(
        (np.sort(own) for own in moved), ids, epochs=epochs, named_epochs={"trials": epochs},
        notes=notes, _origin=origin, **details,
    )  # fmt: skip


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
