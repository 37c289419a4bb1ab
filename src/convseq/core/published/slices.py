"""The two compiled loops of the convSeq kernel on a CPU."""

import numpy as np

from convseq.core.runtime.compiled import compiled


@compiled
def add_slices(
    out: np.ndarray,
    source: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    stride: int,
    span: int,
) -> None:
    """For each bag i, add its weighted slices of `source` to the slice of `out` at i * stride."""
    for bag in range(len(starts) - 1):
        target, first, last = out[bag * stride :], starts[bag], starts[bag + 1]
        # Four slices at a time, since the stores are what costs.
        while first + 4 <= last:
            a, b = source[places[first] :], source[places[first + 1] :]
            c, d = source[places[first + 2] :], source[places[first + 3] :]
            p = weights[first]
            q = weights[first + 1]
            r = weights[first + 2]
            s = weights[first + 3]
            for j in range(span):
                target[j] += (p * a[j] + q * b[j]) + (r * c[j] + s * d[j])
            first += 4
        for spike in range(first, last):
            a, p = source[places[spike] :], weights[spike]
            for j in range(span):
                target[j] += p * a[j]


@compiled
def reverse_rows(out: np.ndarray, rows: np.ndarray, start: int, width: int) -> None:
    for row in range(len(rows)):
        target, source = out[row][start:], rows[row]
        for j in range(width):
            target[j] = source[np.uint64(width - 1 - j)]
