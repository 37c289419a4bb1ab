"""Replay in real rest, beside a Bayesian decoder that is given the animal's position.

python benchmarks/replay.py FOLDER
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import recordings
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax
from tables import heading, row

import convseq
from convseq.data import intervals

PLACES, STEP, SHUFFLES = 40, 0.02, 500  # the step is in seconds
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


def achilles(folder):
    trains, known = recordings.animal(folder, "achilles")
    moving = intervals.union(np.r_[known["runs"], known["returns"]] + np.array([-1, 1]))
    still = intervals.subtract(known["runs"][[[0], [-1]], [[0], [1]]].T, moving)
    bursts = recordings.bursts([t[intervals.contains(still, t)] for t in trains], 2.5, 0.08, 0.6)
    maps, rng = (
        rate_maps(trains, known["position_t"], known["position"], known["runs"]),
        np.random.default_rng(0),
    )
    direction, p_value = np.array([decoded(trains, maps, burst, rng) for burst in bursts]).T
    mixed = [trains[unit] for unit in rng.permutation(len(trains))]
    by_chance = sum(decoded(mixed, maps, burst, rng)[1] <= 0.01 for burst in bursts)
    clear = p_value <= 0.01
    heading(
        f"Achilles, {len(bursts)} bursts",
        "Events",
        "With names shuffled",
        "Of the decoder's, found",
        "Decoder's p over 0.05",
        "Opposite direction",
    )
    row("Bayesian decoder, p <= 0.01", clear.sum(), by_chance, "-", "-", "-")
    fit = convseq.detect_sequences(trains, window=6, progress=False)
    fit = only(fit, [best_for(fit, known["runs"])])
    for name, epochs in (("convseq, all still time", still), ("convseq, given the bursts", bursts)):
        scan = convseq.apply_sequences(fit, trains, epochs=epochs, speeds="replay", progress=False)
        start, stop, speed = scan.events[["start_time", "stop_time", "speed"]].to_numpy().T
        meets, agrees = (
            (start < bursts[:, [1]]) & (stop > bursts[:, [0]]),
            np.outer(direction, speed) > 0,
        )
        found, opposed = ((meets & own)[clear].any(1).sum() for own in (agrees, ~agrees))
        alone = (~meets[p_value <= 0.05].any(0)).sum()
        row(
            name,
            len(start),
            f"{scan.parameters['shuffled_names']['mean_events']:.1f}",
            f"{found} ({found / clear.sum():.0%})",
            alone,
            opposed,
        )


def t_maze(folder):
    trains, known = recordings.animal(folder, "t_maze")
    fit = convseq.detect_sequences(
        trains, window=6, epochs=known["pre_task_post"][1:2], progress=False
    )
    arms = [best_for(fit, known[arm]) for arm in ("left", "right")]
    heading(
        "T-maze, in the authors' ripples", "Ripples", "Left arm", "Right arm", "With names shuffled"
    )
    for name, period in zip(
        ("Before the task", "During it", "After it"), known["pre_task_post"], strict=True
    ):
        ripples = intervals.intersect(
            intervals.union(known["ripples"][:, None] + [-RIPPLE / 2, RIPPLE / 2]), period[None]
        )
        scan = convseq.apply_sequences(
            only(fit, arms), trains, epochs=ripples, speeds="replay", progress=False
        )
        row(
            name,
            len(ripples),
            *scan.sequences["n_events"][arms],
            f"{scan.parameters['shuffled_names']['mean_events']:.1f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (achilles, t_maze):
        part(Path(sys.argv[1]))
