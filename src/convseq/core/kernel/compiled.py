"""Compile loops that release the interpreter lock, and keep them between runs.

The loops avoid whole-array expressions, which take seconds each to compile on a first run.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but free to add in any order, which lets sums use vector instructions."""
    return compiled(function, ("contract", "reassoc", "nsz"))


def compiled(function: Callable[..., Any], liberties: tuple[str, ...] = ("contract",)) -> Any:
    options = {"nogil": True, "fastmath": set(liberties), "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # nowhere to keep the cache
        return numba.njit(function, **options)


@compiled
def first_at(values: np.ndarray, first: int, last: int, least: float) -> int:
    """``np.searchsorted`` within ``values[first:last]``, which is slow to compile."""
    while first < last:
        middle = (first + last) // 2
        if values[middle] < least:
            first = middle + 1
        else:
            last = middle
    return first
