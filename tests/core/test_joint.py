"""The joint model's parts, against dense matrices and planted answers."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

from convseq import bin_spikes
from convseq.analysis.binning import recording_of
from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import STEPS_PER_WINDOW, binned_spikes
from convseq.core.hmm import emissions as rates
from convseq.core.hmm.alignment import cells
from convseq.core.hmm.em import Model
from convseq.core.hmm.inference import Likelihood, evidence_in, read
from convseq.core.hmm.transitions import Transitions
from convseq.core.runtime.lanes import room
from convseq.core.search.moves.join import join
from convseq.core.search.proposals import motifs

SIZES = [5, 19, 4, 17]  # of the chains; three background states follow


def random_model(n_steps):
    rng = np.random.default_rng(0)
    transitions = Transitions(rng.uniform(0, 9, (8, 7)), np.array([0.8, 0.9, 0.95]))
    table, starts = room(30, 48), np.r_[0, rng.integers(1, 3, n_steps).cumsum()].astype(np.uint32)
    table[:] = rng.normal(0, 0.5, table.shape)
    rows = rng.integers(30, size=(starts[-1], 4), dtype=np.uint32)
    values = rng.integers(3, size=rows.shape).astype(np.float32)
    logs = np.add.reduceat((table[rows] * values[..., None]).sum(1), starts[:-1].astype(int))
    data = Likelihood(starts, rows, values, table, np.isin(range(n_steps), [0, 25]))
    return transitions.moves(SIZES, list(rng.uniform(0, 30, (4, 3)))), data, np.exp(logs)


def dense_reading(graph, opens, likely):
    """Each step's evidence and posterior, and the expected count of each transition."""
    chances = graph.chances.astype(float)
    dense = sum(np.diag(chances[move, move:], move) for move in range(3)) + chances[3]
    dense[np.ix_(graph.lasts, graph.firsts)] += graph.hub[:, : len(graph.firsts)]
    (past, future), scale = np.ones((2, *likely.shape)), np.empty(len(likely))
    for step, own in enumerate(likely):
        past[step] = (chances[4] if opens[step] else past[step - 1] @ dense) * own
        scale[step] = past[step].sum()
        past[step] /= scale[step]
    pairs = np.zeros_like(dense)
    for step in np.flatnonzero(~opens)[::-1]:
        ahead = likely[step] * future[step] / scale[step]
        future[step - 1] = dense @ ahead
        pairs += past[step - 1, :, None] * dense * ahead
    return np.log(scale), past * future, pairs


@pytest.mark.parametrize(("n_steps", "error"), [(400, 1e-5), (2500, 3e-3)], ids=["whole", "pieces"])
def test_a_pass_agrees_with_a_dense_hidden_markov_model(n_steps, error):
    moves, data, likely = random_model(n_steps)
    graph = moves.graph(range(4))
    evidence, posterior, pairs = dense_reading(graph, data.opens, likely)
    reading = read(data, graph, 4)
    steps, states, shares = reading.claims
    assert len(shares) == pytest.approx((posterior[:, :45] > 0.02).sum(), rel=error)
    for made, expected in [
        (reading.evidence, evidence),
        (reading.resting[:, :3], posterior[:, 45:]),
        (shares, posterior[steps, states]),
        (reading.taken[0], pairs.diagonal()),
        (reading.taken[2, 5:22], pairs.diagonal(2)[5:22]),
        (reading.links[:4], pairs[graph.lasts[:4]][:, graph.firsts]),
        (reading.links[-1], posterior[[0, 25]].sum(0)[graph.firsts]),
    ]:
        assert np.abs(made - expected).sum() < error * np.abs(expected).sum()


@pytest.mark.parametrize("chains", [[], [2], [0, 1, 2, 3]])
def test_a_graph_leads_out_of_each_block_with_what_does_not_stay_in_it(chains):
    graph = random_model(1)[0].graph(chains)
    assert graph.hub.sum(1) + graph.chances[0, graph.lasts] == pytest.approx(1)
    size = len(chains) + 3
    assert np.array_equal(graph.hub[:, :size], graph.inward[:, :size].T)
    assert not graph.hub.diagonal()[len(chains) :].any()


