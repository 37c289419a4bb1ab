"""The best passages along one chain, against a search that carries every path along."""

import numpy as np
import pytest

from convseq.core.hmm.paths import _MOVE_COSTS, LEAST_SCORE, best_paths
from convseq.core.runtime.lanes import room


def plain_best_path(fit):
    """The state of each step, or -1 for the background."""
    n_states = fit.shape[1]
    best, finished = dict.fromkeys(range(n_states // 2 - 1), (-LEAST_SCORE, [])), (0.0, [])
    for scores in fit:
        best[-1], arrivals = (finished[0] - LEAST_SCORE, finished[1]), {}
        for state, (score, path) in best.items():
            for to, cost in enumerate(_MOVE_COSTS, state):
                if 0 <= to < n_states:
                    arrivals.setdefault(to, []).append((score - cost + scores[to], [*path, to]))
        best = {state: max(ways) for state, ways in arrivals.items()}
        finished = max((finished[0], [*finished[1], -1]), best.get(n_states - 1, (-np.inf, [])))
    return max(finished, *(best[state] for state in range(n_states // 2, n_states)))[1]


@pytest.mark.parametrize("n_states", [4, 16, 17, 35])
def test_the_best_passages_are_those_of_a_plain_search(n_states):
    rng, firsts = np.random.default_rng(n_states), np.array([0, 90, 300])
    fit, silence = room(300, n_states), rng.normal(-0.3, 0.1, n_states)
    fit[:, :n_states] = rng.normal(0, 1.2, (300, n_states))
    spans, path = best_paths(fit, silence, firsts)
    ours = np.full(300, -1)
    for first, end in spans:
        ours[first:end] = path[first:end]
    ranges = np.split(fit[:, :n_states] + silence, firsts[1:-1])
    assert len(spans) > 3
    assert ours.tolist() == [state for own in ranges for state in plain_best_path(own)]
