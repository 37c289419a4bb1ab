"""Ranges of bins or steps, as sorted (n, 2) arrays of starts and stops."""

import numpy as np

from convseq.data.intervals import time_before


def power_of_two(value: float) -> int:
    """The largest power of two that is at most `value`, and at least 1."""
    return 1 << max(int(value).bit_length() - 1, 0)


def covered(ranges: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How much of the stretch between each two edges lies within the sorted ranges."""
    return np.diff(time_before(ranges, edges))


def ragged_range(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every index in each [start, stop), and the range that it came from."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (stops - counts.cumsum())[owner], owner


def ends_of(entry_times: np.ndarray) -> np.ndarray:
    """(events, 2): the first and last time of each event."""
    return np.stack([np.fmin.reduce(entry_times, axis=1), np.fmax.reduce(entry_times, axis=1)], 1)


def evenly(count: int, most: int) -> np.ndarray:
    """At `most` so many indices below `count`, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of keys below `count`, and where each key's run begins and the last ends."""
    # NumPy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return order, np.r_[0, np.bincount(keys, minlength=count).cumsum()]


def split(ranges: np.ndarray, size: float) -> np.ndarray:
    """Cut each range into equal blocks of about `size` bins."""
    lengths = np.diff(ranges)[:, 0]
    counts = np.maximum(np.rint(lengths / size), 1).astype(np.int64)
    place, owner = ragged_range(np.zeros_like(counts), counts)
    edges = np.c_[place, place + 1] * lengths[owner, None] // counts[owner, None]
    return ranges[owner, :1] + edges


def joined(ranges: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Sorted ranges with those that meet made one, unless a range of `limits` starts there."""
    if not len(ranges):
        return ranges
    furthest = np.maximum.accumulate(ranges[:, 1])
    owner = np.searchsorted(limits[:, 0], ranges[:, 0], side="right")
    opens = np.r_[True, (ranges[1:, 0] > furthest[:-1]) | (owner[1:] != owner[:-1])]
    return np.c_[ranges[opens, 0], furthest[np.r_[opens[1:], True]]]


def around(ranges: np.ndarray, spans: np.ndarray, margin: int) -> np.ndarray:
    """The parts of the ranges within `margin` of spans that are centred in them."""
    owner = np.maximum(np.searchsorted(ranges[:, 0], spans.mean(1), side="right") - 1, 0)
    wide = np.clip(
        np.rint(spans + np.array([-margin, margin])), ranges[owner, :1], ranges[owner, 1:]
    )
    return joined(wide[np.argsort(wide[:, 0], kind="stable")].astype(np.int64), ranges)


def batches(ranges: np.ndarray, size: float) -> list[np.ndarray]:
    """The ranges in groups of about `size` bins, with longer ones cut."""
    blocks = split(ranges, size)
    group = (np.diff(blocks)[:, 0].cumsum() // size).astype(np.int64)
    return np.split(blocks, np.flatnonzero(np.diff(group)) + 1)


def best_run(values: np.ndarray) -> tuple[int, int]:
    """The start and stop of the values in a row whose sum is highest."""
    running = np.append(0, values.cumsum())
    stop = int((running - np.minimum.accumulate(running)).argmax())
    return int(running[: stop + 1].argmin()), stop
