"""Rerun the paper's experiments with every method, and print Markdown tables.

python benchmarks/accuracy.py [--data FOLDER] [--full] [--methods NAME ...]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks

import convseq
from convseq import simulate

OURS = ["refined free", "refined gaussian", "published free", "published gaussian"]
PEERS = {"seqnmf": peers.seqnmf, "torchnmf": peers.torchnmf, "true template": peers.true_template}
MEASURES = [
    "f1",
    "true_positive_rate",
    "false_positive_rate",
    "false_negative_rate",
    "auc",
    "order",
]


def ca1(folder):
    """Runs between 15% and 85% of the track are the events, and place fields give the order."""
    matrix = loadmat(folder / "ca1_activity.mat")["neuronal_activity_mat"] > 0
    place = (loadmat(folder / "ca1_position.mat")["position_per_frame"].ravel() - 1) / 23
    at_end = np.flatnonzero(np.abs(place - 0.5) >= 0.35)
    turns = np.flatnonzero(np.diff(place[at_end] > 0.5))
    starts, stops = at_end[turns], at_end[turns + 1]
    events = pd.DataFrame(
        {"sequence": (place[starts] > 0.5) * 1, "peak_time": (starts + stops) * 0.025, "speed": 1.0}
    )
    units = []
    for k in (0, 1):
        frames = np.concatenate(
            [np.arange(*run) for run in np.c_[starts, stops][events["sequence"] == k]]
        )
        for unit, row in enumerate(matrix):
            if (
                len(seen := place[frames[row[frames]]]) >= 7
                and np.ptp(np.percentile(seen, [25, 75])) < 0.2
            ):
                units.append((k, unit, 3 * abs(k - np.median(seen))))
    table = pd.DataFrame(units, columns=["sequence", "unit_id", "latency"])
    return simulate.Simulation(convseq.load_spikes(matrix, bin_size=0.05), 10.0, events, table)


def recordings(arguments):
    """(name, simulation, K to ask for or None)."""
    for name in simulate.EXPERIMENTS:
        yield name.replace("_", " "), simulate.experiment(name), None
    yield "K too large", simulate.experiment("overlapping"), 4
    if arguments.data:
        yield "mouse CA1", ca1(arguments.data), None
    for _, simulation in simulate.one_sequence_grid():
        yield "3 x 3 grid", simulation, None
    for index, (_, simulation) in enumerate(simulate.accuracy_grid()):
        a, b, c, d = np.unravel_index(index, (3, 3, 3, 3))
        # Without --full, a ninth of the grid in which every pair of levels occurs once.
        if arguments.full or (c, d) == ((a + b) % 3, (a + 2 * b) % 3):
            yield "81-recording grid", simulation, None


def fit(method, source, window, count, asked=None):
    name, filters = method.split()
    wanted = asked or (count if name == "published" else "auto")
    return convseq.detect_sequences(
        source, window=window, method=name, filters=filters, n_sequences=wanted, progress=False
    )


def peaks_of(times, response, window):
    """Peak times, highest first, and their heights."""
    peaks = find_peaks(response, distance=max(window / 2 / (times[1] - times[0]), 1))[0]
    peaks = peaks[np.argsort(-response[peaks])]
    return times[peaks], response[peaks]


def score_peer(answer, simulation):
    """Mean scores over planted sequences, at the best threshold and matching."""
    (times, responses, latencies), margin, grid = answer, simulation.window / 2, []
    for k, own in simulation.units.groupby("sequence"):
        planted, row = simulation.events.query(f"sequence == {k}")["peak_time"].to_numpy(), []
        for response, latency in zip(responses, latencies, strict=True):
            peaks = peaks_of(times, response, simulation.window)[0]
            best = max(
                (simulate.score_peaks(peaks[:n], planted, margin) for n in range(2 * len(planted))),
                key=lambda s: s["f1"],
            )
            order = (
                own["latency"]
                .reset_index(drop=True)
                .corr(pd.Series(latency[own["unit_id"]]), "spearman")
            )
            row.append(
                {
                    **best,
                    "auc": simulate.roc_auc(times, response, planted, margin),
                    "order": np.nan_to_num(order),
                }
            )
        grid.append(row)
    pairs = zip(
        *linear_sum_assignment([[s["f1"] for s in row] for row in grid], maximize=True), strict=True
    )
    return pd.DataFrame([grid[i][j] for i, j in pairs]).mean()


def measure(method, simulation, asked):
    count, start = simulation.units["sequence"].nunique(), time.perf_counter()
    if method in OURS:
        result = fit(method, simulation.spikes, simulation.window, count, asked)
        scores = simulate.score(result, simulation)[MEASURES].mean()
        scores["extra"] = result.sequences["significant"].sum() - count
    else:
        answers = PEERS[method](simulation, asked or count)
        scores = max(
            (score_peer(answer, simulation) for answer in answers),
            key=lambda s: s["f1"] + s["order"],
        )
    return {**scores, "seconds": time.perf_counter() - start}


def songbird(folder, methods):
    """There are no labels, so count events, and see how far the two sequences' events coincide."""
    spikes = convseq.bin_spikes(folder / "songbird_spikes.txt", 1 / 30)
    nothing = pd.DataFrame()
    simulation = simulate.Simulation(convseq.load_spikes(spikes), 25 / 30, nothing, nothing)
    print(
        "\n| Songbird, K = 2 | Events | Events of the rarer within 0.2 s of the other's "
        "|\n|---|---|---|"
    )
    for method in (m for m in methods if m != "true template"):
        if method in OURS:
            events = fit(method, spikes, 0.8, 2, 2).events
            found = [events.query(f"sequence == {k}")["peak_time"].to_numpy() for k in (0, 1)]
        else:  # peaks of at least a quarter of the highest, at the first setting
            times, responses, _ = next(PEERS[method](simulation, 2))
            found = [
                t[h > h.max(initial=0) / 4] for t, h in (peaks_of(times, r, 0.8) for r in responses)
            ]
        rarer, commoner = sorted(found, key=len)
        shared = sum(np.abs(commoner - peak).min() < 0.2 for peak in rarer)
        print(f"| {method} | {len(commoner)} and {len(rarer)} | {shared} |")


def markdown(table):
    lines = [
        [table.index.name or "", *table.columns],
        ["---"] * (table.shape[1] + 1),
        *table.reset_index().to_numpy(),
    ]
    print("\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with the CA1 and songbird files")
    parser.add_argument("--full", action="store_true", help="all 81 recordings of the large grid")
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument(
        "--csv", type=Path, default=Path("accuracy.csv"), help="for every single score"
    )
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, simulation, asked in recordings(arguments):
        rows += [
            {"Recording": name, "Method": m, **measure(m, simulation, asked)}
            for m in arguments.methods
        ]
        pd.DataFrame(rows).to_csv(arguments.csv, index=False)
    table = pd.DataFrame(rows)
    means = table.groupby(["Recording", "Method"], sort=False).mean()
    markdown(means.apply(lambda s: f"{s['f1']:.2f} / {s['order']:.2f}", axis=1).unstack(sort=False))
    markdown(table.groupby("Method", sort=False)[MEASURES[1:5]].mean().map("{:.3f}".format))
    if "extra" in table:
        markdown(
            means["extra"]
            .dropna()
            .unstack(sort=False)
            .round(2)
            .rename_axis("Extra significant sequences")
        )
    if arguments.data:
        songbird(arguments.data, arguments.methods)


if __name__ == "__main__":
    main()
