"""Time convseq on an idle machine, and print Markdown tables.

python benchmarks/speed.py [real] [cores] [command] [long] [step] [scaling] [--data FOLDER]

The first three need the folder of real recordings.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
import recordings
import torch
from scipy.fft import next_fast_len
from tables import heading, row

import convseq
from convseq import simulate

# Units, bins, density, filter width, filters. The first has the size of the paper's CA1 data.
WORKLOADS = [(452, 18_137, 0.0021, 200, 2), (152, 100_000, 0.0038, 100, 1)]


def seconds(job, *arguments, repeats=2, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def noise(n_units, n_bins, density):
    return np.random.default_rng(0).random((n_units, n_bins), np.float32) < density


def published(raster, width, count, steps):
    convseq.detect_sequences(
        raster,
        window=width,
        method="published",
        n_sequences=count,
        steps=steps,
        device="cpu",
        progress=False,
    )


def dense_step(data, logits):
    torch.conv1d(data[None], logits.softmax(-1), padding=logits.shape[2] // 2).var().backward()


def fft_step(spectrum, size, logits):
    torch.fft.irfft(
        (torch.fft.rfft(logits.softmax(-1), size).conj() * spectrum).sum(1), size
    ).var().backward()


def step(_):
    """A whole step of ours against the baselines' variance and its gradient alone."""
    heading("Workload", "convseq (ms)", "Dense conv1d (ms)", "Dense FFT (ms)")
    for n_units, n_bins, density, width, count in WORKLOADS:
        matrix = noise(n_units, n_bins, density)
        raster, data = convseq.bin_spikes(matrix, 1), torch.tensor(matrix).float()
        ours = (
            seconds(published, raster, width, count, 350)
            - seconds(published, raster, width, count, 50)
        ) / 300
        logits, size = (
            torch.randn(count, n_units, width, requires_grad=True),
            next_fast_len(n_bins + width, True),
        )
        others = (
            seconds(dense_step, data, logits),
            seconds(fft_step, torch.fft.rfft(data, size), size, logits, repeats=5),
        )
        row(
            f"{n_units} x {n_bins:,}, M = {width}, K = {count}",
            f"{1e3 * ours:.1f}",
            *(f"{1e3 * t:,.0f} ({t / ours:,.0f} x)" for t in others),
        )


def real(arguments):
    """Whole analyses, tests included, against torchnmf's bare fit of four factors."""
    ours = ("Given a window (s)", "Ratio", "No window (s)", "Ratio")
    heading("Recording", "Units", "Minutes", "torchnmf (s)", *ours)
    everything = recordings.everything(arguments.data)
    everything["songbird"].detect()  # loads the compiled loops
    for name in ("achilles", "diba_a", "rat_track", "head_direction", "mouse CA1"):
        own = everything[name]
        times, counts = peers.real_counts(own)
        theirs = seconds(peers.fit_nmf, times, counts, 4, repeats=3)
        taken = seconds(own.detect, repeats=3), seconds(own.detect, window="auto", repeats=3)
        figures = (f"{x:.1f}" for each in taken for x in (each, each / theirs))
        row(name, len(counts), round(np.ptp(times) / 60), f"{theirs:.2f}", *figures)


def cores(arguments):
    """Whole analyses with no window, on one thread and on all."""
    threads, everything = torch.get_num_threads(), recordings.everything(arguments.data)
    everything |= recordings.routes(arguments.data)
    heading("Recording", "One thread (s)", f"{threads} threads (s)")
    everything["songbird"].detect()
    for name in ("rat_track", "achilles", "long_track", "arena"):
        taken = []
        for count in 1, threads:
            torch.set_num_threads(count)
            taken.append(seconds(everything[name].detect, window="auto"))
        row(name, *(f"{own:.1f}" for own in taken))


