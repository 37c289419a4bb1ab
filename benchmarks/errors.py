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
from scipy.signal import fftconvolve
from tables import heading, row

import convseq
from convseq.simulate import Planted, maze, plant, run_and_replay, score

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


def imaged(window, draw, span=0.0):
    """Cells fire together, or in turn over `span` seconds. Each draw has another microscope."""
    rng = np.random.default_rng(draw)
    rate, planes = rng.choice([5.0, 10.0, 15.0, 30.0, 60.0]), rng.choice([1, 2, 4, 6])
    starts, n_frames = np.arange(2, 2 * SECONDS - 4, 4) + rng.random(), int(2 * SECONDS * rate)
    counts = np.zeros((UNITS, n_frames))
    for unit in range(UNITS):
        own = np.repeat(starts, rng.poisson(2 * (unit < MEMBERS), len(starts)))
        spikes = np.r_[own + span * unit / MEMBERS, rng.uniform(0, 2 * SECONDS, 15)]
        counts[unit] = np.histogram(
            spikes * rate, np.arange(n_frames + 1) + unit % planes / planes
        )[0]
    clock, gain = np.arange(0.5, 8 * rate) / rate, rng.lognormal(0, 0.5, (UNITS, 1))
    rise, decay = rng.choice([(0.01, 0.2), (0.05, 0.4), (0.1, 0.8), (0.2, 1.5)])
    rise, decay = (usual * rng.lognormal(0, 0.3, (UNITS, 1)) for usual in (rise, decay))
    kernels = gain * -np.expm1(-clock / rise) * np.exp(-clock / decay)
    traces = fftconvolve(counts, kernels, axes=1)[:, :n_frames] + rng.normal(0, 0.1, counts.shape)
    if draw % 3 == 1:  # inferred rates
        traces = gaussian_filter1d(gain * counts + rng.normal(0, 0.02, counts.shape), 0.15 * rate)
    warnings.simplefilter("ignore")
    reading = {} if draw % 3 == 2 else {"threshold": 3}  # transients that the user made binary
    spikes = convseq.load_spikes(traces if reading else traces > 0.4, bin_size=1 / rate, **reading)
    result = convseq.detect_sequences(
        spikes, window="auto" if window == "auto" else 2, progress=False
    )
    claim = "An order, in imaged cells that fire together, in 1 to 6 planes"
    return {claim: (result.sequences["order_p_value"] <= 0.05).any()}


def only_trials(window, draw):
    rng = np.random.default_rng(draw)
    trains = [np.concatenate(own) for own in zip(*(background(rng) for _ in range(4)), strict=True)]
    period = rng.uniform(1.5, 4)
    found = analysed([t[t % period < 0.5] for t in trains], window).sequences["significant"].any()
    return {"A sequence or an assembly, where only trials were recorded": found}


def both_ways(window, draw):
    """Cells tuned to the direction of a head that turns left and right alike."""
    rng, clock = np.random.default_rng(draw), np.arange(0, 2 * SECONDS, 0.005)
    velocity = gaussian_filter1d(rng.normal(size=len(clock)), 100)
    angle, fields = 0.008 * np.cumsum(velocity / velocity.std()), np.linspace(0, 2 * np.pi, UNITS)
    rates = 0.2 + 15 * np.exp(7 * (np.cos(angle - fields[:, None]) - 1))
    trains = [clock[rng.random(len(clock)) < 0.005 * own] for own in rates]
    result = analysed(
        [t + rng.uniform(0, 0.005, len(t)) for t in trains], "auto" if window == "auto" else 2
    )
    ordered = result.sequences.query("order_p_value <= 0.05")["sequence"]
    members = result.units[result.units["member"] & result.units["sequence"].isin(ordered)]
    turns = (
        members.sort_values("rank")
        .groupby("sequence")["unit_id"]
        .agg(lambda ids: np.sin(np.diff(fields[ids])).sum())
    )
    return {"One direction alone, of a head that turns both ways": np.sign(turns).nunique() == 1}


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


def no_replay(n_cells, moving, draw):
    """200 bursts, each of a dozen clusters of spikes from some neighbouring cells, in no order.

    Where the animal is `moving`, runs of 0.5 to 3 s follow, with a sweep in each theta cycle.
    """
    (fit, cells), rng = track(), np.random.default_rng(draw)
    trains = [[rng.uniform(0, 200, rng.poisson(200 * r))] for r in rng.lognormal(-0.5, 1, 50)]
    for second, first in enumerate(rng.integers(len(cells) - n_cells + 1, size=200)):
        for unit in rng.choice(cells[first : first + n_cells], 12):
            centre = second + rng.normal(0.5, 0.04)
            trains[unit].append(rng.normal(centre, 0.005, rng.geometric(0.6)))
    for start in range(200, 400, 5) if moving else ():
        clock = np.arange(0, rng.uniform(0.5, 3), 0.001)
        place = rng.uniform(0, 1 - clock[-1] / 3) + clock / 3 + 0.3 * (8 * clock % 1 - 0.5)
        for unit, field in zip(cells, np.linspace(0, 1, len(cells)), strict=True):
            chance = 0.03 * np.exp(-0.5 * ((place - field) / 0.06) ** 2)
            trains[unit].append(start + clock[rng.random(len(clock)) < chance])
    warnings.simplefilter("ignore")
    trains = [np.sort(np.concatenate(own)) for own in trains]
    result = convseq.apply_sequences(fit, trains, speeds="replay", progress=False)
    return {
        "A burst at p <= 0.05": (result.bursts["p_value"] <= 0.05).mean(),
        "A burst at p <= 0.01": (result.bursts["p_value"] <= 0.01).mean(),
        "Replay in the period": result.sequences["replay_p_value"][0] <= 0.05,
        "Any event in the period": len(result.events) > 0,
    }


def no_splitter(confounded, draw):
    """If `confounded`, one route is slower and is run mostly late, when half of the units fade."""
    rng = np.random.default_rng(draw)
    routes = rng.random(60) < (np.linspace(0.15, 0.85, 60) if confounded else 0.5)
    simulation = maze(routes.astype(int), durations=(2.5, 3.5 if confounded else 2.5), seed=draw)
    trains = [
        own[rng.random(len(own)) > own / 800] if confounded and unit % 2 else own
        for unit, own in enumerate(simulation.spikes.times)
    ]
    table = convseq.splitters(analysed(trains, simulation.window), trains).dropna()
    return {
        "A unit at p <= 0.05": (table["p_value"] <= 0.05).mean(),
        "Any unit at q <= 0.05": (table["q_value"] <= 0.05).any() if len(table) else np.nan,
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
        for case in (
            no_sequence,
            up_and_down,
            no_order,
            imaged,
            only_trials,
            both_ways,
            one_sequence,
        ):
            answers = [list(pool.map(partial(case, window), draws)) for window in (WINDOW, "auto")]
            rows(answers)
        heading(
            "False claim of replay",
            "Bursts of any cells",
            "Bursts of one place's cells",
            "With theta sequences",
        )
        kinds = ((30, False), (7, False), (30, True))
        rows([list(pool.map(partial(no_replay, *kind), draws)) for kind in kinds])
        heading("False splitter", "Routes alike", "One slower and later, with drift")
        rows([list(pool.map(partial(no_splitter, kind), draws)) for kind in (False, True)])
