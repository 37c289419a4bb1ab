"""Whether two halves of a burst's units point the same way along a sequence.

Cells that merely fire together have no direction, so their halves agree as often as not.
"""

import numpy as np
import torch
from scipy.special import softmax

from convseq.core.binned.ranges import ragged_range
from convseq.core.replay.score import Bursts
from convseq.core.replay.sweeps import sweeps

_SPLITS = 16


def agreement(
    bursts: Bursts, odds: np.ndarray, paces: np.ndarray, device: torch.device,
    rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
    """For each burst, the mean over random halves of the product of their posterior mean signs."""
    both_ways, total = np.union1d(paces, -paces), np.zeros(len(bursts.lengths))
    for _ in range(_SPLITS):
        by_pace = sweeps(_halved(bursts, rng.random(len(odds))), odds, both_ways, device).by_pace
        sign = softmax(by_pace, 1) @ np.sign(both_ways)
        total += sign[::2] * sign[1::2]
    return total / _SPLITS


def _halved(bursts: Bursts, keys: np.ndarray) -> Bursts:
    """Each burst as two: the trains whose units have the lower keys, and the others."""
    lengths, firsts, units, starts, times = bursts
    order = np.lexsort((keys[units], np.repeat(firsts[:-1], np.diff(firsts))))
    spikes, _ = ragged_range(starts[order], starts[order + 1])
    reordered = np.r_[0, np.diff(starts)[order].cumsum()]
    halves = np.sort(np.r_[firsts, (firsts[:-1] + firsts[1:]) // 2])
    return Bursts(np.repeat(lengths, 2), halves, units[order], reordered, times[spikes])
