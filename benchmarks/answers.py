"""How often each test of a question errs, at alpha = 0.05, and how often it finds a real effect.

python benchmarks/answers.py [--draws N]
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from errors import track
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit
from tables import heading, row

import convseq
from convseq.simulate import Planted, maze, plant

TRIALS = 120


def with_events(starts, kinds):
    """A result with these events, each of 0.5 s. Only its tables are read."""
    fit = track()[0]
    sequences = fit.sequences.iloc[[0] * (max(kinds, default=0) + 1)].reset_index(drop=True)
    times = {"start_time": starts, "stop_time": starts + 0.5, "peak_time": starts + 0.25}
    return replace(
        fit,
        sequences=sequences.assign(sequence=sequences.index),
        events=pd.DataFrame({"sequence": np.array(kinds, int), **times}),
        epochs=np.array([[0.0, 1e4]]),
    )


def drift(rng, count):
    """Log odds that wander over 3 to 30 trials, on a trend."""
    slow = gaussian_filter1d(rng.normal(size=3 * count), np.exp(rng.uniform(1.1, 3.4)))
    return 1.5 * slow[count:-count] / slow.std() + rng.normal(0, 1.5) * np.linspace(-1, 1, count)


def conditions(design, draw):
    rng, trial = np.random.default_rng(draw), np.arange(TRIALS)
    labels = {
        "Random": rng.random(TRIALS) < 0.5,
        "One mostly late": rng.random(TRIALS) < np.linspace(0.1, 0.9, TRIALS),
        "2 blocks": trial // 60 % 2,
        "4 blocks": trial // 30 % 2,
        "12 blocks": trial // 10 % 2,
    }[design].astype(int)
    trials = pd.DataFrame({"start_time": 5.0 * trial, "stop_time": 5.0 * trial + 2, "kind": labels})
    longer = trials.assign(stop_time=trials["stop_time"] + 2 * labels)

    def passes(starts, table=trials):
        return (
            convseq.relate(with_events(starts, [0] * len(starts)), table)["q_value"] <= 0.05
        ).any()

    def at(odds):
        return 5.0 * trial[rng.random(TRIALS) < expit(odds)] + 0.5

    return {
        "False, with drift": passes(at(drift(rng, TRIALS))),
        "False, where one label's intervals last twice as long": passes(
            np.cumsum(0.5 + rng.exponential(4, 130)), longer
        ),
        "Found, where the share with an event is 73% against 27%": passes(at(2 * labels - 1)),
    }


def transitions(count, draw):
    rng = np.random.default_rng(draw)

    def passes(odds):
        kinds = (odds + rng.gumbel(size=(4, count))).argmax(0)
        return (with_events(2.0 * np.arange(count), kinds).transitions["q_value"] <= 0.05).any()

    trends = rng.normal(0, 2, (4, 1)) * np.linspace(-1, 1, count)
    return {
        "False, in a random order": passes(rng.normal(size=(4, 1))),
        "False, where the sequences' shares drift": passes(trends),
    }


def bursts(rng, orders, shares, n_cells, start, jitter=0.15):
    """150 bursts in trains of three. Each train replays one of the `orders`, or none."""
    chosen = rng.choice(len(orders) + 1, 50, p=[*shares, 1 - sum(shares)])
    onsets = start + np.add.outer(6.0 * np.arange(50), [0, 0.6, 1.2])
    rows = []
    for kind, own in zip(chosen, onsets, strict=True):
        for onset in own:
            cells = orders[kind] if kind < len(orders) else rng.permutation(rng.choice(orders))
            places = np.sort(rng.choice(len(cells), rng.integers(*n_cells), replace=False))
            times = onset + 0.2 * (places / len(cells) + rng.normal(0, jitter, len(places)))
            rows.append(np.c_[cells[places], times])
    return np.concatenate(rows), onsets.reshape(-1, 1) + np.array([-0.06, 0.26])


def scanned(fit, rests):
    units, times = np.concatenate([spikes for spikes, _ in rests.values()]).T
    trains = [np.sort(times[units == unit]) for unit in range(len(fit.unit_ids))]
    warnings.simplefilter("ignore")
    epochs = {name: spans for name, (_, spans) in rests.items()}
    return convseq.apply_sequences(fit, trains, epochs=epochs, speeds="replay", progress=False)


def periods(shares, sizes, draw):
    (fit, cells), rng = track(), np.random.default_rng(draw)
    rests = {
        name: bursts(rng, [cells], [share], size, start)
        for name, share, size, start in zip(("pre", "post"), shares, sizes, (1, 401), strict=True)
    }
    table = convseq.compare_periods(scanned(fit, rests), "post", "pre")
    return {"A difference between periods": table["p_value"][0] <= 0.05}


@cache
def t_maze():
    simulation = maze()
    fit = convseq.detect_sequences(simulation.spikes, window=simulation.window, progress=False)
    return fit, [own["unit_id"].to_numpy() for _, own in simulation.units.groupby("sequence")]


def routes(shares, draw):
    """`shares` are those of the two routes, and of their stem alone."""
    (fit, orders), rng = t_maze(), np.random.default_rng(draw)
    # A sweep along the stem keeps its pace, so the arm's spikes go to a unit that is not read.
    stem = np.where(np.isin(orders[0], orders[1]), orders[0], len(fit.unit_ids))
    scan = scanned(fit, {"rest": bursts(rng, [*orders, stem], shares, (22, 33), 1, 0.04)})
    n_shown = (scan.sequences["replay_p_value"] <= 0.05).sum()
    return {
        "A difference between routes": convseq.compare_routes(scan, 0, 1)["p_value"][0] <= 0.05,
        "Replay of either route": n_shown > 0,
        "Replay of both": n_shown > 1,
    }


def sessions(n_events, draw):
    orders = range(20), range(20), np.random.default_rng(draw).permutation(20)
    warnings.simplefilter("ignore")
    first, same, remapped = (
        convseq.detect_sequences(
            plant(
                [Planted(own, 0.3, n_events, 0.015)], n_units=30, duration=80, seed=3 * draw + n
            ).spikes,
            window=0.4,
            n_sequences=1,
            progress=False,
        )
        for n, own in enumerate(orders)
    )
    a, b = (own.units.query("unit_id < 20") for own in (first, same))
    # Each fit has its own zero and pace.
    gaps = a["latency"] - np.polyval(np.polyfit(b["latency"], a["latency"], 1), b["latency"])
    errors = np.hypot(a["latency_error"], b["latency_error"])
    matches = [convseq.compare_sequences(first, own)["q_value"] <= 0.05 for own in (remapped, same)]
    return {
        "False, for the same cells in another order": matches[0].any(),
        "Found, for the same order": matches[1].any(),
        "Two days' latencies differ by over 2 standard errors": (gaps.abs() > 2 * errors).mean(),
    }


TABLES = {
    "relate": {
        design: partial(conditions, design)
        for design in ("Random", "One mostly late", "2 blocks", "4 blocks", "12 blocks")
    },
    "transitions": {f"{count:,} events": partial(transitions, count) for count in (30, 200, 2000)},
    "compare_periods": {
        "No replay": partial(periods, (0, 0), [(8, 24)] * 2),
        "40% in both": partial(periods, (0.4, 0.4), [(8, 24)] * 2),
        "The same, with larger bursts in one": partial(periods, (0.4, 0.4), [(6, 16), (10, 28)]),
        "10% against 40%": partial(periods, (0.1, 0.4), [(8, 24)] * 2),
    },
    "compare_routes": {
        "30% for each": partial(routes, (0.3, 0.3, 0)),
        "10% against 50%": partial(routes, (0.1, 0.5, 0)),
        "50% for one alone": partial(routes, (0, 0.5, 0)),
        "50% for the stem alone": partial(routes, (0, 0, 0.5)),
    },
    "compare_sequences": {f"{count} events": partial(sessions, count) for count in (12, 60)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(TABLES)}; default: all")
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # there is a process per core
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in arguments.names or TABLES:
            heading(f"`{name}`", *TABLES[name])
            answers = [list(pool.map(own, range(arguments.draws))) for own in TABLES[name].values()]
            for claim in answers[0][0]:
                row(claim, *(f"{np.mean([a[claim] for a in own]):.0%}" for own in answers))
