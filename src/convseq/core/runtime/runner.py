"""Where the work runs, and how its progress shows."""

import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from convseq.core.runtime.compiled import on_compiling
from convseq.core.runtime.devices import choose_device
from convseq.core.runtime.threads import Workers, checkpoint, monitor, workers
from convseq.errors import ConvSeqError
from convseq.system.progress import display

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")
_MOST_THREADS = 4  # each holds a chunk, and more would mostly wait for the interpreter lock
_WORK_BYTES = 30 << 20  # glibc learns from blocks of up to 32 MiB
_UNKNOWN_SHARE = 0.003  # of what is left of a stage, for each step of work of unknown length
_WAIT = 0.2  # seconds; on Windows, Ctrl-C cannot end a wait that has no limit
_REMOTE_AHEAD = 4  # tasks per worker that are sent before the first answer is needed


@contextmanager
def _serial_blas(pools: ThreadpoolController) -> Iterator[None]:
    """Hold NumPy's BLAS to one thread. Between small products its threads spin on torch's cores."""
    blas = pools.select(user_api="blas")
    threaded = [
        library["filepath"]
        for library in blas.info()
        if library["num_threads"] != 1  # so that overlapping calls can end in any order
        and library.get("threading_layer") != "openmp"  # those are torch's own threads
    ]
    with blas.select(filepath=threaded).limit(limits=1):
        yield


def _serial_torch(pools: ThreadpoolController) -> Any:
    """Hold torch to one thread for each task, so that no sum depends on the number of cores.

    In a forked process, OpenMP would also wait for ever for its parent's threads.
    Unlike `torch.set_num_threads`, this acts on the calling thread alone.
    """
    torch.get_num_threads()  # torch sets a thread up on first use, which would undo the limit
    return pools.limit(limits=1, user_api="openmp")


class Runner:
    """A device, perhaps a Dask client, and the one progress display of a job.

    Work runs within ``with runner:``, which holds the threads and the display.
    """

    def __init__(
        self, device: Any, progress: "bool | tqdm[Any] | None", client: Any = None
    ) -> None:
        self.device_name, self._client, self._progress = str(device), client, progress
        self.device = choose_device(self.device_name)
        if self.device.type == "mps" and client is not None:
            raise ConvSeqError(
                "MPS cannot be used from Dask's threads. Leave out client or device."
            )
        self._stage, self._threads, self._stage_range = "", 1, (0.0, 0.0)
        self._ended, self._explained, self._advancing = False, False, threading.Lock()
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Runner":
        self._open, pools = ExitStack(), ThreadpoolController()
        # Once it has seen a block this large freed, glibc reuses smaller ones without page faults.
        np.empty(_WORK_BYTES, np.uint8)
        given = self._progress
        self._bar = given if isinstance(given, tqdm) else self._open.enter_context(display(given))
        if self._bar is given or not self._bar.disable:  # the command speaks even with no terminal
            self._open.callback(on_compiling.reset, on_compiling.set(self._explain_wait))
        self._open.callback(monitor.reset, monitor.set(self._advance))
        self._open.enter_context(_serial_blas(pools))
        # A caller's modes would switch off the gradients, or lower the precision.
        self._open.enter_context(torch.inference_mode(False))
        self._open.enter_context(torch.enable_grad())
        if self.device.type != "mps":  # for which older versions have no such mode
            self._open.enter_context(torch.autocast(self.device.type, enabled=False))
        if self.device.type == "cpu":
            self._threads = min(torch.get_num_threads(), _MOST_THREADS)
        self._open.enter_context(_serial_torch(pools))
        if self._threads > 1:
            explain = on_compiling.get(None)

            def start_thread() -> None:
                workers.set(shared)
                monitor.set(self._advance)
                if explain:
                    on_compiling.set(explain)
                _serial_torch(pools)

            self._pool = ThreadPoolExecutor(self._threads, initializer=start_thread)
            shared = Workers(self._pool, self._threads)
            self._open.callback(workers.reset, workers.set(shared))
            self._open.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._open.close()

    def _advance(self, share: float | None) -> None:
        if self._ended:  # by Ctrl-C or an error in another thread
            raise CancelledError
        with self._advancing:
            start, stop = self._stage_range
            left = max(stop - self._bar.n, 0)
            self._bar.update(
                left * _UNKNOWN_SHARE if share is None else min(share * (stop - start), left)
            )

    def _explain_wait(self, kept: bool) -> None:
        more = "This happens once." if kept else "Set NUMBA_CACHE_DIR to keep them."
        if not self._explained:
            self._explained = True
            self._bar.write(f"convseq: compiling its inner loops. {more}", file=sys.stderr)

    def enter(self, stage: str, start: float, stop: float) -> None:
        """Begin a stage, which takes the job from one share of its work to another."""
        self._stage, self._stage_range, self._bar.n = stage, (start, stop), start
        self.say("")

    def say(self, activity: str) -> None:
        self._bar.set_description_str(": ".join(filter(None, (self._stage, activity))))

    def counting(self, count: int, label: str) -> Any:
        """``range(count)``, for a job that is nothing but these steps."""
        self.enter(label, 0, 1)
        return _Counted(count, self._bar)

    def map(self, work: Callable[[_Task], _Answer], tasks: Iterable[_Task]) -> list[_Answer]:
        """Answers in order. Tasks are made only as they are needed, to bound memory."""
        if self._client is not None:
            ahead = _REMOTE_AHEAD * max(len(self._client.nthreads()), 1)
            # Data travels inside its task, and is not scattered. So a task waits for a worker to
            # come, and runs again if its worker is lost.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures = (
                    self._client.submit(partial(work, task), pure=False, key=_key())
                    for task in tasks
                )
                return list(_in_order(futures, ahead))
        if self._pool is None:
            return [work(task) for task in tasks]
        return list(_in_order((self._pool.submit(work, task) for task in tasks), self._threads + 1))


def _key() -> str:
    return f"convseq-{uuid.uuid4().hex}"


class _Counted:
    def __init__(self, count: int, bar: "tqdm[Any]") -> None:
        self._count, self._bar = count, bar

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        for step in range(self._count):
            yield step
            self._bar.update(1 / (self._count + 1))


def _in_order(futures: Iterable[Any], ahead: int) -> Iterator[Any]:
    """The results of lazily started futures, with at most `ahead` of them outstanding."""
    pending: deque[Any] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) >= ahead:
            yield _awaited(pending.popleft())
    while pending:
        yield _awaited(pending.popleft())


def _awaited(future: Any) -> Any:
    while not future.done():
        with suppress(TimeoutError):
            future.result(_WAIT)
        checkpoint(0)
    return future.result()
