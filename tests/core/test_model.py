"""The model's estimates and the search's moves, against dense matrices and planted answers."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.stats import poisson

from convseq import bin_spikes
from convseq.analysis.binning import recording_of
from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import STEPS_PER_WINDOW, binned_spikes
from convseq.core.hmm.alignment import occupancy
from convseq.core.hmm.background import smoothed_statistics
from convseq.core.hmm.em import em, fit_background
from convseq.core.hmm.emissions import Baseline, emission_table, poisson_terms
from convseq.core.hmm.model import ChainStatistics, Model
from convseq.core.hmm.rates import chain_rates
from convseq.core.search import select
from convseq.core.search.moves.boundaries import with_new_boundaries
from convseq.core.search.moves.delete import deletions
from convseq.core.search.moves.join import joins
from convseq.core.search.moves.split_merge import merges, splits
from convseq.core.search.objective import Move, accept, after
from convseq.core.search.proposals import motifs

CPU = torch.device("cpu")
LAP, LAPS = 100, 40
STARTS = LAP * np.arange(LAPS)[:, None]


def test_the_emissions_are_poisson_log_likelihood_ratios():
    rng = np.random.default_rng(0)
    ratios, rate, x = rng.uniform(0.2, 5, (1, 4, 6)), rng.uniform(0.1, 2, 6), rng.poisson(2, 6)
    baseline = Baseline(rate, rng.uniform(0.2, 1, 6), 0.7)
    expected = (
        0.7 * (poisson.logpmf(x, ratios[0] * rate) - poisson.logpmf(x, rate)) @ baseline.weight
    )
    per_spike, per_step = poisson_terms(ratios[0], baseline)
    assert per_spike @ x + per_step.sum(1) == pytest.approx(expected)
    table = emission_table(ratios, baseline, CPU)[0].numpy()
    assert np.append(x, 1) @ table == pytest.approx(expected, abs=1e-4)


def test_states_that_share_a_row_pool_their_statistics():
    a, b, c = np.random.default_rng(0).random((3, 5, 4, 7), np.float32)
    rows = np.array([0, 1, 2, 3]), np.array([4, 5, 0, 1]), None
    chains = tuple(ChainStatistics(own, rows=r) for own, r in zip((a, b, c), rows, strict=True))
    first, second, third = Model(chains, None, None, None).pooled_counts()
    stem = a[:, :2] + b[:, 2:]
    np.testing.assert_allclose(first, np.hstack([stem, a[:, 2:]]))
    np.testing.assert_allclose(second, np.hstack([b[:, :2], stem]))
    assert third is c


def test_a_shared_state_that_a_chain_never_reaches_does_not_make_it_strong():
    common, rare = np.full((5, 4, 7), 8, np.float32), np.ones((5, 4, 7), np.float32)
    rare[:, -1] = 0
    rows = np.array([0, 1, 2, 3]), np.array([4, 5, 0, 1])
    chains = tuple(ChainStatistics(c, rows=r) for c, r in zip((common, rare), rows, strict=True))
    # The stem has about nine times the rare chain's steps.
    pooling = select._pooling(Model(chains, None, None, None), [0, 1])
    assert pooling == pytest.approx([9 / 8, 9], rel=0.2)


def test_occupancy_is_the_overlaps_of_steps_with_states():
    entry_times = np.random.default_rng(0).exponential(1.5, (6, 9)).cumsum(1) - 2
    entry_times[1, :3] = entry_times[2, -2:] = np.nan
    step, state, share, event = occupancy(entry_times, 10)
    made, steps = np.zeros((6, 8, 10)), np.arange(10)
    np.add.at(made, (event, state, step), share)
    overlap = np.minimum(entry_times[:, 1:, None], steps + 1) - np.maximum(
        entry_times[:, :-1, None], steps
    )
    assert made == pytest.approx(np.fmax(overlap, 0))


def test_a_motifs_matches_are_the_highest_peaks_of_its_likeness():
    likeness = np.random.default_rng(0).normal(size=(400, 5, 7)).astype(np.float32)
    places, heights = motifs._peaks(likeness)
    for query, tops in enumerate(likeness.max(1).T):
        peaks = tops[tops == maximum_filter1d(tops, 5, mode="nearest")]
        assert np.array_equal(heights[query], np.sort(peaks)[::-1][:45])
        assert np.array_equal(heights[query], likeness[..., query].ravel()[places[query]])


def dense_ratios(seen, time, usual):
    """One fold's ratios along a chain, with every account written as a matrix."""
    lags, expected = np.subtract.outer(*2 * [np.arange(len(time))]), np.outer(time, usual)
    lifts, gains = [0 * seen], [0 * usual]
    for width in 0.7, 1.6, 3.6:
        kernel = np.exp(-0.5 * (lags / width) ** 2)
        near, due = kernel @ seen + 0.5, kernel @ expected + 0.5
        lifts.append(near / due - 1)
        gains.append((seen * np.log(np.maximum(near - 1, 0.5) / due) - lifts[-1] * expected).sum(0))
        if width > 1:
            fields = np.concatenate([height * kernel[:: round(width)] for height in (1.5, 5, 20)])
            odds = np.exp(np.log1p(fields) @ seen - fields @ expected)
            lifts.append(fields.T @ odds / odds.sum(0))
            gains.append(np.log(odds.mean(0)))
    odds, prior = np.exp(gains), 1
    for _ in range(5):
        chances = odds * prior / (odds * prior).sum(0)
        prior = chances.mean(1, keepdims=True) + 1e-3
    return 1 + (np.array(lifts) * chances[:, None]).sum(0)


