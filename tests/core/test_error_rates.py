"""Each claim's error rate, on data in which its null is true."""

import itertools

import numpy as np
import pytest

import convseq
from convseq.analysis.binning import recording_of
from convseq.core.binned.counts import counts_of
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm.chain import Chain
from convseq.core.hmm.em import em, fit_background
from convseq.core.hmm.single_chain import find_events
from convseq.core.runtime.runner import Runner
from convseq.core.scan.events import scan
from convseq.core.search.objective import Move, after
from convseq.core.search.select import chains_of
from convseq.core.stats import cross_fitting, member, order, sequence
from convseq.core.stats.corrections import holm
from convseq.core.stats.event import threshold

DRAWS = 100
# A 5% test rejects more than 11 times in 100 once in 230 tries.
MOST = 11
DIAGONAL = Chain(
    np.arange(12), np.exp(-0.5 * (np.arange(16) - 2 - np.arange(12)[:, None]) ** 2) / 2.5, 4
)


def bursty(rng, n_units=12, seconds=60):
    """Independent units with unequal rates, whose spikes come in bursts."""
    onsets = [
        rng.uniform(0, seconds, rng.poisson(seconds * r)) for r in rng.lognormal(0, 0.8, n_units)
    ]
    bursts = [np.repeat(own, rng.geometric(0.6, len(own))) for own in onsets]
    return [own + rng.exponential(0.01, len(own)) for own in bursts]


def with_events(rng, trains, lags, spread):
    centres = 1.5 * np.arange(39) + rng.uniform(0.5, 1.2, 39)
    for unit, (lag, size) in enumerate(zip(lags, rng.lognormal(0.5, 0.6, len(lags)), strict=True)):
        own = np.repeat(centres, rng.poisson(size, 39)) + lag
        trains[unit] = np.r_[trains[unit], own + rng.gamma(4, spread / 2, len(own))]
    return trains


def binned(trains):
    return binned_spikes(
        recording_of(convseq.bin_spikes([np.sort(t) for t in trains], 0.004))[0], 100, "cpu"
    )


def test_independent_members_are_not_a_sequence():
    scenes = (binned(bursty(np.random.default_rng(draw))) for draw in range(DRAWS))
    logs = [sequence.log_e_value(s, DIAGONAL, s.recording.epochs) for s in scenes]
    assert np.isfinite(logs).all() and (np.array(logs) >= np.log(20)).sum() <= MOST


def test_the_silence_between_another_sequences_events_is_no_evidence():
    rng = np.random.default_rng(0)
    own = binned(with_events(rng, bursty(rng, 44), np.linspace(0, 0.2, 40), 0.01))
    excess = -4 * own.rate[:, None] * np.ones(40)  # all are silent, but for four of chance
    excess[40:] = np.eye(4).repeat(10, 1) / 10
    between = Chain(np.arange(44), excess, 4)
    assert sequence.log_e_value(own, between, own.recording.epochs) < np.log(20)


def test_a_blocks_evidence_is_one_on_average_over_all_rotations():
    rng = np.random.default_rng(0)
    per_spike, steps, rows = rng.normal(0, 2, (3, 4)), rng.integers(6, size=9), np.arange(9) % 3
    values = []
    for turns in itertools.product(range(6), repeat=3):
        turned = (steps + np.take(turns, rows)) % 6
        counts = np.bincount(6 * rows + turned, minlength=18).reshape(3, 1, 6)
        values.append(sequence.block_log_e_values(counts, per_spike))
    assert np.ptp(values) > 1 and np.exp(values).mean((0, 1)) == pytest.approx(np.ones(3), 1e-5)


def fitted(own, groups):
    """A chain that was fitted to the diagonal's best matches, and its cross-fits."""
    epochs = own.recording.epochs
    counts, events = counts_of(own, epochs), find_events(own, DIAGONAL, epochs, most=39)
    fit = em(fit_background(counts, own.weight), counts)
    fit = em(after(fit, [Move((), [events.in_steps(counts)])]), counts, 3)
    chains = chains_of(fit)
    return chains[0], cross_fitting.cross_fits(own, fit, epochs, chains, groups)[0]


def test_bursts_with_no_order_are_not_ordered_even_after_a_fit():
    p_values = []
    for rng in map(np.random.default_rng, range(DRAWS)):
        own = binned(with_events(rng, bursty(rng), np.zeros(12), 0.03))
        p_values.append(order.order_p_value(own, *fitted(own, 2)))
    assert (np.array(p_values) <= 0.05).sum() <= MOST


def test_holms_adjustment_matches_a_worked_example():
    assert holm(np.array([0.04, 0.01, 0.03, 0.005])) == pytest.approx([0.06, 0.03, 0.06, 0.02])


@pytest.mark.parametrize("level", [0.05, 0.01])
def test_independent_units_are_not_members(level):
    rng = np.random.default_rng(0)
    own = binned(with_events(rng, bursty(rng, 1012), np.linspace(0, 0.18, 12), 0.008))
    events = find_events(own, DIAGONAL, own.recording.epochs, most=39)
    assert (member._p_values(own, np.arange(12, 1012), DIAGONAL, events) <= level).mean() <= level
    q_values = member.member_q_values(own, *fitted(own, member.GROUPS))
    assert np.flatnonzero(q_values <= 0.05)[:12].tolist() == list(range(12))


def test_chance_passages_are_not_events():
    found = candidates = 0
    with Runner("cpu", False) as runner:
        for draw in range(DRAWS):
            ((events, null),) = scan(
                binned(bursty(np.random.default_rng(draw))), [DIAGONAL], 20, draw, runner
            )
            candidates += len(events)
            found += np.isfinite(threshold(events.score, null, 0.05))
    assert candidates >= DRAWS and found <= MOST
