"""Lend a job's idle threads to whichever part of it can use them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

_Answer = TypeVar("_Answer")


class Crew(NamedTuple):
    pool: Executor
    size: int


# A Runner sets this for the threads of its own job alone.
crew: ContextVar[Crew | None] = ContextVar("crew", default=None)


def side_by_side(tasks: Sequence[Callable[[], _Answer]]) -> list[_Answer]:
    """Each task's answer. This thread does those that no idle thread has begun."""
    if (own := crew.get()) is None or len(tasks) < 2:
        return [task() for task in tasks]
    offers = [own.pool.submit(task) for task in tasks[1:]]
    done = {0: tasks[0]()}
    for index in range(len(offers), 0, -1):
        if offers[index - 1].cancel():
            done[index] = tasks[index]()
    return [done[n] if n in done else offers[n - 1].result() for n in range(len(tasks))]


def share_out(work: Callable[[slice], _Answer], count: int, most: int) -> list[_Answer]:
    """Do `count` things in up to `most` slices, side by side."""
    own = crew.get()
    parts = max(min(own.size if own else 1, most, count), 1)
    edges = pairwise(count * part // parts for part in range(parts + 1))
    return side_by_side([partial(work, slice(*ends)) for ends in edges])