def test_rates_along_chains_agree_with_dense_matrices():
    rng, sizes = np.random.default_rng(0), [2, 29, 24]
    units = Baseline(*rng.uniform(0.1, 1, (2, 21)).astype(np.float32))
    time = rng.uniform(1, 3, (2, 55, 1))
    heights = 1 + rng.uniform(0, 6, 21) * (
        np.abs(np.arange(55)[:, None] - rng.uniform(0, 55, 21)) < 3
    )
    totals = np.concatenate([rng.poisson(time * units.rate * heights), time], 2).astype(np.float32)
    edges = np.cumsum(sizes)[:-1]
    ratios = np.hstack([one.ratios for one in chain_rates(np.split(totals, edges, 1), units, CPU)])
    assert ratios.max() > 3
    for fold in range(2):
        for own, made in zip(*(np.split(a[fold], edges) for a in (totals, ratios)), strict=True):
            seen, usual = own[:, :-1].astype(float) * units.weight, units.rate * units.weight
            np.testing.assert_allclose(made, dense_ratios(seen, own[:, -1], usual), rtol=0.02)


def fitted(chance, *entry_times):
    """Chains that start from these entry times, on spikes with these chances by unit and step."""
    recording = recording_of(bin_spikes(np.random.default_rng(0).random(chance.shape) < chance, 1))
    binned = binned_spikes(recording[0], STEPS_PER_WINDOW, "cpu")
    counts = counts_of(binned, binned.recording.epochs)
    fit = em(fit_background(counts, binned.weight), counts)
    return em(after(fit, [Move((), list(entry_times))]), counts, 2)


def laps(fields, height=0.8):
    """Each unit is likely to fire at its step of every lap."""
    return 0.01 + height * (np.arange(LAP * LAPS) % LAP == np.asarray(fields)[:, None])


def nats(fit):
    return fit.posterior.log_likelihood.sum()


def extents(fit):
    return sorted(np.median(spans % LAP, axis=0).tolist() for spans in fit.path.spans)


