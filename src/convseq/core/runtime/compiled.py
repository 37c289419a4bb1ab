"""Compile loops with Numba, and keep them between runs.

The loops make no arrays and use no whole-array expressions, each of which would lengthen a first
run. Numba's cache notices changes to a loop's own file alone, so constants of other files are
passed as arguments.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numba

# Called after a loop had to be compiled, with whether it will be kept.
on_compiling: ContextVar[Callable[[bool], None]] = ContextVar("on_compiling")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as machine code that releases the interpreter lock. The cache never fails it."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    loop = uncached = numba.njit(function, **options)
    with suppress(RuntimeError, OSError):  # nowhere to keep the cache
        loop = numba.njit(function, cache=True, **options)
    is_new = True

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal loop, is_new
        try:
            answer = loop(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError) as error:  # a full disk, or damage
            if not isinstance(error, OSError):
                with suppress(OSError):
                    loop.recompile()  # empties the cache, for the next run
            loop = uncached
            answer = loop(*arguments)
        if is_new and loop.stats.cache_misses:
            on_compiling.get(lambda _: None)(loop is not uncached)
        is_new = False
        return answer

    return call
