"""The joint model's parts, against dense matrices and planted answers."""

import numpy as np
import torch

from convseq import bin_spikes
from convseq.analysis.binning import recording_of
from convseq.core.model import rates, recursions
from convseq.core.model.counts import counts_of
from convseq.core.model.joint import Joint
from convseq.core.model.scene import STEPS_PER_WINDOW, scene_of
from convseq.core.search.moves.join import join


def test_the_recursions_agree_with_a_dense_hidden_markov_model():
    rng, offsets, size = np.random.default_rng(0), np.array([0, 5, 9, 10, 11]), 11
    moves = rng.uniform(0.1, 0.3, (3, size)).astype(np.float32)
    for move in (1, 2):
        moves[
            move, np.isin(np.arange(size) - move + 1, offsets) | np.isin(range(size), offsets)
        ] = 0
    hub, start = (rng.uniform(0.01, 0.1, shape).astype(np.float32) for shape in ((4, 4), size))
    likely, opens = rng.random((40, size), np.float32), np.isin(range(40), [0, 25])
    dense = sum(np.diag(moves[move, move:].astype(float), move) for move in range(3))
    dense[np.ix_(offsets[1:] - 1, offsets[:-1])] += hub

    past, future = np.empty((2, 40, size))
    for step in range(40):
        past[step] = (start if opens[step] else past[step - 1] @ dense) * likely[step]
    for step in range(39, -1, -1):
        future[step] = 1 if step in (24, 39) else dense @ (likely[step + 1] * future[step + 1])

    belief = np.empty_like(likely)
    scale = recursions.forward(likely, opens, offsets, moves, hub, start, belief)
    taken, links = recursions.backward(likely, opens, offsets, moves, hub, scale, belief)
    np.testing.assert_allclose(np.log(scale).sum(), np.log(past[[24, 39]].sum(1)).sum(), 1e-4)
    joint = past * future
    np.testing.assert_allclose(belief, joint / joint.sum(1, keepdims=True), atol=1e-4)
    np.testing.assert_allclose(taken.sum() + links[:-1].sum(), 38, 1e-3)


def test_stacking_chains_of_other_lengths_leaves_their_rates_alone():
    rng = np.random.default_rng(0)
    units = rates.Units(*torch.tensor(rng.uniform(0.1, 1, (2, 30)), dtype=torch.float32))
    totals = [
        torch.tensor(rng.poisson(rng.gamma(2, 3, (5, size, 31)))) + 1.0 for size in (5, 25, 13)
    ]
    for own, stacked in zip(totals, rates.of_chains(totals, units), strict=True):
        alone = rates.chain_ratios(own, units, [own.shape[1]] * 5)[0]
        assert alone.std() > 0.1 and torch.allclose(stacked, alone, rtol=1e-3)


def joint_of(chance):
    """An empty model of spikes drawn with these chances, by unit and step."""
    recording = recording_of(bin_spikes(np.random.default_rng(0).random(chance.shape) < chance, 1))
    scene = scene_of(recording[0], STEPS_PER_WINDOW, "cpu")
    return Joint(counts_of(scene, scene.recording.epochs, 1), scene.weight)


def test_a_chain_whose_ends_overlap_still_counts_each_lap_of_a_loop():
    """In the quiet part of the loop, it is unsure for some steps which lap it is in."""
    lap, laps = 60, 40
    chance = 0.01 + 0.8 * (np.arange(lap * laps) % lap == np.arange(10, lap - 10)[:, None])
    joint = joint_of(chance)
    joint.add_strands([lap * np.arange(laps)[:, None] + np.arange(-3.0, lap + 4)])
    joint.fit(2)
    assert len(joint.strands[0].spans) == laps


def test_a_pattern_longer_than_the_window_is_cut_around_its_strongest_part():
    lap, laps = 100, 40
    fields = np.r_[np.arange(10, 54), np.repeat(np.arange(26, 38), 4)]
    joint = joint_of(0.01 + 0.8 * (np.arange(lap * laps) % lap == fields[:, None]))
    starts = lap * np.arange(laps)[:, None]
    joint.add_strands([starts + np.arange(10.0, 33), starts + np.arange(32.0, 55)])
    joint.fit(2)
    assert not join(joint, bounded=True)
    assert join(joint, bounded=True, recut=True)
    joint.fit(2)
    ends = sorted(np.median(strand.spans % lap, axis=0).tolist() for strand in joint.strands)
    np.testing.assert_allclose(ends, [[10, 18], [18, 46], [46, 54]], atol=2)
