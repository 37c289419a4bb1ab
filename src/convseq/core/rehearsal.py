"""Compile loops on a toy, so that a fit in another process finds them ready.

The two slowest to compile come first. Then come those of a fit's later stages, in the order in
which it needs them. Nothing here may import torch, which takes as long as all of the latter.
"""

import numpy as np

from convseq.core.binned.ranges import Recording
from convseq.core.binned.spikes import BinnedSpikes
from convseq.core.binned.tally import tally
from convseq.core.hmm import emissions as rates
from convseq.core.hmm import profiles as fields
from convseq.core.hmm.alignment import cells
from convseq.core.hmm.chain import Chain, Events
from convseq.core.hmm.inference import Likelihood, read
from convseq.core.hmm.residual import residual_spikes
from convseq.core.hmm.transitions import Transitions
from convseq.core.published.slices import add_slices, reverse_rows
from convseq.core.runtime.compiled import awaits_compiling
from convseq.core.runtime.lanes import room
from convseq.core.scan.response import response
from convseq.core.stats.histograms import aligned
from convseq.core.stats.latency import Template
from convseq.core.stats.rotation import turned_fits


def _rehearse_fitting() -> None:
    ones, starts = np.ones(1, np.float32), np.arange(2, dtype=np.uint32)
    silence = Likelihood(starts, np.zeros((1, 4), np.uint32), room(1, 1), room(1, 1), ones > 0)
    read(silence, Transitions.among(1).moves([], []).graph([]), 0)
    rates.of_chains(np.ones((1, 1, 2), np.float32), [1], rates.Units(ones, ones))
    cells(np.zeros((1, 2)), 1)


def _rehearse_testing() -> None:
    units, epochs = np.arange(2), np.array([[0, 8]])
    recording = Recording(np.arange(2, dtype=np.int32), np.arange(3), epochs)
    binned = BinnedSpikes(recording, 2, np.ones(2), np.ones(2), "cpu")
    chain = Chain(units, np.ones((2, 2)), 1)
    events = Events(np.tile(chain.axis, (2, 1)), np.tile(epochs, (2, 1)), np.ones(2))
    residual_spikes(binned, [chain], [events])
    aligned(binned, units, events, chain.axis, chain.axis, 1)
    reverse_rows(room(1, 1), room(1, 1), 0, 1)
    add_slices(room(1), room(1), np.zeros(1, np.uint64), room(1), units, 1, 1)
    turned_fits(binned, units, chain.excess, events)
    tally(recording, units, epochs, 1).rotated(epochs[0], np.random.default_rng(0))
    response(binned, Template(chain, 2, 0, 2), units)


def is_due() -> bool:
    return awaits_compiling(fields.fill_ratios)


if __name__ == "__main__":
    _rehearse_fitting()
    _rehearse_testing()