def test_cells_are_the_overlaps_of_steps_with_states():
    entry_times = np.random.default_rng(0).exponential(1.5, (6, 9)).cumsum(1) - 2
    entry_times[1, :3] = entry_times[2, -2:] = np.nan
    step, state, share, event = cells(entry_times, 10)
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


@pytest.mark.parametrize("chains", [[], [0], [0, 3], [1, 2, 3]])
def test_chains_that_are_left_out_of_a_graph_have_no_say(chains):
    moves, data, likely = random_model(60)
    graph, spans = moves.graph(chains, midway=True), np.array([[3, 20], [30, 60]])
    block = np.arange(7).repeat(np.diff(moves.offsets))
    likely[:, ~np.isin(block, [*chains, 4, 5, 6])] = 0
    expected = [dense_reading(graph, np.arange(b - a) == 0, likely[a:b])[0] for a, b in spans]
    np.testing.assert_allclose(evidence_in(data, graph, spans), np.concatenate(expected), atol=1e-3)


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
    rng, sizes = np.random.default_rng(0), [2, 40, 13]
    units = rates.Units(*rng.uniform(0.1, 1, (2, 21)).astype(np.float32))
    time = rng.uniform(1, 3, (2, 55, 1))
    heights = 1 + rng.uniform(0, 6, 21) * (
        np.abs(np.arange(55)[:, None] - rng.uniform(0, 55, 21)) < 3
    )
    totals = np.concatenate([rng.poisson(time * units.mean * heights), time], 2).astype(np.float32)
    ratios, edges = rates.of_chains(totals, sizes, units)[0], np.cumsum(sizes)[:-1]
    assert ratios.max() > 3
    for fold in range(2):
        for own, made in zip(*(np.split(a[fold], edges) for a in (totals, ratios)), strict=True):
            seen, usual = own[:, :-1].astype(float) * units.weight, units.mean * units.weight
            np.testing.assert_allclose(made, dense_ratios(seen, own[:, -1], usual), rtol=0.02)


def joint_of(chance):
    """An empty model of spikes drawn with these chances, by unit and step."""
    recording = recording_of(bin_spikes(np.random.default_rng(0).random(chance.shape) < chance, 1))
    binned = binned_spikes(recording[0], STEPS_PER_WINDOW, "cpu")
    return Model(counts_of(binned, binned.recording.epochs, 1), binned.weight)


def test_a_chain_whose_ends_overlap_still_counts_each_lap_of_a_loop():
    """In the quiet part of the loop, it is unsure for some steps which lap it is in."""
    lap, laps = 60, 40
    chance = 0.01 + 0.8 * (np.arange(lap * laps) % lap == np.arange(10, lap - 10)[:, None])
    model = joint_of(chance)
    model.add_strands([lap * np.arange(laps)[:, None] + np.arange(-3.0, lap + 4)])
    model.fit(2)
    assert len(model.strands[0].spans) == laps


def test_a_pattern_longer_than_the_window_is_cut_around_its_strongest_part():
    lap, laps = 100, 40
    fields = np.r_[np.arange(10, 54), np.repeat(np.arange(26, 38), 4)]
    model = joint_of(0.01 + 0.8 * (np.arange(lap * laps) % lap == fields[:, None]))
    starts = lap * np.arange(laps)[:, None]
    model.add_strands([starts + np.arange(10.0, 33), starts + np.arange(32.0, 55)])
    model.fit(2)
    assert not join(model, bounded=True)
    assert join(model, bounded=True, recut=True)
    model.fit(2)
    ends = sorted(np.median(strand.spans % lap, axis=0).tolist() for strand in model.strands)
    np.testing.assert_allclose(ends, [[10, 18], [18, 46], [46, 54]], atol=2)
