"""Whether two halves of a burst's units point the same way along a sequence.

Cells that merely fire together have no direction, so their halves agree as often as not.
"""

import numpy as np

from convseq.core.binned.ranges import ragged_range
from convseq.core.replay.sweeps import Bursts, sweeps

_DEALS = 16


def agreement(
    bursts: Bursts, odds: np.ndarray, paces: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each burst, from -1 to 1: the mean product of its random halves' leanings."""
    both_ways, total = np.union1d(paces, -paces), np.zeros(len(bursts.lengths))
    for _ in range(_DEALS):
        leaning = sweeps(_halved(bursts, rng.random(len(odds))), odds, both_ways, 0, rng).leaning
        total += leaning[::2] * leaning[1::2]
    return total / _DEALS


def _halved(bursts: Bursts, keys: np.ndarray) -> Bursts:
    """Each burst as two: the trains whose units have the lower keys, and the others."""
    lengths, firsts, units, starts, times = bursts
    order = np.lexsort((keys[units], np.repeat(firsts[:-1], np.diff(firsts))))
    spikes, _ = ragged_range(starts[order], starts[order + 1])
    dealt = np.r_[0, np.diff(starts)[order].cumsum()]
    halves = np.sort(np.r_[firsts, (firsts[:-1] + firsts[1:]) // 2])
    return Bursts(np.repeat(lengths, 2), halves, units[order], dealt, times[spikes])
