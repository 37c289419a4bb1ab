"""Products of sparse spike counts with tables, on a device."""

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from convseq.core.binned.tally import Tally

_DENSE_CELLS = 1_000_000  # of the table behind `coincidences`, so that it stays in the cache


def _sums(rows: np.ndarray, starts: np.ndarray, table: torch.Tensor) -> torch.Tensor:
    """For each bag of rows, the sum of those rows of the table."""
    index, offsets = (
        torch.as_tensor(a.view(np.int32), device=table.device) for a in (rows, starts[:-1])
    )
    return embedding_bag(index, table, offsets, mode="sum")


def project(counts: Tally, table: np.ndarray, device: torch.device) -> np.ndarray:
    """The (steps, rows) counts times a (rows, columns) table, summed spike by spike."""
    weights = torch.as_tensor(np.ascontiguousarray(table, np.float32), device=device)
    return _sums(counts.rows, counts.starts, weights).cpu().numpy()


def coincidences(
    counts: Tally, triggers: np.ndarray, reach: int, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    """In how many steps each unit fires, and how often at each lag from a step of each trigger.

    The second is (triggers, 2 * reach + 1, rows). A unit counts once in a step.
    """
    n_lags, n_rows = 2 * reach + 1, counts.n_rows
    pairs = torch.zeros((len(triggers), n_lags, n_rows), dtype=torch.float32, device=device)
    active = torch.zeros(n_rows, dtype=torch.float32, device=device)
    trigger_of = np.full(n_rows, -1)
    trigger_of[triggers] = np.arange(len(triggers))
    # A chunk must outweigh the cost of adding its answer to the total.
    size = max(_DENSE_CELLS // n_rows, 4 * len(triggers))
    for first in range(0, len(counts), size):
        last = min(first + size, len(counts))
        table = np.zeros((last - first + 2 * reach, n_rows), np.float32)
        own = counts.starts[max(first - reach, 0) : last + reach + 1]
        steps = np.arange(len(own) - 1).repeat(np.diff(own)) + max(reach - first, 0)
        units = counts.rows[own[0] : own[-1]]
        table[steps, units] = 1
        # Each trigger's steps, in bags.
        keys = trigger_of[units] * len(table) + steps
        keys = np.sort(keys[(keys >= 0) & (steps >= reach) & (steps < len(table) - reach)])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        rows = (keys % len(table) - reach).astype(np.int32)
        starts = keys.searchsorted(np.arange(len(triggers) + 1) * len(table)).astype(np.int32)
        present = torch.as_tensor(table, device=device)
        active += present[reach : len(present) - reach].sum(0)
        for lag in range(n_lags):
            pairs[:, lag] += _sums(rows, starts, present[lag:])
    return active, pairs
