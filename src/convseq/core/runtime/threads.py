"""Lend a job's idle threads to whichever part of it can use them, and end them with it."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextvars import ContextVar
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple, TypeVar

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")


class Workers(NamedTuple):
    pool: Executor
    size: int


# A Runner sets this for the threads of its own job alone.
workers: ContextVar[Workers | None] = ContextVar("workers", default=None)
monitor: ContextVar[Callable[[float | None], None] | None] = ContextVar("monitor", default=None)


def checkpoint(share: float | None = None) -> None:
    """Long work calls this often. It ends here if its job has, and otherwise moves the progress.

    `share` is the part of the stage that was just done, if that is known.
    """
    if (advance := monitor.get()) is not None:
        advance(share)


def parallel_map(work: Callable[[_Task], _Answer], tasks: Iterable[_Task]) -> list[_Answer]:
    """The answers, in order. This thread does the tasks that no idle thread has begun."""
    if (idle := workers.get()) is None:
        return [work(task) for task in tasks]
    # A helper that never starts stays in the pool's queue, so it must hold on to nothing.
    waiting = deque(enumerate(partial(work, task) for task in tasks))
    answers: dict[int, _Answer] = {}

    def drain() -> None:
        try:
            while True:
                try:
                    index, job = waiting.popleft()
                except IndexError:
                    return
                checkpoint(0)
                answers[index] = job()
        finally:
            waiting.clear()  # after a failure, the others stop too

    helpers = [idle.pool.submit(drain) for _ in range(min(idle.size, len(waiting)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [answers.pop(index) for index in range(len(answers))]


def in_background(work: Callable[[], _Answer]) -> Callable[[], _Answer]:
    """Offer work to an idle thread. What is returned waits for its answer, or else does it."""
    if (idle := workers.get()) is None:
        return work
    offer = idle.pool.submit(work)
    return lambda: work() if offer.cancel() else offer.result()


def parallel_slices(work: Callable[[slice], _Answer], count: int, most: int) -> list[_Answer]:
    """The same for `count` things, in a slice for each thread but in no more than `most`."""
    idle = workers.get()
    parts = max(min(idle.size if idle else 1, most, count), 1)
    return parallel_map(
        work, starmap(slice, pairwise(count * n // parts for n in range(parts + 1)))
    )
