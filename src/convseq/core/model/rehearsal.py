"""Compile the joint model's loops on a toy, so that another process finds them ready.

These are the ones that need no torch, in the order in which a fit meets them.
"""

import numpy as np

from convseq.core.kernel.compiled import awaits_compiling
from convseq.core.kernel.lanes import room
from convseq.core.model import fields, rates
from convseq.core.model.holders import events_of, holders
from convseq.core.model.knots import cells
from convseq.core.model.reading import Likelihood, read
from convseq.core.model.transitions import Transitions


def rehearse() -> None:
    ones, opens, offsets = np.ones(1, np.float32), np.ones(1, bool), np.arange(1)
    starts, rows = np.zeros(2, np.uint32), np.zeros((1, 4), np.uint32)
    silence = Likelihood(starts, rows, room(1, 1), room(1, 1), opens)
    reading = read(silence, Transitions.among(1).moves([], []).graph([]), 0)
    events_of(*holders(reading, offsets), opens, offsets)
    cells(np.zeros((1, 2)), 1)
    rates.of_chains(np.ones((1, 1, 2), np.float32), [1], rates.Units(ones, ones))


def is_due() -> bool:
    return awaits_compiling(fields.fill_ratios)


if __name__ == "__main__":
    rehearse()
