"""Sets of time intervals as sorted, disjoint (n, 2) arrays of seconds."""

import numpy as np

from convseq.errors import ConvSeqError


def tidy(intervals: object, what: str = "epochs") -> np.ndarray:
    """Sort, join those that overlap and drop empty ones. Intervals that only touch stay apart."""
    try:
        rows = np.array(intervals, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty((1, 0))
    if rows.shape in ((1, 0), (0, 2)) and np.size(np.array(intervals, dtype=object)) == 0:
        return np.empty((0, 2))
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ConvSeqError(f"Give {what} as rows of (start, stop) in seconds, an (n, 2) array.")
    if not np.isfinite(rows).all():
        raise ConvSeqError(
            f"There is a NaN or infinite time in {what}. Remove or correct that row."
        )
    if (backwards := rows[:, 1] < rows[:, 0]).any():
        start, stop = rows[backwards][0]
        raise ConvSeqError(
            f"A row of {what} starts at {start:g} s but stops at {stop:g} s. Correct it."
        )
    rows = rows[rows[:, 1] > rows[:, 0]]
    if not len(rows):
        return rows
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    furthest = np.maximum.accumulate(rows[:, 1])
    opens = np.r_[True, rows[1:, 0] >= furthest[:-1]]
    return np.c_[rows[opens, 0], furthest[np.r_[opens[1:], True]]]


def union(intervals: np.ndarray) -> np.ndarray:
    """Tidy intervals, with those that touch joined too."""
    rows = tidy(intervals)
    opens = np.r_[True, rows[1:, 0] > rows[:-1, 1]][: len(rows)]
    return np.c_[rows[opens, 0], rows[np.roll(opens, -1), 1]]


def intersect(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    edges = np.unique(np.r_[first.ravel(), second.ravel()])
    pieces = np.c_[edges[:-1], edges[1:]]
    return pieces[contains(first, pieces[:, 0]) & contains(second, pieces[:, 0])]


def subtract(kept: np.ndarray, removed: np.ndarray) -> np.ndarray:
    return intersect(kept, np.r_[-np.inf, removed.ravel(), np.inf].reshape(-1, 2))


def contains(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which times lie in some [start, stop)."""
    return np.searchsorted(intervals.ravel(), times, side="right") % 2 == 1


def time_before(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How much of the intervals lies before each time."""
    sums = np.r_[0, np.diff(intervals)[:, 0].cumsum()]
    answer: np.ndarray = np.interp(times, intervals.ravel(), np.c_[sums[:-1], sums[1:]].ravel())
    return answer


def total(intervals: np.ndarray) -> float:
    return float(np.diff(intervals).sum())
