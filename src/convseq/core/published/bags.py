"""The kernel in pure torch, for GPUs.

Time is cut into blocks of B bins. A spike adds its unit's filter row, shifted by its place in
the block, to that block's output, so a table of the B shifts of each row turns the correlation
into one ``embedding_bag``. The gradient gathers the same slices back with another.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import embedding_bag, pad

from convseq.core.binned.ranges import grouped

_BLOCK = 16  # balances the table (N x B rows) against the output (T / B rows)
_MOST_VALUES = 2**25  # in the table or the sums of one pass: 128 MiB
_MOST_FILTERS = 8  # in one pass


class _Bags(NamedTuple):
    rows: torch.Tensor
    starts: torch.Tensor
    weights: torch.Tensor | None

    def sum(self, table: torch.Tensor) -> torch.Tensor:
        weights = None if self.weights is None else self.weights.to(table.dtype)
        return embedding_bag(self.rows, table, self.starts, mode="sum", per_sample_weights=weights)


class BagKernel:
    """See `Correlator` for the arguments. Time is taken in pieces, and filters in groups."""

    def __init__(
        self,
        unit: np.ndarray,
        time: np.ndarray,
        weight: np.ndarray | None,
        shape: tuple[int, int],
        width: int,
        device: torch.device,
    ) -> None:
        (n_units, self._length), self._width = shape, width
        span = width + 2 * _BLOCK
        self._group = max(_MOST_VALUES // (n_units * _BLOCK * span), 1)
        self._group = min(self._group, _MOST_FILTERS)
        size = max(_MOST_VALUES * _BLOCK // (self._group * span), 4 * width)
        self._pieces = []
        for start in range(0, self._length, size):
            # A piece's own time has room for its spikes' reach on both sides.
            spikes = slice(*np.searchsorted(time, [start, start + size]))
            length = min(size, self._length - start) + 2 * width
            weights = None if weight is None else weight[spikes]
            piece = _Piece(
                unit[spikes],
                time[spikes] - start + width,
                weights,
                (n_units, length),
                width,
                device,
            )
            self._pieces.append((slice(start, start + length), piece))

    def prepare_gradient(self) -> None:
        for _, piece in self._pieces:
            piece.prepare_gradient()

    def scatter(self, filters: torch.Tensor) -> torch.Tensor:
        out = filters.new_zeros((len(filters), self._length + 2 * self._width))
        for rows, group in zip(out.split(self._group), filters.split(self._group), strict=True):
            for place, piece in self._pieces:
                rows[:, place] += piece.scatter(group)
        return out[:, self._width : -self._width]

    def gather(self, upstream: torch.Tensor) -> torch.Tensor:
        groups = pad(upstream, (self._width, self._width)).split(self._group)
        return torch.cat(
            [
                reduce(torch.add, (p.gather(group[:, place]) for place, p in self._pieces))
                for group in groups
            ]
        )


class _Piece:
    def __init__(
        self,
        unit: np.ndarray,
        time: np.ndarray,
        weight: np.ndarray | None,
        shape: tuple[int, int],
        width: int,
        device: torch.device,
    ) -> None:
        self.n_units, self.length = shape
        self.width, self.device = width, device
        self.block = _BLOCK
        self.overlaps = -(-(width + self.block - 1) // self.block)
        self.span = self.overlaps * self.block
        self.n_blocks = -(-self.length // self.block)
        self._blocks, phase = np.divmod(time, self.block)
        self._rows = unit * self.block + self.block - 1 - phase
        self._weight = weight
        # Empty blocks at both ends give every output block its full set of overlaps.
        edges = np.arange(1 - self.overlaps, self.n_blocks + self.overlaps - 1)
        self._by_time = self._bags(self._rows, np.searchsorted(self._blocks, edges), weight)

    def _bags(self, rows: np.ndarray, starts: np.ndarray, weight: np.ndarray | None) -> _Bags:
        return _Bags(
            torch.as_tensor(rows.astype(np.int32), device=self.device),
            torch.as_tensor(starts.astype(np.int32), device=self.device),
            None if weight is None else torch.as_tensor(weight.astype("f4"), device=self.device),
        )

    @cached_property
    def _by_row(self) -> _Bags:
        n_rows = self.n_units * self.block
        order, starts = grouped(self._rows, n_rows)
        weight = None if self._weight is None else self._weight[order]
        return self._bags(self._blocks[order], starts[:-1], weight)

    def prepare_gradient(self) -> None:
        """Move the gradient's index to the device now, and not in the first step."""
        _ = self._by_row

    def scatter(self, filters: torch.Tensor) -> torch.Tensor:
        count, block, span = len(filters), self.block, self.span
        padded = pad(filters.flip(-1), (block - 1, span - self.width)).contiguous()
        row = span + block - 1
        shifts = padded.as_strided(
            (self.n_units, block, count, span), (row, 1, self.n_units * row, 1)
        )
        sums = self._by_time.sum(shifts.contiguous().view(-1, count * span))
        diagonals = sums.as_strided(
            (count, self.n_blocks + self.overlaps - 1, self.overlaps, block),
            (span, count * span, count * span - block, 1),
            span - block,
        )
        lead = (self.width - 1) // 2
        return diagonals.sum(2).view(count, -1)[:, lead : lead + self.length]

    def gather(self, upstream: torch.Tensor) -> torch.Tensor:
        count, block, span = len(upstream), self.block, self.span
        lead, total = (self.width - 1) // 2, (self.n_blocks - 1) * block + span
        padded = pad(upstream, (lead, total - lead - self.length)).contiguous()
        slices = padded.as_strided((self.n_blocks, count, span), (block, total, 1))
        sums = self._by_row.sum(slices.contiguous().view(-1, count * span))
        diagonals = sums.as_strided(
            (count, self.n_units, block, self.width),
            (span, block * count * span, count * span - 1, 1),
            block - 1,
        )
        return diagonals.sum(2).flip(-1)
