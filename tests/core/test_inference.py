"""Both bodies of the recursion, against every path of a small model and against each other."""

import itertools

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from convseq.core.binned.counts import Counts
from convseq.core.hmm import inference
from convseq.core.hmm.emissions import Terms
from convseq.core.hmm.single_chain import scores
from convseq.core.hmm.transitions import LinkCounts, estimate_transitions

CPU = torch.device("cpu")


@pytest.fixture(params=["numba", "torch"])
def body(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(inference, "on_cpu", inference.on_any_device)


def random_model(sizes, n_background, n_steps):
    rng, n_blocks = np.random.default_rng(0), len(sizes) + n_background
    links = LinkCounts(rng.uniform(0, 9, (n_blocks + 1, n_blocks)), np.full(n_background, 0.8))
    transitions = estimate_transitions(links, sizes, list(rng.uniform(0, 30, (len(sizes), 3))))
    return transitions, rng.normal(0, 1.5, (n_steps, sum(sizes) + n_background)).astype("f4")


def inferred(transitions, n_chains, logs, firsts):
    return inference.infer(lambda t: torch.tensor(logs[t]), transitions, n_chains, firsts, CPU)


def test_the_posterior_is_the_sum_over_every_path(body):
    transitions, logs = random_model([4, 2], 2, 6)
    offsets, along, links, initial = transitions
    block = np.arange(4).repeat(np.diff(offsets))
    paths = np.array(list(itertools.product(range(8), repeat=6)))
    a, b = paths[:, :-1], paths[:, 1:]
    within = (block[a] == block[b]) * (b >= a) * (b - a <= 2) * along[np.clip(b - a, 0, 2), b]
    between = np.isin(a + 1, offsets) * np.isin(b, offsets) * links[block[a], block[b]]
    step = within + between + transitions.jump
    joint = initial[paths[:, 0]] * step.prod(1) * np.exp(logs[np.arange(6), paths].sum(1))
    weight = joint / joint.sum()
    posterior = np.array([np.bincount(states, weight, 8) for states in paths.T])
    moved, linked = np.zeros((3, 8)), np.zeros((4, 4))
    np.add.at(moved, (np.clip(b - a, 0, 2), b), weight[:, None] * within / step)
    np.add.at(linked, (block[a], block[b]), weight[:, None] * between / step)

    found = inferred(transitions, 2, logs, np.array([0, 6]))
    assert found.log_likelihood.sum() == pytest.approx(np.log(joint.sum()), abs=1e-4)
    assert found.background == pytest.approx(posterior[:, 6:], abs=1e-4)
    steps, states, probabilities = found.chains
    assert np.c_[steps, states].tolist() == np.argwhere(posterior[:, :6] > 0.02).tolist()
    assert probabilities == pytest.approx(posterior[steps, states], abs=1e-4)
    assert found.along == pytest.approx(moved, abs=1e-4)
    assert found.links == pytest.approx(np.vstack([linked, posterior[0, offsets[:-1]]]), abs=1e-4)


def dense_forward_backward(matrix, initial, logs):
    """Each step's log-likelihood and posterior, and the expected count of each transition."""
    p, (alpha, beta), c = np.exp(logs.astype(float)), np.ones((2, *logs.shape)), []
    for t in range(len(p)):
        alpha[t] = (alpha[t - 1] @ matrix if t else initial) * p[t]
        c.append(alpha[t].sum())
        alpha[t] /= c[t]
    pairs = np.zeros(matrix.shape)
    for t in range(len(p) - 1, 0, -1):
        beta[t - 1] = matrix @ (p[t] * beta[t]) / c[t]
        pairs += alpha[t - 1, :, None] * matrix * p[t] * beta[t] / c[t]
    return np.log(c), alpha * beta, pairs


@pytest.mark.parametrize("sizes", [[], [5, 19, 4, 17], [3] * 20])
def test_pieces_and_batches_agree_with_one_pass_over_each_range(body, sizes, monkeypatch):
    transitions, logs = random_model(sizes, 3, 2500)
    firsts, offsets, n_chained = np.array([0, 1, 25, 2500]), transitions.offsets, sum(sizes)
    monkeypatch.setitem(inference._BATCH_CELLS, "cpu", 700 * logs.shape[1])
    found = inferred(transitions, len(sizes), logs, firsts)
    ranges = np.split(logs, firsts[1:-1])
    parts = [dense_forward_backward(transitions.matrix(), transitions.initial, r) for r in ranges]
    log_likelihood, posterior = (
        np.concatenate(each) for each in list(zip(*parts, strict=True))[:2]
    )
    pairs = sum(part[2] for part in parts)
    for ours, theirs in [
        (found.log_likelihood, log_likelihood),
        (found.background, posterior[:, n_chained:]),
        (found.chains.probabilities, posterior[found.chains.steps, found.chains.states]),
        (found.along[0], pairs.diagonal()),
        (found.links[: len(sizes)], pairs[offsets[1:] - 1][: len(sizes), offsets[:-1]]),
        (found.links[-1], posterior[firsts[:-1]].sum(0)[offsets[:-1]]),
    ]:
        assert np.abs(ours - theirs).sum() <= 3e-3 * np.abs(theirs).sum()


def test_spans_are_each_read_by_themselves(body):
    transitions, logs = random_model([5, 19], 3, 60)
    matrix, midway = transitions.matrix(), transitions.midway
    expected = [
        dense_forward_backward(matrix, midway, span)[0] for span in np.split(logs, [17, 18])
    ]
    found = inference.log_likelihood_of(torch.tensor(logs), transitions, np.array([17, 1, 42]))
    assert found == pytest.approx(np.concatenate(expected), abs=1e-3)


def test_every_state_is_left_with_probability_one_unless_a_skip_would_pass_the_end():
    transitions = random_model([5, 19], 3, 1)[0]
    assert np.delete(transitions.matrix().sum(1), [3, 22]) == pytest.approx(1)
    assert not transitions.links.diagonal()[2:].any()


def test_an_events_score_is_the_sum_of_its_members_capped_parts():
    rows = csr_array(np.array([[9.0, 0, 1], [1, 0, 1], [0, 2, 1], [9, 9, 1], [1, 0, 1], [0, 1, 1]]))
    counts = Counts(rows.indptr, rows.indices, rows.data, *[None] * 6)
    terms = Terms(np.array([[2.0, 0], [0, 2]]), np.array([[-0.5, 0], [0, -0.25]]))
    found = scores(counts, np.array([0, 0.1, 0.9, 0, 0, 1]), np.array([[0, 3], [4, 6]]), terms)
    # The first has a member whose 19 nats are capped at 6, and one stay, which costs 1.2.
    assert found == pytest.approx([(6 + 3.75) * (1 - 1.2 / 22.75), 1.5 + 1.75])
