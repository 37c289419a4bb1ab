"""Set convseq's busiest loops against what this machine can do, and print Markdown tables.

python benchmarks/limits.py

All is on one core.
"""

import numpy as np
import torch
from speed import WORKLOADS, noise, seconds
from tables import heading, row
from threadpoolctl import threadpool_limits

import convseq
from convseq.analysis.binning import recording_of
from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm.em import e_step, em, fit_background
from convseq.core.published.correlate import Correlator
from convseq.core.search.objective import Move, after
from convseq.core.search.proposals import motifs

CPU = torch.device("cpu")
STEPS, CHAINS, STATES = 10_000, 12, 24


def report(stage, size, taken, amount, unit, limit):
    rate = amount / taken / 1e9
    row(stage, size, f"{1e3 * taken:.1f}", f"{rate:.0f} {unit}", f"{rate / limit:.0%}")


def kernel(limit):
    """Forward and backward. It reads one float for each addition."""
    for n_units, n_bins, density, width, count in [*WORKLOADS, (500, 100_000, 0.02, 100, 2)]:
        times, units = np.nonzero(noise(n_units, n_bins, density).T)
        own = Correlator(units, times, None, (n_units, n_bins), width, CPU).kernel
        filters = torch.rand(count, n_units, width)
        taken = seconds(lambda k, f: k.gather(k.scatter(f)), own, filters, repeats=20)
        size = f"{len(times):,} spikes x {count * width} weights"
        report("convSeq kernel", size, taken, 8 * len(times) * count * width, "GB/s", limit)


def e_step_pass(limit):
    """Each state reads a float for each unit that fires in a step, and 19 for the recursions."""
    for n_units in 60, 500:
        recording, _ = recording_of(convseq.bin_spikes(noise(n_units, STEPS, 0.15), 1))
        binned = binned_spikes(recording, STATES, "cpu")
        counts = counts_of(binned, recording.epochs)
        starts = np.random.default_rng(0).integers(STEPS - STATES, size=(CHAINS, 20, 1))
        move = Move((), list(np.sort(starts, 1) + np.arange(STATES + 1.0)))
        fit = em(after(em(fit_background(counts, binned.weight), counts), [move]), counts)
        taken = seconds(e_step, fit.parameters, CHAINS, counts, repeats=20)
        size = fit.parameters.ratios.shape[1]
        floats = size * (len(counts.values) + 19 * STEPS)
        label = f"{STEPS:,} steps x {size} states, {n_units} units"
        report("An E-step", label, taken, 4 * floats, "GB/s", limit)


def matching(limit):
    """A product of two matrices, and then the peaks of each row."""
    shapes = np.random.default_rng(0).normal(0, 0.05, (STEPS // 2, 150)).astype(np.float32)
    taken = seconds(motifs._matches, shapes, 10, CPU, repeats=10)
    size = f"1,000 x {len(shapes):,} stretches"
    report("Matching stretches", size, taken, 2 * 1000 * shapes.size, "GFLOP/s", limit)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        block, square = np.ones((512, 256), np.float32), np.ones((1500, 1500), np.float32)
        reading = block.nbytes / seconds(np.dot, block, block[0], repeats=2000) / 1e9
        flops = 2 * 1500**3 / seconds(np.dot, square, square, repeats=10) / 1e9
        print(f"One core reads {reading:.0f} GB/s of cache and multiplies at {flops:.0f} GFLOP/s.")
        heading("Stage", "Size", "Time (ms)", "Rate", "Of the limit")
        kernel(reading)
        e_step_pass(reading)
        matching(flops)
