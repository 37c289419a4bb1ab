"""Compile loops that release the interpreter lock, and keep them between runs.

The loops avoid whole-array expressions, which take seconds each to compile on a first run.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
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
