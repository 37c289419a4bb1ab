"""The sparse kernel and the loss, against dense torch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from convseq import Settings
from convseq.core.binned.counts import counts_of
from convseq.core.binned.recording import Recording
from convseq.core.binned.spikes import binned_spikes
from convseq.core.published import bags, loops
from convseq.core.published import method as published
from convseq.core.published.bags import BagKernel
from convseq.core.published.correlate import Correlator
from convseq.core.published.excerpt import cut
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Discovery, Responder
from convseq.core.runtime.runner import Runner
from convseq.core.search.proposals import correlograms
from convseq.core.stats.event import rotations

CPU = torch.device("cpu")


def dense_response(matrix, filters):
    data = torch.as_tensor(matrix, dtype=filters.dtype)[None]
    return torch.conv1d(data, filters, padding=filters.shape[2] // 2)[0, :, : matrix.shape[1]]


def as_recording(matrix, edges):
    offsets = np.r_[0, matrix.sum(1).cumsum()]
    return Recording(np.nonzero(matrix)[1], offsets, np.c_[edges[:-1], edges[1:]])


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    st.integers(1, 6),
    st.integers(1, 150),
    st.integers(1, 40),
    st.integers(1, 4),
    st.booleans(),
    st.booleans(),
)
def test_values_and_gradients_match_conv1d(n_units, length, width, count, as_on_gpu, weighted):
    rng = np.random.default_rng(length * width)
    matrix = (rng.random((n_units + 1, length)) < 0.2) * (
        rng.random((n_units + 1, length)) if weighted else 1.0
    )
    matrix[0, [0, -1]], matrix[-1] = 1, 0  # both edges, and an empty unit
    time, unit = np.nonzero(matrix.T)
    arguments = unit, time, matrix[unit, time] if weighted else None, matrix.shape, width, CPU
    sparse = Correlator(*arguments)
    if as_on_gpu:
        sparse.kernel = BagKernel(*arguments)
    filters = torch.tensor(
        rng.standard_normal((count, n_units + 1, width), np.float32), requires_grad=True
    )
    upstream = torch.tensor(rng.standard_normal((count, length), np.float32))
    ours, theirs = sparse(filters), dense_response(matrix, filters)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)
    gradients = [torch.autograd.grad(response, filters, upstream)[0] for response in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("width", [9, 20])
def test_no_filter_spans_a_gap(width):
    rng, edges = np.random.default_rng(0), np.array([0, 50, 57, 130])
    matrix = rng.random((4, 130)) < 0.3
    respond = Responder(
        cut(as_recording(matrix, edges), np.c_[edges[:-1], edges[1:]], width),
        None,
        width,
        CPU,
        fill=False,
    )
    filters = torch.tensor(rng.standard_normal((2, 4, width), np.float32), requires_grad=True)
    ours = respond(filters)[:, respond.observed]
    theirs = torch.cat(
        [dense_response(part, filters) for part in np.split(matrix, edges[1:-1], axis=1)], 1
    )
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.square().sum(), filters)[0] for r in (ours, theirs))
    )


def test_filled_gaps_do_not_look_like_silence():
    recording = as_recording(np.ones((3, 90), bool), np.array([0, 30, 90]))
    respond = Responder(cut(recording, recording.epochs, 10), None, 10, CPU, fill=True)
    response = respond(torch.full((1, 3, 10), 0.1))[0, respond.observed]
    torch.testing.assert_close(response, torch.full((90,), 3.0))


@pytest.mark.parametrize("width", [10, 64])
def test_loss_and_its_gradient_match_the_formula(width):
    responses = torch.tensor(
        np.random.default_rng(0).normal(size=(3, 400)).cumsum(1), requires_grad=True
    )
    loss, gradient = Objective(np.ones(400, bool), width, 7.0, 10.0, CPU)(responses.detach())
    pool = max(width // 16, 1)
    pooled = (responses - responses.mean(1, keepdim=True)).view(3, -1, pool).sum(2)
    unit = pooled / pooled.norm(dim=1, keepdim=True)
    pairs = [
        torch.conv1d(unit[a][None], unit[b][None, None], padding=width // 2 // pool)
        for a, b in [(0, 1), (0, 2), (1, 2)]
    ]
    expected = (
        -responses.var(1, correction=0).sum()
        + 7 * responses.diff().square().sum() / 400
        + 10 * torch.cat(pairs).square().mean()
    )
    torch.testing.assert_close(loss, expected.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, responses)[0])


@pytest.mark.parametrize("kind", ["free", "gaussian"])
def test_threshold_matches_really_drawing_1000_filters(kind):
    rng = np.random.default_rng(0)
    matrix = rng.random((12, 2000)) < 0.02
    matrix |= np.roll(matrix, 2, axis=1)  # bursts, so that the rows' covariance matters
    recording = as_recording(matrix, np.array([0, 2000]))
    cheap = published.threshold(
        cut(recording, recording.epochs, 30), 30, Discovery(kind, 0, Settings()), 0
    )
    drawn = dense_response(matrix, random_filters(kind, (1000, 12, 30), rng, CPU, 0.08)().detach())
    assert cheap == pytest.approx(float(drawn.mean() + 4 * drawn.std()), rel=0.02)


def test_threads_do_not_change_the_sums(monkeypatch):
    time, unit = np.nonzero(np.random.default_rng(0).random((500, 9)) < 0.3)
    kernel, filters = (
        Correlator(unit, time, None, (9, 500), 21, CPU).kernel,
        torch.linspace(0, 1, 945).view(5, 9, 21),
    )
    alone = kernel.gather(kernel.scatter(filters))
    monkeypatch.setattr(loops, "_WORTH_A_CORE", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with Runner("cpu", False):
        assert torch.equal(kernel.gather(kernel.scatter(filters)), alone)


def test_the_gpu_kernel_gives_the_same_in_pieces(monkeypatch):
    monkeypatch.setattr(bags, "_MOST_VALUES", 300)
    rng = np.random.default_rng(0)
    matrix = rng.random((3, 700)) < 0.2
    time, unit = np.nonzero(matrix.T)
    sparse = Correlator(unit, time, None, matrix.shape, 11, CPU)
    sparse.kernel = BagKernel(unit, time, None, matrix.shape, 11, CPU)
    filters = torch.tensor(rng.standard_normal((3, 3, 11), np.float32), requires_grad=True)
    ours, theirs = sparse(filters), dense_response(matrix, filters)
    assert len(sparse.kernel._pieces) > 3
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.square().sum(), filters)[0] for r in (ours, theirs))
    )


@pytest.mark.parametrize("step", [1, 3])
def test_sparse_counts_match_dense_counts(step, monkeypatch):
    monkeypatch.setattr(correlograms, "_TABLE_STEPS", 13)
    monkeypatch.setattr(correlograms, "_TABLE_UNITS", 3)
    rng = np.random.default_rng(step)
    matrix, units = rng.random((5, 200)) < 0.2, np.array([0, 2, 3, 4])
    recording = as_recording(matrix, np.array([0, 200]))
    counts = counts_of(
        binned_spikes(recording, 24, "cpu"), np.array([[3, 64], [80, 200]]), units, step
    )
    dense = (
        np.c_[matrix[:, 3 : 3 + 61 // step * step], matrix[:, 80:]][units]
        .reshape(4, -1, step)
        .sum(2)
    )
    assert (counts.dense.numpy() == np.c_[dense.T, np.ones(len(counts))]).all()
    tables, steps = rng.normal(size=(5, 5, 6)).astype(np.float32), np.array([7, 3, 50])
    expected = np.einsum("tn,tnk->tk", counts.dense.numpy(), tables[counts.fold])
    for some in slice(2, 40), steps:
        np.testing.assert_allclose(
            counts.times(torch.tensor(tables), some), expected[some], atol=1e-5
        )
    for rotated in (surrogate.dense for surrogate in rotations(counts, 1000, 3, rng)):
        assert (rotated.numpy()[:, :4] != dense.T).any()
        for ours, theirs in zip(
            *(np.split(a, counts.firsts[1:2], 1) for a in (rotated.numpy().T[:4], dense)),
            strict=True,
        ):
            for turned, train in zip(ours, theirs, strict=True):
                assert any((np.roll(train, shift) == turned).all() for shift in range(len(train)))

    fires = np.pad(dense > 0, ((0, 0), (2, 2))).astype(int)
    active, pairs = correlograms.correlograms(counts, np.array([1, 3]), 2)
    expected = np.stack([fires[[1, 3]] @ np.roll(fires, -lag, 1).T for lag in range(-2, 3)], 1)
    assert (active.numpy() == fires.sum(1)).all() and (pairs.numpy() == expected).all()
