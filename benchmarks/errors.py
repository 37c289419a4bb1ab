"""How often a whole analysis makes each claim where it is false, at alpha = 0.05.

python benchmarks/errors.py [--draws N]
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
from scipy.ndimage import gaussian_filter1d
from tables import heading, row

import convseq
from convseq.simulate import Planted, plant, run_and_replay, score

UNITS, MEMBERS, SECONDS, WINDOW = 40, 20, 120, 0.3


def background(rng):
    """Independent units with unequal rates, which fire in bursts and drift together."""
    clock = np.linspace(0, SECONDS, 1000)
    slow = gaussian_filter1d(rng.normal(size=len(clock)), 20)
    gain = np.exp(0.5 * slow / slow.std()).cumsum()
    sizes = rng.poisson(SECONDS * rng.lognormal(-0.5, 0.8, UNITS))
    onsets = [np.interp(rng.random(size) * gain[-1], gain, clock) for size in sizes]
    bursts = [np.repeat(own, rng.geometric(0.6, len(own))) for own in onsets]
    return [own + rng.exponential(0.01, len(own)) for own in bursts]


def analysed(trains, window):
    warnings.simplefilter("ignore")
    return convseq.detect_sequences([np.sort(t) for t in trains], window=window, progress=False)


def no_sequence(window, draw):
    result = analysed(background(np.random.default_rng(draw)), window)
    return {"A sequence, among independent units": result.sequences["significant"].any()}


def up_and_down(window, draw):
    """The units depend on each other, since all of them fall nearly silent half of the time."""
    rng = np.random.default_rng(draw)
    switches = (0.05 + rng.exponential(0.3, 5 * SECONDS)).cumsum()
    trains = [np.r_[a, b] for a, b in zip(background(rng), background(rng), strict=True)]
    trains = [
        t[(np.searchsorted(switches, t) % 2 == 1) | (rng.random(len(t)) < 0.1)] for t in trains
    ]
    found = analysed(trains, window).sequences["significant"].any()
    return {"A sequence or an assembly, in up and down states": found}


def no_order(window, draw):
    """The members share a skewed burst, and differ in how many spikes they give to it."""
    rng = np.random.default_rng(draw)
    trains, starts = background(rng), np.arange(1, SECONDS - 2, 2) + rng.random(SECONDS // 2 - 1)
    for unit, size in enumerate(rng.lognormal(0.3, 0.7, MEMBERS)):
        own = np.repeat(starts, rng.poisson(size, len(starts)))
        trains[unit] = np.r_[trains[unit], own + rng.gamma(4, 0.015, len(own))]
    table = analysed(trains, window).sequences
    return {"An order, in bursts that have none": (table["order_p_value"] <= 0.05).any()}


def one_sequence(window, draw):
    """A second sequence would be a part of the first, with a p-value that it inherited."""
    planted = Planted(range(MEMBERS), 0.2, 50, 0.01, stretches=(0.8, 1, 1.25))
    simulation = plant([planted], n_units=UNITS, duration=SECONDS, rate=0, seed=draw)
    noise = background(np.random.default_rng(draw))
    result = analysed(map(np.append, noise, simulation.spikes.times), window)
    members = result.units.query("member")["unit_id"]
    return {
        "A second sequence, where there is one": result.sequences["significant"].sum() > 1,
        "False members, as a share of those reported": (members >= MEMBERS).mean(),
        "False events, as a share of those reported": score(result, simulation)[
            "false_positive_rate"
        ].mean(),
    }


@cache
def track():
    """A fit to runs, and the place cells in their order."""
    simulation = run_and_replay()
    fit = convseq.detect_sequences(simulation.spikes, window=4.5, epochs="run", progress=False)
    return fit, simulation.units.sort_values("latency")["unit_id"].to_numpy()


def no_replay(n_cells, draw):
    """200 bursts, each of a dozen clusters of spikes from some neighbouring cells, in no order."""
    (fit, cells), rng = track(), np.random.default_rng(draw)
    trains = [[rng.uniform(0, 200, rng.poisson(200 * r))] for r in rng.lognormal(-0.5, 1, 50)]
    for second, first in enumerate(rng.integers(len(cells) - n_cells + 1, size=200)):
        for unit in rng.choice(cells[first : first + n_cells], 12):
            centre = second + rng.normal(0.5, 0.04)
            trains[unit].append(rng.normal(centre, 0.005, rng.geometric(0.6)))
    warnings.simplefilter("ignore")
    trains = [np.sort(np.concatenate(own)) for own in trains]
    result = convseq.apply_sequences(fit, trains, speeds="replay", progress=False)
    return {
        "A burst at p <= 0.05": (result.bursts["p_value"] <= 0.05).mean(),
        "A burst at p <= 0.01": (result.bursts["p_value"] <= 0.01).mean(),
        "Replay in the period": result.sequences["replay_p_value"][0] <= 0.05,
        "Any event in the period": len(result.events) > 0,
    }


def rows(answers):
    for claim in answers[0][0]:
        row(claim, *(f"{np.nanmean([a[claim] for a in own]):.1%}" for own in answers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    draws = range(parser.parse_args().draws)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # there is a process per core
    heading("False claim", "Given a window", "No window")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for case in (no_sequence, up_and_down, no_order, one_sequence):
            answers = [list(pool.map(partial(case, window), draws)) for window in (WINDOW, "auto")]
            rows(answers)
        heading("False claim of replay", "Bursts of any cells", "Bursts of one place's cells")
        rows([list(pool.map(partial(no_replay, n_cells), draws)) for n_cells in (30, 7)])
