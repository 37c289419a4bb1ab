"""Where the work runs, and how its progress shows."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from convseq.errors import ConvSeqError

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")
_CHUNK_SPIKES = 1_000_000  # about 150 MB of working memory on the host
_MOST_THREADS = 4  # each holds a chunk, and more would mostly wait for the interpreter lock
_DEVICE_BYTES_PER_SPIKE = 400


def choose_device(name: str | torch.device) -> torch.device:
    """The named device; "auto" is CUDA, else Apple MPS, else the CPU."""
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    usable = [kind for kind, there in present.items() if there]
    try:
        device = torch.device(usable[0] if name == "auto" else name)
    except (RuntimeError, TypeError):
        device = None
    if (
        device is None
        or device.type not in usable
        or (device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count())
    ):
        raise ConvSeqError(
            f"The device {name!r} is not available. Use auto or {' or '.join(usable)}."
        )
    return device


def chunk_spikes(device: torch.device) -> int:
    """How many spikes to scan at a time, given the device's free memory."""
    if device.type == "cuda":
        free = torch.cuda.mem_get_info(device)[0]
    elif device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    else:
        return _CHUNK_SPIKES
    return int(min(max(free // _DEVICE_BYTES_PER_SPIKE, 100_000), 8 * _CHUNK_SPIKES))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold NumPy's BLAS to one thread. Between small products its threads spin on torch's cores."""
    blas = ThreadpoolController().select(user_api="blas")
    threaded = [
        library["filepath"]
        for library in blas.info()
        if library["num_threads"] != 1  # so that overlapping calls can end in any order
        and library.get("threading_layer") != "openmp"  # those are torch's own threads
    ]
    with blas.select(filepath=threaded).limit(limits=1):
        yield


@dataclass(frozen=True)
class Runner:
    """A device, a choice about progress bars, and perhaps a Dask client."""

    device: torch.device
    progress: bool | None = False
    client: Any = None

    def bar(self, items: Iterable[Any], label: str, total: int | None = None) -> "tqdm[Any]":
        show = self.progress
        if show is None:
            show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return tqdm(items, label, total, leave=False, disable=not show)

    def map(
        self, work: Callable[[_Task], _Answer], tasks: Iterable[_Task], label: str, total: int
    ) -> list[_Answer]:
        """Answers in order. Tasks are made only as they are needed, to bound memory."""
        threads = min(torch.get_num_threads(), total, _MOST_THREADS)
        answers: Iterator[_Answer]
        if self.client is not None:
            answers = self._remote(work, tasks)
        elif threads > 1 and self.device.type == "cpu":
            answers = _threaded(work, tasks, threads)
        else:
            answers = map(work, tasks)
        return list(self.bar(answers, label, total))

    def _remote(
        self, work: Callable[[_Task], _Answer], tasks: Iterable[_Task]
    ) -> Iterator[_Answer]:
        scattered = (self.client.scatter([task], hash=False)[0] for task in tasks)
        futures = (self.client.submit(work, data, pure=False) for data in scattered)
        return _in_order(futures, 2 * max(len(self.client.nthreads()), 1))


def _threaded(
    work: Callable[[_Task], _Answer], tasks: Iterable[_Task], threads: int
) -> Iterator[_Answer]:
    openmp = ThreadpoolController().select(user_api="openmp")
    share = torch.get_num_threads() // threads

    def take_share_of_cores() -> None:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the limit
        openmp.limit(limits=share)  # for this thread alone, unlike torch.set_num_threads

    pool = ThreadPoolExecutor(threads, initializer=take_share_of_cores)
    try:
        yield from _in_order((pool.submit(work, task) for task in tasks), threads + 1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_order(futures: Iterable[Any], ahead: int) -> Iterator[Any]:
    """The results of lazily started futures, with at most `ahead` of them outstanding."""
    pending: deque[Any] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) >= ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
