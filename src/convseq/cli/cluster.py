"""Run tasks on Dask so that a lost worker costs time, and never another task's result."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from convseq.errors import ConvSeqError, require

_STRIKES = 2  # times that a task may be lost, after Dask's own retries, before it fails
_POLL = 0.5  # seconds
_STARVED = 20.0  # seconds with no worker, after which a local cluster is started afresh


def each(
    work: Callable[[Any], Any], tasks: list[Any], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Any, Any]]:
    """Yield each task with its answer, or with the exception that ended it, as it ends."""
    distributed, waiting = require("distributed", "dask"), deque(enumerate(tasks))
    strikes: Counter[int] = Counter()
    size = min(workers or require("dask.system", "dask").CPU_COUNT, len(tasks))
    while waiting:
        with _client(distributed, size, scheduler) as client:
            try:
                yield from _until_starved(
                    distributed, client, work, waiting, strikes, local=scheduler is None
                )
            except (Exception, CancelledError) as error:  # each way of closing has its own kind
                raise ConvSeqError(
                    f"The Dask scheduler was lost ({type(error).__name__}). Finished files are "
                    "saved: run the same command again to go on."
                ) from error


def _until_starved(
    distributed: Any,
    client: Any,
    work: Callable[[Any], Any],
    waiting: deque[Any],
    strikes: Counter[int],
    *,
    local: bool,
) -> Iterator[tuple[Any, Any]]:
    running: dict[Any, Any] = {}
    last_worker = time.monotonic()
    while waiting or running:
        slots = sum(client.nthreads().values())
        last_worker = time.monotonic() if slots else last_worker
        starved = local and time.monotonic() - last_worker > _STARVED
        # Dask blames every task that a dying worker holds, so none is queued behind another,
        # and one that was lost before runs alone. With no worker yet, one task calls for one.
        while waiting and len(running) < max(slots, 1) + (not local and slots > 0):
            if running and any(strikes[n] for n, _ in (waiting[0], *running.values())):
                break
            item = waiting.popleft()
            running[client.submit(work, item[1], pure=False)] = item
        with suppress(TimeoutError), client.as_current():
            distributed.wait(list(running), timeout=_POLL, return_when="FIRST_COMPLETED")
        for future in [future for future in running if starved or future.done()]:
            number, task = running.pop(future)
            try:
                if not future.done():
                    raise RuntimeError("its workers died and did not come back")
                answer = future.result()
            except (Exception, CancelledError) as error:
                strikes[number] += 1
                if strikes[number] < _STRIKES:
                    waiting.append((number, task))
                    continue
                answer = error
            yield task, answer
        if starved:
            return


@contextmanager
def _client(distributed: Any, workers: int, scheduler: str | None) -> Iterator[Any]:
    with ExitStack() as stack:
        # Dask logs tracebacks of what the summary, or one line of error, says better.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=30, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConvSeqError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
            ) from error
        yield stack.enter_context(client)
