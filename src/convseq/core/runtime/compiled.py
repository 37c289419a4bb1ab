"""Compile loops that release the interpreter lock, and keep them between runs.

The loops make no arrays and use no whole-array expressions, each of which would add to the wait
on a first run. Their callers hand them room to work in. Unsigned indices, where they appear, spare
the check for a negative one.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache


def compiled(function: Callable[..., Any], *, allocates: bool = False) -> Any:
    loop = numba.njit(function, nogil=True, _nrt=allocates, **_options())
    with suppress(RuntimeError, OSError):  # nowhere to keep the cache
        loop._cache = _Cache(function)
    return loop


def inner(function: Callable[..., Any]) -> Any:
    """A loop that only other loops call. It is kept as a part of them."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_options())


def _options() -> dict[str, Any]:
    return {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def awaits_compiling(loop: Any) -> bool:
    """Whether a loop can be kept, and has not been."""
    return isinstance(loop._cache, _Cache) and loop._cache.is_empty()


@contextmanager
def when_compiling(react: Callable[[bool], object]) -> Iterator[None]:
    """Meanwhile, react to the first loop that has to be compiled, given whether it can be kept."""
    with event.install_listener("numba:compile", _Listener(react)):
        yield


class _Listener(event.Listener):
    def __init__(self, react: Callable[[bool], object]) -> None:
        self._react, self._done = react, False

    def on_start(self, started: Any) -> None:
        loop = started.data["dispatcher"]
        if not self._done and loop.py_func.__module__.startswith("convseq."):
            self._done = True
            self._react(isinstance(loop._cache, _Cache))

    def on_end(self, _: Any) -> None:
        pass


class _Cache(FunctionCache):
    """Numba's cache, but never a cause of failure, and outdated by any change to the core."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # A loop holds the loops that it calls, and Numba looks only at its own file.
        self._cache_file._source_stamp = _core_digest()

    def is_empty(self) -> bool:
        with suppress(Exception):  # a damaged index is mended when the loop is called
            return not self._cache_file._load_index()
        return True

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


@inner
def first_at(values: np.ndarray, first: int, last: int, least: float) -> int:
    """``np.searchsorted`` within ``values[first:last]``, which is slow to compile."""
    while first < last:
        middle = (first + last) // 2
        if values[middle] < least:
            first = middle + 1
        else:
            last = middle
    return first
