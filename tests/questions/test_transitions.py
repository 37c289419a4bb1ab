"""What follows what."""

from itertools import pairwise, permutations

import numpy as np
import pytest
from helpers import with_events

from convseq import plots


def test_the_null_is_that_of_every_order_enumerated(result):
    kinds = [0, 1, 0, 1, 2, 2, 0, 1]
    table = with_events(result, 2.0 * np.arange(8), kinds).transitions
    orders = [list(pairwise(order)) for order in set(permutations(kinds))]
    assert len(table) == 5 and (table["gap"] == 1.5).all()
    for row in table.itertuples():
        counts = np.array([order.count((row.sequence, row.next)) for order in orders])
        assert row.n_events == list(pairwise(kinds)).count((row.sequence, row.next))
        assert (row.expected, row.p_value) == pytest.approx(
            (counts.mean(), (counts >= row.n_events).mean())
        )


def test_a_cycle_is_found_and_a_change_of_sequences_is_not(result):
    starts = 2.0 * np.arange(300)
    cycle = with_events(result, starts, np.arange(300) % 3)
    assert cycle.transitions.query("q_value < 1e-10")["next"].tolist() == [1, 2, 0]
    assert len(plots.transitions(cycle).patches) == 3
    kinds = np.random.default_rng(0).integers(2, size=300) + 2 * (starts > 300)
    assert with_events(result, starts, kinds).transitions["q_value"].min() > 0.05


def test_nothing_follows_across_epochs_or_from_a_sequence_within(result, nothing):
    epochs = [[0, 10], [20, 30]]
    table = with_events(result, [1, 2, 3, 21], [0, 2, 1, 0], epochs, [-1, -1, 0]).transitions
    assert table[["sequence", "next", "n_events"]].to_numpy().tolist() == [[0, 1, 1]]
    assert nothing[1].transitions.empty and list(nothing[1].transitions) == list(table)
    assert plots.transitions(nothing[1]).texts
