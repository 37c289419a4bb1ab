"""Compile loops that release the interpreter lock, and keep them between runs.

The loops avoid whole-array expressions, which take seconds each to compile on a first run.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache


def vectorised(function: Callable[..., Any]) -> Any:
    """As `compiled`, but free to add in any order, which lets sums use vector instructions."""
    return compiled(function, ("contract", "reassoc", "nsz"))


def compiled(function: Callable[..., Any], liberties: tuple[str, ...] = ("contract",)) -> Any:
    loop = numba.njit(function, nogil=True, fastmath=set(liberties), error_model="numpy")
    with suppress(RuntimeError, OSError):  # nowhere to keep the cache
        loop._cache = _Cache(function)
    return loop


class _Cache(FunctionCache):
    """Numba's cache, but never a cause of failure, and outdated by any change to the core."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # A loop holds the loops that it calls, and Numba looks only at its own file.
        self._cache_file._source_stamp = _core_digest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _core_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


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
