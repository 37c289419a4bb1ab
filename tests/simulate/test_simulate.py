"""The simulations hold what they say, and the scores count right."""

import numpy as np
import pytest

from convseq import ConvSeqError, simulate


def test_planted_spikes_are_where_the_truth_says():
    made = simulate.plant(
        [simulate.Planted([4, 1, 2], 0.2, 10, 0, 0, (0.5, 2))], n_units=5, duration=20, rate=0
    )
    for unit, latency in zip(made.units["unit_id"], made.units["latency"], strict=True):
        np.testing.assert_allclose(
            made.spikes.times[unit],
            made.events["peak_time"] + (latency - 0.1) / made.events["speed"],
        )
    assert made.spikes.n_spikes == 30


@pytest.mark.parametrize(
    ("name", "n_sequences", "n_events"),
    list(
        zip(simulate.EXPERIMENTS, [1, 2, 2, 3, 1, 2, 2], [45, 44, 44, 60, 24, 20, 44], strict=True)
    ),
)
def test_the_papers_experiments(name, n_sequences, n_events):
    made = simulate.experiment(name)
    assert (made.units["sequence"].nunique(), len(made.events)) == (n_sequences, n_events)
    assert made.events.equals(simulate.experiment(name).events)


def test_the_grids_cover_every_condition():
    for grid, size in [(simulate.one_sequence_grid, 9), (simulate.accuracy_grid, 81)]:
        assert len({tuple(condition.values()) for condition, _ in grid()}) == size


def test_a_second_peak_on_one_event_is_false():
    assert simulate.score_peaks(
        np.array([1.0, 1.1, 5.0, 20.0]), np.array([1.0, 5.2, 9.0, 13.0]), 0.5
    ) == {
        "true_positive_rate": 0.5,
        "false_positive_rate": 0.5,
        "false_negative_rate": 0.5,
        "f1": 0.5,
    }


def test_auc_counts_the_pairs_in_the_right_order():
    response = np.array([5, 0, 1, 0, 2, 0, 3, 0.0])  # events peak at 5 and 2, background at 1 and 3
    assert simulate.roc_auc(np.arange(8.0), response, np.array([1.0, 5.0]), 1) == 0.75


def test_too_many_events_are_refused():
    with pytest.raises(ConvSeqError, match="do not fit"):
        simulate.plant([simulate.Planted(range(5), 1, 100, 0.01)], duration=10)
