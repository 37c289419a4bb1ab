"""Event F1 on real recordings over several seeds, beside torchnmf at its best.

python benchmarks/real.py FOLDER [--seeds N] [--only NAME ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import peers
import recordings
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks
from tables import heading, row


def worst(scores):
    """The F1 of the worst true sequence, with each given its own found one. Rows are the true."""
    scores = np.pad(scores, ((0, 0), (0, len(scores))))
    return scores[linear_sum_assignment(scores, maximize=True)].min()


def ours(real, **options):
    result = real.detect(**options)
    found = [own.to_numpy() for _, own in result.events.groupby("sequence")["peak_time"]]
    scores = np.array([[recordings.f1(peaks, spans) for peaks in found] for spans in real.truths])
    ordered = result.sequences.query("significant and order_p_value <= 0.05")
    return worst(scores) if real.truths else np.nan, len(ordered), ordered["n_events"].tolist()


def theirs(real, seed):
    """Two spare factors, and for each true sequence the factor and threshold that score best."""
    times, responses, _ = peers.fit_nmf(*peers.real_counts(real), len(real.truths) + 2, seed=seed)
    scores = np.zeros((len(real.truths), len(responses)))
    for column, response in enumerate(responses):
        # Peaks may be as close as the truth's own events are.
        for apart in (peers.WIDTH // 2, peers.WIDTH):
            peaks = find_peaks(response, distance=apart)[0]
            ranked = times[peaks[np.argsort(-response[peaks])]]
            for line, spans in zip(scores, real.truths, strict=True):
                best = max(recordings.f1(ranked[:n], spans) for n in range(2 * len(spans)))
                line[column] = max(line[column], best)
    return worst(scores)


def span(values, form="{:.2f}"):
    low, high = (form.format(value) for value in (min(values), max(values)))
    return "-" if low == "nan" else low if low == high else f"{low} to {high}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    heading(
        "Recording",
        "Window (s)",
        "convseq",
        "Sequences",
        "Events of the first two",
        "No window",
        "Sequences",
        "torchnmf",
    )
    for name, real in recordings.everything(arguments.folder).items():
        if name in (arguments.only or [name]):
            seeds = range(arguments.seeds)
            scores, counts, events = zip(*(ours(real, seed=seed) for seed in seeds), strict=True)
            score, count, _ = ours(real, window="auto")
            peer = [theirs(real, seed) if real.truths else np.nan for seed in seeds]
            listed = ", ".join(map(str, events[0][:2]))
            row(
                name,
                real.window,
                span(scores),
                span(counts, "{}"),
                listed,
                span([score]),
                count,
                span(peer),
            )