def laps_found(fit):
    """For each chain, the laps in which it has an event at the planted time."""
    middles = [spans.sum(1) // 2 for spans in fit.path.spans]
    return sorted((steps[abs(steps % LAP - 20) <= 3] // LAP).tolist() for steps in middles)


def test_the_backgrounds_statistics_are_its_smoothed_posterior_times_the_counts():
    fit = fitted(laps(range(10, 30)))
    counts, smoothed = (
        fit.counts,
        gaussian_filter1d(fit.posterior.background, 3, 0, mode="nearest", radius=9),
    )
    smoothed *= smoothed > 0.02
    expected = [
        smoothed[counts.fold == f].T @ counts.dense.numpy()[counts.fold == f] for f in range(5)
    ]
    found = smoothed_statistics(counts, fit.posterior.background, 3)
    assert found == pytest.approx(np.array(expected), rel=1e-3, abs=0.03)


def test_em_raises_the_likelihood_and_leaves_its_input_as_it_was():
    jitter = np.random.default_rng(0).integers(-4, 5, (LAPS, 1))
    fit = fitted(laps(range(10, 30)), STARTS + jitter + np.arange(8.0, 33))
    before = fit.model.chains[0].counts.copy()
    assert nats(em(fit.model, fit.counts, 3)) > nats(fit) + 50
    assert np.array_equal(fit.model.chains[0].counts, before)


def test_a_chain_whose_ends_overlap_still_counts_each_lap_of_a_loop():
    """In the quiet part of the loop, it is unsure for some steps which lap it is in."""
    chance = 0.01 + 0.8 * (np.arange(60 * LAPS) % 60 == np.arange(10, 50)[:, None])
    fit = fitted(chance, 60 * np.arange(LAPS)[:, None] + np.arange(-3.0, 64))
    assert len(fit.path.spans[0]) == LAPS


def test_new_boundaries_take_in_the_whole_sequence_and_raise_the_likelihood():
    fit = fitted(laps(range(10, 30)), STARTS + np.arange(15.0, 40))
    better = em(with_new_boundaries(fit, bounded=True), fit.counts, 2)
    np.testing.assert_allclose(extents(better), [[10, 30]], atol=1)
    assert nats(better) > nats(fit) + 100


def test_a_chain_of_noise_is_deleted_and_a_real_one_is_not():
    fit = fitted(laps(range(10, 30)), STARTS + np.arange(60.0, 81), STARTS + np.arange(10.0, 31))
    assert extents(accept(fit, deletions(fit))) == [[10, 30]]


def test_two_routes_are_split_and_not_merged_and_the_likelihood_rises():
    chance, left = (
        laps([*range(10, 30), *range(20, 30)]),
        np.random.default_rng(1).random(LAPS) < 0.5,
    )
    chance[10:20, left.repeat(LAP)] = chance[20:, ~left.repeat(LAP)] = 0.01
    fit = fitted(chance, STARTS + np.arange(10.0, 31))
    split = accept(fit, splits(fit), 3)
    assert laps_found(split) == sorted(np.flatnonzero(side).tolist() for side in (left, ~left))
    assert nats(split) > nats(fit) + 50 and accept(split, merges(split)) is split


def test_two_copies_of_one_route_are_merged_and_not_split_and_the_likelihood_rises():
    times = STARTS + np.arange(10.0, 31)
    fit = fitted(laps(np.arange(10, 30).repeat(2), 0.4), times[::2], times[1::2])
    merged = accept(fit, merges(fit), 2)
    assert laps_found(merged) == [list(range(LAPS))]
    assert nats(merged) > nats(fit) and accept(merged, splits(merged)) is merged


def test_two_halves_are_joined():
    fit = fitted(laps(range(10, 34)), STARTS + np.arange(10.0, 23), STARTS + np.arange(22.0, 35))
    joined = accept(fit, joins(fit, bounded=True), 2)
    np.testing.assert_allclose(extents(joined), [[10, 34]], atol=1)


def test_a_pattern_longer_than_the_window_is_cut_around_its_strongest_part():
    chance = laps(np.r_[np.arange(10, 54), np.repeat(np.arange(26, 38), 4)])
    fit = fitted(chance, STARTS + np.arange(10.0, 33), STARTS + np.arange(32.0, 55))
    assert not joins(fit, bounded=True)
    recut = accept(fit, joins(fit, bounded=True, recut=True), 2)
    np.testing.assert_allclose(extents(recut), [[10, 18], [18, 46], [46, 54]], atol=2)
