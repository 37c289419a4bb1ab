"""Check a GPU against the CPU, time both, and print a Markdown table.

PYTHONPATH=src python benchmarks/gpu.py [cuda | mps] [--units N ...]

It needs neither pynwb nor any data, and ends with the status 1 if the two disagree.
Given `cpu`, it sets torch's recursion and replay scores against the compiled ones.
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from tables import heading, row

import convseq
from convseq.analysis.binning import recording_of
from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm import inference
from convseq.core.hmm.em import em, fit_background
from convseq.core.hmm.model import maximise
from convseq.core.replay.score import FINE, PLACES, Bursts, Scorer
from convseq.core.runtime.devices import choose_device, gpus
from convseq.core.search.objective import Move, after
from convseq.core.search.select import chains_of
from convseq.core.stats.event import chance_of
from convseq.simulate import Planted, plant, score_peaks

CPU = torch.device("cpu")
WINDOW, SECONDS, CHAINS = 0.4, 120, 24


def timed(job):
    """The answer and seconds of a second call. Answers are on the host, so the device is done."""
    job()
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def relative_error(ours, theirs):
    return np.abs(ours - theirs).mean() / np.abs(theirs).mean()


def missed_events(ours, theirs):
    return 1 - score_peaks(ours.events["peak_time"], theirs.events["peak_time"], 0.02)["f1"]


def model_stages(simulation, device):
    """On a model with the planted chain and many that are noise, as in a round of proposals."""
    raster = convseq.bin_spikes(simulation.spikes, WINDOW / 100)
    binned = binned_spikes(recording_of(raster)[0], 100, "cpu")
    counts = counts_of(binned, binned.recording.epochs)
    seconds = simulation.events["peak_time"].to_numpy() - raster.epochs[0, 0]
    starts = np.random.default_rng(0).uniform(0, len(counts), (CHAINS, len(seconds), 1))
    starts[0, :, 0] = seconds / raster.bin_size / counts.step - 12
    fit = em(fit_background(counts, binned.weight), counts)
    fit = em(after(fit, [Move((), list(np.sort(starts, 1) + np.arange(25.0)))]), counts, 2)
    there = replace(counts, device=device)
    transitions, chain = fit.parameters.transitions, chains_of(fit)[0]

    def recursion(body, where):
        emission = counts.times(fit.parameters.table, slice(0, len(counts))).to(where)
        pieces, opens = inference.pieces_of(counts.firsts, 640, 40)
        initial = np.where(opens[:, None], transitions.initial, transitions.midway)
        return lambda: body(emission, transitions, initial, pieces, True)[1][:, : len(initial[0])]

    def surrogates(name):
        scores = chance_of(replace(binned, device_name=name), chain, 20, 0).scores
        return np.quantile(scores, np.linspace(0.05, 0.95, 10))

    yield "M-step", *(lambda d=d: maximise(fit.model, d).ratios for d in (CPU, device))
    yield "Recursion", recursion(inference.on_cpu, CPU), recursion(inference.on_any_device, device)
    yield (
        "EM iteration",
        *(lambda c=c: em(fit.model, c).model.chains[0].counts for c in (counts, there)),
    )
    yield "Surrogates", partial(surrogates, "cpu"), partial(surrogates, str(device))


def replay_stage(device):
    """A thousand shuffles of each of 5 bursts, in which 20 units fire twice."""
    rng, chosen = np.random.default_rng(0), np.arange(5)
    trains = np.arange(0, 101, 20), np.arange(100) % 20, np.arange(0, 201, 2)
    bursts = Bursts(np.full(5, 100.0), *trains, rng.uniform(0, 100, 200))
    paces = np.outer([-1, 1], np.geomspace(0.1, 1.2, 6)).ravel()
    scorer = Scorer(bursts, rng.uniform(0.5, 2, (20, PLACES * FINE)), paces)
    swaps = rng.integers(np.arange(20) + 1, size=(1000, 20))
    return (
        "Replay shuffles",
        lambda: scorer.on_cpu(chosen, swaps, np.full(5, np.inf), chosen + 1)[0],
        lambda: scorer.on_device(chosen, swaps, device)[0],
    )


def compare(name, size, on_cpu, on_device, error=relative_error, most=0.01):
    (expected, cpu_seconds), (found, seconds) = timed(on_cpu), timed(on_device)
    difference = error(found, expected)
    verdict = "yes" if difference <= most else "NO"
    row(name, size, f"{cpu_seconds:.3f}", f"{seconds:.3f}", f"{difference:.1e}", verdict)
    return difference <= most


def check(device, sizes):
    heading("Stage", "Size", "CPU (s)", f"{device} (s)", "Difference", "Agrees")
    name, *jobs = replay_stage(device)
    yield compare(name, "5,000", *jobs)
    for n_units in sizes:
        simulation = plant([Planted(range(30), 0.3, 60, 0.01)], n_units=n_units, duration=SECONDS)
        for name, *jobs in model_stages(simulation, device):
            yield compare(name, f"{n_units:,} units", *jobs)
        for method in "refined", "published":
            options = {"window": WINDOW, "method": method, "n_sequences": 1, "progress": False}
            detect = partial(convseq.detect_sequences, simulation.spikes, **options)
            jobs = partial(detect, device="cpu"), partial(detect, device=str(device))
            yield compare(f"Analysis, {method}", f"{n_units:,} units", *jobs, missed_events, 0.05)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("device", nargs="?", default=next(iter(gpus()), None))
    parser.add_argument("--units", type=int, nargs="+", default=[100, 1000, 3000])
    arguments = parser.parse_args()
    if arguments.device is None:
        parser.error("torch sees no GPU here.")
    agreed = list(check(choose_device(arguments.device), arguments.units))
    raise SystemExit(not all(agreed))
