"""Replay in real rest, beside the rank-order test, and a decoder that has the animal's position.

python benchmarks/replay.py FOLDER [SEED]
"""

import sys
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import recordings
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax
from scipy.stats import rankdata
from tables import heading, row

import convseq
from convseq.data import intervals

PLACES, STEP, SHUFFLES = 40, 0.02, 500  # the step is in seconds
LEVEL, NAME_SHUFFLES, ORDERS = 0.05, 5, 20_000
CONTROLS = 20  # whole scans with the names shuffled, for fits of one or two sequences
RIPPLE = 0.25  # seconds around each of the T-maze's ripple times


def rate_maps(trains, times, position, runs):
    """(units, places) rates in Hz while running."""
    bins = np.histogram_bin_edges(position, PLACES)
    visits = np.histogram(position, bins)[0] * np.median(np.diff(times))
    spikes = [
        np.histogram(np.interp(t[recordings.within(t, runs) >= 0], times, position), bins)[0]
        for t in trains
    ]
    return gaussian_filter1d(np.array(spikes, float), 1.2) / gaussian_filter1d(visits, 1.2) + 0.02


def slope(posteriors):
    """The correlation of time and place under each of (n, steps, places) posteriors."""
    joint = posteriors / posteriors.sum((1, 2), keepdims=True)
    moments = []
    for marginal in (joint.sum(2), joint.sum(1)):
        axis = np.arange(marginal.shape[1])
        centred = axis - (marginal @ axis)[:, None]
        moments.append(centred / np.sqrt((marginal * centred**2).sum(1, keepdims=True) + 1e-12))
    return np.einsum("nt,ntp,np->n", moments[0], joint, moments[1])


def decoded(trains, maps, burst, rng):
    """The direction of a burst's weighted correlation, and its larger p-value of two shuffles."""
    edges = burst[0] + STEP * np.arange(round(np.ptp(burst) / STEP) + 1)
    counts = np.array(
        [np.histogram(train[slice(*np.searchsorted(train, burst))], edges)[0] for train in trains]
    ).T
    active = counts.any(1)
    if active.sum() < 4 or counts.any(0).sum() < 5:
        return 0, 1.0

    def posteriors(fields):
        return (
            softmax(counts @ np.log(fields) - STEP * fields.sum(1, keepdims=True), 2)
            * active[:, None]
        )

    real = posteriors(maps[None])
    shifts = rng.integers(PLACES, size=(SHUFFLES, len(maps), 1))
    rolled = maps[np.arange(len(maps))[:, None], (np.arange(PLACES) - shifts) % PLACES]
    reordered = real[0][rng.permuted(np.tile(np.arange(len(counts)), (SHUFFLES, 1)), axis=1)]
    (score,) = slope(real)
    as_good = max(
        (np.abs(slope(null)) >= abs(score)).sum() for null in (posteriors(rolled), reordered)
    )
    return np.sign(score), (as_good + 1) / (SHUFFLES + 1)


def only(fit, sequences):
    """The fit with these sequences alone to be looked for."""
    table = fit.sequences
    return replace(fit, sequences=table.assign(significant=table["sequence"].isin(sequences)))


def best_for(fit, spans):
    return (
        fit.events.groupby("sequence")["peak_time"]
        .agg(lambda own: recordings.f1(own.to_numpy(), spans))
        .idxmax()
    )


@cache
def chance_of_ranks(n):
    """Sorted sizes of the covariance of n ranks with a random order."""
    orders = np.random.default_rng(n).permuted(np.tile(np.arange(n), (ORDERS, 1)), axis=1)
    return np.sort(np.abs(orders @ (np.arange(n) - (n - 1) / 2)))


def middles_in(trains, bursts):
    """(bursts, units) median spike times, or NaN."""
    middles = np.full((len(bursts), len(trains)), np.nan)
    for unit, train in enumerate(trains):
        for burst, (first, last) in enumerate(np.searchsorted(train, bursts)):
            if last > first:
                middles[burst, unit] = np.median(train[first:last])
    return middles


def rank_order(middles, orderings):
    """How many bursts pass Spearman's test for some ordering, with Bonferroni's correction."""
    p_values = np.full((len(middles), len(orderings)), np.nan)
    for k, members in enumerate(orderings):
        for burst, times in enumerate(middles[:, members]):
            if (n := np.isfinite(times).sum()) >= 5:
                size = abs((rankdata(times[np.isfinite(times)]) - (n + 1) / 2) @ np.arange(n))
                p_values[burst, k] = 1 - np.searchsorted(chance_of_ranks(n), size - 1e-9) / ORDERS
    return (np.fmin.reduce(p_values, axis=1) * np.isfinite(p_values).sum(1) <= LEVEL).sum()


def scan(fit, trains, epochs):
    return convseq.apply_sequences(fit, trains, epochs=epochs, speeds="replay", progress=False)


