"""The kernel as compiled loops, for CPUs, where torch's tables would overflow the cache."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from convseq.core.binned.ranges import grouped
from convseq.core.published.slices import add_slices, reverse_rows
from convseq.core.runtime.simd import WIDTH, aligned, padded
from convseq.core.runtime.threads import parallel_slices

_BLOCK = WIDTH  # spikes within so many bins are added in one pass
_WORTH_A_CORE = 15_000_000  # additions; for fewer, waking a thread costs more than it saves


def _zeros(count: int, size: int) -> np.ndarray:
    rows = aligned(count, size)
    rows.fill(0)
    return rows


class _Bags(NamedTuple):
    places: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    stride: int
    span: int


class LoopKernel:
    """See `Correlator` for the arguments."""

    def __init__(
        self,
        unit: np.ndarray,
        time: np.ndarray,
        weight: np.ndarray | None,
        shape: tuple[int, int],
        width: int,
    ) -> None:
        (self._n_units, self._length), self._width = shape, width
        self._unit, self._time = unit, time
        self._weight = (
            np.ones(len(unit), np.float32) if weight is None else weight.astype(np.float32)
        )
        self._span = padded(width + _BLOCK - 1)
        self._row = self._span + _BLOCK
        starts = np.searchsorted(time, np.arange(0, self._length + _BLOCK, _BLOCK))
        places = (unit * self._row + _BLOCK - 1 - time % _BLOCK).astype(np.uint64)
        self._by_time = _Bags(places, self._weight, starts, _BLOCK, self._span)
        self._lead, self._padded_length = (width - 1) // 2, self._length + self._span

    @cached_property
    def _by_unit(self) -> _Bags:
        order, starts = grouped(self._unit, self._n_units)
        return _Bags(
            self._time[order].astype(np.uint64),
            self._weight[order],
            starts,
            self._span,
            padded(self._width),
        )

    def prepare_gradient(self) -> None:
        _ = self._by_unit

    def scatter(self, filters: torch.Tensor) -> torch.Tensor:
        values = filters.contiguous().numpy()
        if values.shape[1:] != (self._n_units, self._width):  # the loops check no bounds
            raise ValueError(f"Filters of shape {values.shape} do not fit this kernel.")
        out = _zeros(len(values), self._padded_length)

        def respond(k: int) -> None:
            rows = _zeros(self._n_units, self._row)
            reverse_rows(rows, values[k], _BLOCK - 1, self._width)
            add_slices(out[k], rows.ravel(), *self._by_time)

        self._for_each(respond, len(values))
        return torch.from_numpy(out[:, self._lead : self._lead + self._length])

    def gather(self, upstream: torch.Tensor) -> torch.Tensor:
        values, bags = upstream.numpy(), self._by_unit
        out = np.empty((len(values), self._n_units, self._width), np.float32)

        def collect(k: int) -> None:
            source = _zeros(1, self._padded_length)[0]
            source[self._lead : self._lead + self._length] = values[k]
            sums = _zeros(self._n_units, self._span)
            add_slices(sums.ravel(), source, *bags)
            reverse_rows(out[k], sums, 0, self._width)

        self._for_each(collect, len(values))
        return torch.from_numpy(out)

    def _for_each(self, work: Callable[[int], None], count: int) -> None:
        """Each filter is summed by one thread, so the answer does not depend on their number."""

        def some(filters: slice) -> None:
            for k in range(count)[filters]:
                work(k)

        parallel_slices(some, count, count * len(self._time) * self._span // _WORTH_A_CORE)
