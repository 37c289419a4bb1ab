"""A burst's score and its test, against plain sums and exact counts."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import false_discovery_control

from convseq.core.replay.score import FINE, PLACES, Bursts, Scorer
from convseq.core.replay.sweeps import Stopping, sweeps
from convseq.core.stats import replay

CPU = torch.device("cpu")
PACES = np.array([-0.9, -0.3, 0.3, 0.9])


def fields(n_units):
    along = np.linspace(0, 1, PLACES * FINE)
    rates = 0.2 + np.exp(-0.5 * ((along - np.linspace(0, 1, n_units)[:, None]) / 0.08) ** 2)
    return rates / rates.mean(1, keepdims=True)


def scored(trains, odds, enough=0, length=100.0):
    """One burst, in which unit n has the spikes trains[n]."""
    count, starts = len(trains), np.cumsum([0, *map(len, trains)])
    parts = [length], [0, count], range(count), starts, np.concatenate(trains)
    return sweeps(
        Bursts(*map(np.array, parts)), odds, PACES, CPU, Stopping(enough) if enough else None
    )


def test_the_odds_are_the_mean_over_all_lines():
    rng, odds = np.random.default_rng(0), fields(8)
    trains = [rng.uniform(0, 100, rng.integers(1, 5)) for _ in odds]
    means = []
    for pace in PACES:
        starts = np.arange(PLACES + int(abs(pace) * 100) + 1) + 1 - 1e-9 - max(pace, 0) * 100
        lines = np.ones(len(starts))
        for own, train in zip(odds, trains, strict=True):
            parts = np.floor((starts[:, None] + pace * train) * FINE).astype(int)
            on_track = (parts >= 0) & (parts < len(own))
            lines *= np.where(on_track, own[parts % len(own)], 1).prod(1) ** len(train) ** -0.5
        means.append(lines.mean())
    found = scored(trains, odds)
    assert found.by_pace[0] == pytest.approx(np.log(means), abs=1e-4)


def test_the_p_value_is_the_share_of_orders_that_score_as_well():
    odds, times = fields(5), [5.0, 30.0, 50.0, 95.0, 70.0]
    scores = [
        scored(np.array(own)[:, None], odds).score[0] for own in itertools.permutations(times)
    ]
    share = np.mean(np.array(scores) >= scores[0] - 1e-3)
    assert 0.02 < share < 0.5
    assert scored(np.array(times)[:, None], odds, 500).p_value[0] == pytest.approx(share, rel=0.2)


def test_a_stay_at_one_place_scores_less_than_its_odds_and_a_sweep_hardly():
    odds = fields(20)
    sweep = scored(np.linspace(0, 100, 20)[:, None], odds)
    stay = scored(np.linspace(45, 55, 20)[:, None], np.repeat(odds[10:11], 20, axis=0))
    sweep_nats, stay_nats = (np.log(np.exp(one.by_pace).mean()) for one in (sweep, stay))
    assert sweep.score[0] > 0.8 * sweep_nats and stay.score[0] < 0.55 * stay_nats


def test_the_loops_and_torch_give_the_same_scores_of_shuffles():
    rng, sizes = np.random.default_rng(0), np.array([5, 12, 30])
    starts, lengths = np.r_[0, rng.integers(1, 5, 47).cumsum()], np.array([9.0, 100, 170])
    times = rng.random(starts[-1]) * lengths.repeat(sizes).repeat(np.diff(starts))
    units = np.concatenate([rng.permutation(30)[:size] for size in sizes])
    scorer = Scorer(
        Bursts(lengths, np.r_[0, sizes.cumsum()], units, starts, times), fields(30), PACES
    )
    swaps, chosen = rng.integers(np.arange(30) + 1, size=(40, 30)), np.arange(3)
    loops = scorer.on_cpu(chosen, swaps, np.full(3, np.inf), np.ones(3, int))
    for ours, theirs in zip(loops, scorer.on_device(chosen, swaps, CPU), strict=True):
        assert np.ptp(ours) > 0.5 and ours == pytest.approx(theirs, abs=1e-3)


def test_q_values_are_no_lower_than_benjamini_and_hochbergs():
    p_values = np.r_[np.geomspace(1e-6, 1e-3, 20), np.linspace(0.01, 1, 80)]
    rows = pd.DataFrame({"burst": range(100), "p_value": p_values})
    q_values = replay.with_q_values(rows.assign(sequence=0, n_active=9))["q_value"]
    assert (q_values >= false_discovery_control(p_values) - 1e-12).all()
    assert q_values[:5].tolist() == pytest.approx(false_discovery_control(p_values)[:5])


def test_a_count_like_its_shuffles_is_seldom_an_excess_however_they_vary():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(20, 0.4, (2000, 21))
    found = [replay.excess(1000, own[0], own[1:]) for own in counts]
    assert 0.02 < np.mean([own.p_value <= 0.05 for own in found]) < 0.07
    assert 0.93 < np.mean([abs(own.n_passed - own.chance) <= own.margin for own in found]) < 0.98