def compare(name, fit, trains, bursts, decoder="-"):
    """A row of bursts that pass, and of how many do so with the units' names shuffled."""
    result, rng = scan(fit, trains, bursts), np.random.default_rng(0)
    ours, middles = result.parameters["replay"]["periods"][0], middles_in(trains, bursts)
    members = fit.units.query("member").sort_values("latency").groupby("sequence")["unit_id"]
    orderings = [members.get_group(k) for k in fit.sequences.query("significant")["sequence"]]
    real = rank_order(middles, orderings)
    chance = np.mean(
        [rank_order(middles, [*map(rng.permutation, orderings)]) for _ in range(NAME_SHUFFLES)]
    )
    controls = [
        scan(fit, [trains[unit] for unit in rng.permutation(len(trains))], bursts).sequences
        for _ in range(CONTROLS * (len(orderings) <= 2))
    ]
    false = sum(own["replay_p_value"].min() <= LEVEL for own in controls)
    row(
        name,
        len(orderings),
        len(bursts),
        against(ours["n_passed"], ours["chance"]),
        against(real, chance),
        decoder,
        f"{result.sequences['replay_p_value'].min():.1g}",
        len(result.events),
        f"{false} of {len(controls)}" if controls else "-",
    )


def against(passed, chance):
    return f"{passed - round(chance)} ({passed} - {round(chance)})"


def fitted(trains, seed, **options):
    """The fit's ordered sequences of over a second."""
    fit = convseq.detect_sequences(trains, seed=seed, progress=False, **options)
    return only(fit, fit.sequences.query("order_p_value <= 0.05 and duration > 1")["sequence"])


def diba_replay(folder, seed):
    recording = recordings.surveyed(folder, "diba_replay", np.random.default_rng(0))
    trains = recording.trains
    fit = fitted(trains, seed, window=recording.window, epochs=recording.epochs)
    runs = intervals.union(fit.events[["start_time", "stop_time"]].to_numpy() + np.array([-1, 1]))
    bursts = recordings.bursts(trains, 2.5, 0.08, 0.6)
    compare(
        "diba_replay, between runs", fit, trains, bursts[~intervals.contains(runs, bursts.mean(1))]
    )


def t_maze(folder, seed):
    trains, known = recordings.animal(folder, "t_maze")
    fit = fitted(trains, seed, window=6, epochs=known["pre_task_post"][1:2])
    fit = only(fit, [best_for(fit, known[arm]) for arm in ("left", "right")])
    ripples = intervals.union(known["ripples"][:, None] + [-RIPPLE / 2, RIPPLE / 2])
    for name, period in zip(("before", "during", "after"), known["pre_task_post"], strict=True):
        compare(f"t_maze, {name} the task", fit, trains, intervals.intersect(ripples, period[None]))


def arena(folder, seed):
    recording = recordings.surveyed(folder, "arena", np.random.default_rng(0))
    trains, rests = recording.trains, np.load(folder / "survey" / "arena.npz")["rest"]
    fit = fitted(trains, seed, window=recording.window, epochs=recording.epochs)
    bursts = recordings.bursts(trains, 2.5, 0.08, 0.6)
    for name, rest in zip(("before", "after"), rests, strict=True):
        compare(
            f"arena, sleep {name}", fit, trains, bursts[intervals.contains(rest, bursts.mean(1))]
        )


def achilles(folder, seed):
    """The outward run alone, which is all that was tracked. A table of single events follows."""
    trains, known = recordings.animal(folder, "achilles")
    moving = intervals.union(np.r_[known["runs"], known["returns"]] + np.array([-1, 1]))
    still = intervals.subtract(known["runs"][[[0], [-1]], [[0], [1]]].T, moving)
    bursts = recordings.bursts([t[intervals.contains(still, t)] for t in trains], 2.5, 0.08, 0.6)
    maps = rate_maps(trains, known["position_t"], known["position"], known["runs"])
    rng = np.random.default_rng(0)
    direction, p_value = np.array([decoded(trains, maps, burst, rng) for burst in bursts]).T
    mixed = [[trains[unit] for unit in rng.permutation(len(trains))] for _ in range(NAME_SHUFFLES)]
    chance = np.array([[decoded(own, maps, burst, rng)[1] for burst in bursts] for own in mixed])
    fit = fitted(trains, seed, window=6)
    fit = only(fit, [best_for(fit, known["runs"])])
    decoder = against((p_value <= LEVEL).sum(), (chance <= LEVEL).sum(1).mean())
    compare("achilles, still", fit, trains, bursts, decoder)

    heading(
        "Method",
        "Excess",
        "Events",
        "With names shuffled",
        "Of the decoder's, found",
        "Decoder's p over 0.05",
        "Opposite direction",
    )
    clear = p_value <= 0.01
    row("Decoder, p <= 0.01", "-", clear.sum(), f"{(chance <= 0.01).sum(1).mean():.1f}", *"---")
    for name, epochs in (("given the bursts", bursts), ("all still time", still)):
        result = scan(fit, trains, epochs)
        start, stop, speed = result.events[["start_time", "stop_time", "speed"]].to_numpy().T
        meets = (start < bursts[:, [1]]) & (stop > bursts[:, [0]])
        agrees, whole = np.outer(direction, speed) > 0, result.parameters["replay"]["periods"][0]
        found, opposed = ((meets & own)[clear].any(1).sum() for own in (agrees, ~agrees))
        row(
            f"convseq, {name}",
            round(whole["n_passed"] - whole["chance"]),
            len(start),
            f"{np.mean([len(scan(fit, own, epochs).events) for own in mixed]):.1f}",
            f"{found} ({found / clear.sum():.0%})",
            (~meets[p_value <= LEVEL].any(0)).sum(),
            opposed,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    columns = ("Sequences", "Bursts", "convseq", "Rank order", "Decoder")
    heading("Session", *columns, "Least `replay_p_value`", "Events", "False claims")
    for part in (diba_replay, t_maze, arena, achilles):
        part(Path(sys.argv[1]), int([*sys.argv, 0][2]))
