"""``convseq demo``."""

import io
from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from convseq import plots, simulate
from convseq.adapters.nwb.store import read_nwb, write_nwb
from convseq.analysis.detect import detect_sequences
from convseq.data.settings import whole_number
from convseq.report.page import write_report
from convseq.system.outputs import write_whole


def demo(arguments: Namespace) -> int:
    seed, folder = whole_number("seed", arguments.seed, least=0), arguments.output
    units = np.random.default_rng(seed).permutation(80).tolist()
    planted = [
        simulate.Planted(units[:35], 0.6, 70, 0.02),
        simulate.Planted(units[25:60], 0.5, 60, 0.02),
    ]
    simulation = simulate.plant(planted, n_units=80, duration=300, rate=1.5, seed=seed)
    # An earlier demo's files are kept, like any others.
    names = ("demo" if number == 1 else f"demo-{number}" for number in range(1, 10**6))
    name = next(n for n in names if not any(folder.glob(f"{n}.*")))
    recording, image, page = (folder / f"{name}.{suffix}" for suffix in ("nwb", "png", "html"))
    folder.mkdir(parents=True, exist_ok=True)
    simulation.to_nwb(recording)
    print(
        f"Simulated 80 units for 300 s, with 2 sequences that share 10 units: {recording}\n",
        flush=True,
    )

    write_nwb(detect_sequences(recording, window=1.0, seed=seed), recording)
    result = read_nwb(recording)
    print(result, "\n\nAgainst what was planted:")
    for k, row in simulate.score(result, simulation).iterrows():
        print(
            f"  planted {k}: {row['true_positive_rate']:.0%} of events found, "
            f"{row['false_positive_rate']:.0%} of detections false, order correlation "
            f"{row['order']:.2f}"
        )
    figure = Figure((10, 7), layout="constrained")
    plots.sorted_rasters(
        result, simulation.spikes, axes=figure.subplots(4, height_ratios=[2, 2, 2, 1])
    )
    figure.savefig(drawn := io.BytesIO(), dpi=110)
    write_whole(image, drawn.getvalue())
    write_report(result, page)
    print(f"\nResult stored in {recording}\nFigure in {image}\nReport in {page}")
    return 0
