"""Compile some of the model's loops on a toy, so that another process finds them ready.

These are the slowest to compile of those that need no torch, and that a fit meets late.
"""

import numpy as np

from convseq.core.kernel.lanes import room
from convseq.core.model import rates
from convseq.core.model.holders import events_of, holders
from convseq.core.model.reading import Claims, Reading


def rehearse() -> None:
    ones, places, offsets = np.ones(1, np.float32), np.zeros(1, np.uint32), np.arange(2)
    reading = Reading(ones, Claims(places, places, ones), room(1, 1), ones, ones)
    events_of(*holders(reading, offsets), np.ones(1, bool), offsets)
    rates.of_chains(np.ones((1, 1, 2), np.float32), [1], rates.Units(ones, ones))


if __name__ == "__main__":
    rehearse()