def command(arguments):
    """The wait for a report. The first run finds no compiled loops, as after installing."""
    heading("Importing torch and pynwb (s)", "First run (s)", "Later runs (s)")
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def python(*line):
            subprocess.run([sys.executable, *line], env=settings, capture_output=True, check=True)

        line = ["-m", "convseq", "detect", arguments.data / "rat_track_and_rest.nwb", "--report"]
        line += ["--epochs", "track", "--overwrite", "-o", Path(folder, "result.nwb")]
        imports = seconds(python, "-c", "import torch, pynwb", repeats=3)
        row(f"{imports:.1f}", *(f"{seconds(python, *line, repeats=n):.1f}" for n in (1, 2)))


def scaling(arguments):
    """The paper's scaling plots, for its 100 steps."""
    figure, (by_length, by_count) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    lengths = [4441, 8882, 17_764, 26_646, 100_000, 500_000]
    heading("Units", "Density", *(f"T = {length:,}" for length in lengths))
    for n_units, style in ((76, "--o"), (152, "-o")):
        for density, colour in ((0.0015, "#0072B2"), (0.0031, "#009E73"), (0.0038, "#D55E00")):
            times = [
                seconds(
                    published,
                    convseq.bin_spikes(noise(n_units, t, density), 1),
                    100,
                    1,
                    100,
                )
                for t in lengths
            ]
            by_length.loglog(
                lengths,
                times,
                style,
                color=colour,
                markersize=3,
                label=f"N = {n_units}, density {density}",
            )
            row(n_units, density, *(f"{t:.2f}" for t in times))
    raster = convseq.bin_spikes(noise(*WORKLOADS[0][:3]), 1)
    times = [seconds(published, raster, 100, count, 100) for count in range(1, 7)]
    heading(*(f"K = {count}" for count in range(1, 7)))
    row(*(f"{t:.2f}" for t in times))
    by_length.set(xlabel="Bins, T", ylabel="Time for 100 steps (s)")
    by_length.legend(fontsize="x-small", frameon=False, handlelength=4)
    by_count.plot(range(1, 7), times, "-o", color="black")
    by_count.set(xlabel="Filters, K", ylabel="Time for 100 steps (s)", ylim=(0, None))
    figure.savefig(arguments.figure, dpi=100)


def _save_long(hours, path):
    planted = simulate.Planted(range(60), 0.2, hours * 720, 0.01, 0.3)
    simulation = simulate.plant(
        [planted], n_units=500, duration=hours * 3600, rate=2, rate_spread=1
    )
    simulation.to_nwb(path)
    return simulation.events["peak_time"].to_numpy(), simulation.spikes.n_spikes


def long(arguments):
    """500 units at 2 Hz, from an NWB file through the command line to the report."""
    heading("Hours", "Spikes", "Time (s)", "Peak memory (GiB)", "Event F1")
    for hours in arguments.hours:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "long.nwb")
            # In another process, or the command would inherit this one's peak memory.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                planted, n_spikes = pool.submit(_save_long, hours, path).result()
            start = time.perf_counter()
            line = [sys.executable, "-m", "convseq", "detect", path, "--report"]
            line += ["--window", arguments.window] * (arguments.window != "auto")
            usage = os.wait4(subprocess.Popen(line, stdout=subprocess.DEVNULL).pid, 0)[2]
            taken = time.perf_counter() - start
            found = convseq.read_nwb(path.with_suffix(".convseq.nwb")).events["peak_time"]
            peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
            row(
                hours,
                f"{n_spikes:,}",
                f"{taken:.0f}",
                f"{peak:.2f}",
                f"{simulate.score_peaks(found, planted, 0.15)['f1']:.3f}",
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, cores, command, long, step, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    parser.add_argument("--hours", type=int, nargs="+", default=[1, 10, 24])
    parser.add_argument("--window", default="auto", help="for the long recordings")
    parser.add_argument("--data", type=Path, help="folder of real recordings")
    parser.add_argument("--figure", default="scaling.png")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in chosen.parts or list(parts)[0 if chosen.data else 3 :]:
        parts[name](chosen)
