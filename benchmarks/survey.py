"""Event F1 and steadiness on the real recordings that have a truth, given a window and given none.

python benchmarks/survey.py FOLDER [--seed N] [--only NAME ...]
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import recordings
from scipy.optimize import linear_sum_assignment
from tables import heading, row


def agreement(first, second):
    """The F1 of two lists of spans. Two spans match if they share half of the shorter."""
    shared = np.minimum(first[:, 1:], second[:, 1]) - np.maximum(first[:, :1], second[:, 0])
    match = shared >= np.minimum(np.diff(first), np.diff(second).T) / 2
    return 2 * match[linear_sum_assignment(match, maximize=True)].sum() / sum(match.shape)


def matched(first, second):
    """The summed F1 of the best one-to-one pairing of two sets of sequences."""
    scores = np.reshape([agreement(a, b) for a in first for b in second], (len(first), len(second)))
    return scores[linear_sum_assignment(scores, maximize=True)].sum()


def sequences_without_a_tenth(real, window, rng):
    kept = np.sort(rng.permutation(len(real.trains))[len(real.trains) // 10 :])
    result = replace(real, trains=[real.trains[unit] for unit in kept]).detect(window=window)
    spans = result.events.groupby("sequence")[["start_time", "stop_time"]]
    ordered = result.sequences.query("significant and order_p_value <= 0.05 and n_events > 0")
    return [spans.get_group(k).to_numpy() for k in ordered["sequence"]]


def figures(seed, real):
    """Found, steady and the number of sequences; given the window, and then with none."""
    warnings.simplefilter("ignore")
    answer = []
    for window in (real.window, "auto"):
        rng = np.random.default_rng(seed)
        runs = [sequences_without_a_tenth(real, window, rng) for _ in range(2)]
        count = sum(map(len, runs))
        found = np.mean([matched(real.truths, run) for run in runs]) / len(real.truths)
        answer += [found, 2 * matched(*runs) / count if count else np.nan, count / 2]
    return answer


def written(values):
    forms = ["{:.2f}", "{:.2f}", "{:.1f}"] * 2
    return ["-" if np.isnan(v) else form.format(v) for form, v in zip(forms, values, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    every = recordings.everything(arguments.folder) | recordings.routes(arguments.folder)
    chosen = {n: r for n, r in every.items() if r.truths and n in (arguments.only or [n])}
    columns = ("Found", "Steady", "Sequences")
    heading("Recording", "True", "Window (s)", *columns, *(f"{c}, no window" for c in columns))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # there is a process per core
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table, answers = [], pool.map(partial(figures, arguments.seed), chosen.values())
        for (name, real), answer in zip(chosen.items(), answers, strict=True):
            row(name, len(real.truths), f"{real.window:g}", *written(answer))
            table.append(answer)
    row("Mean", "", "", *written(np.nanmean(table, 0)))
