"""Where the work runs, and how its progress shows."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from tqdm.auto import tqdm

from convseq.errors import ConvSeqError

_Task = TypeVar("_Task")
_Answer = TypeVar("_Answer")
_CHUNK_SPIKES = 2_000_000  # about 300 MB of working memory on the host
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
    return int(min(max(free // _DEVICE_BYTES_PER_SPIKE, 100_000), 4 * _CHUNK_SPIKES))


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
        answers = map(work, tasks) if self.client is None else self._remote(work, tasks)
        return list(self.bar(answers, label, total))

    def _remote(
        self, work: Callable[[_Task], _Answer], tasks: Iterable[_Task]
    ) -> Iterator[_Answer]:
        ahead = 2 * max(len(self.client.nthreads()), 1)
        pending: deque[Any] = deque()
        for task in tasks:
            (data,) = self.client.scatter([task], hash=False)
            pending.append(self.client.submit(work, data, pure=False))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
