"""The device path: on a real GPU if there is one, and always on tensors that only pretend."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import convseq
from convseq.analysis import binning
from convseq.core.binned import products, tally
from convseq.core.binned.counts import FOLDS, counts_of
from convseq.core.binned.spikes import binned_spikes
from convseq.core.hmm.inference import read
from convseq.core.hmm.transitions import Transitions
from convseq.core.published.bags import BagKernel
from convseq.core.published.excerpt import cut
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Responder, optimise
from convseq.core.runtime import runner
from convseq.core.runtime.lanes import room

META = torch.device("meta")
GPUS = [
    name
    for name, there in [
        ("cuda", torch.cuda.is_available()),
        ("mps", torch.backends.mps.is_available()),
    ]
    if there
]


class Strict(TorchDispatchMode):
    """Fails as a GPU would on mixed devices, and also on float64."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        inputs = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        assert len({t.device for t in inputs if t.ndim}) <= 1, f"{function} mixes devices"
        made = [t for t in tree_leaves(output) if isinstance(t, torch.Tensor) and t.is_meta]
        assert all(t.dtype != torch.float64 for t in made), f"{function} makes float64"
        return output


@pytest.fixture
def excerpt(simulation):
    recording, _ = binning.recording_of(
        convseq.bin_spikes(simulation.spikes, 0.004, epochs=[[0, 20], [30, 50]])
    )
    return cut(recording, recording.epochs, 150)


@pytest.mark.parametrize("kind", ["free", "gaussian"])
def test_optimisation_never_leaves_the_device(excerpt, kind):
    # Meta tensors hold no values, so any read by the host raises.
    with Strict():
        respond = Responder(excerpt, np.ones(len(excerpt.unit)), 100, META, fill=True)
        filters = random_filters(kind, (2, 30, 100), np.random.default_rng(0), META, 0.08)
        losses = optimise(
            filters, respond, Objective(respond.observed, 100, 25, 10, META), range(2), 0.1
        )
    assert losses.is_meta


def test_passes_over_the_spikes_stay_on_the_device_until_their_answer(simulation):
    recording, _ = binning.recording_of(convseq.bin_spikes(simulation.spikes, 0.004))
    counts = tally.tally(recording, np.arange(30), recording.epochs, 4)
    with Strict():
        assert products.coincidences(counts, np.arange(5), 4, META)[1].is_meta
        with pytest.raises(NotImplementedError, match="copy out of meta"):
            products.project(counts, np.ones((30, 8)), META)


def test_the_joint_models_likelihood_stays_on_the_device(simulation):
    recording, _ = binning.recording_of(convseq.bin_spikes(simulation.spikes, 0.004))
    counts = counts_of(binned_spikes(recording, 100, "cpu"), recording.epochs, 4)
    table = room(FOLDS * 31, 32)
    table[:] = np.random.default_rng(0).normal(0, 0.3, table.shape)
    with Strict():
        logs = replace(counts, device=META).times(table)
    assert logs.is_meta and logs.shape == (len(counts), 32)
    graph = Transitions.among(8).with_chains([-1], [9]).moves([24], [np.ones(3)]).graph([0])
    as_on_gpu, on_cpu = counts.summed(table), counts.likelihood(table.reshape(FOLDS, 31, 32))
    np.testing.assert_allclose(
        *(read(own, graph, 1).evidence for own in (as_on_gpu, on_cpu)), atol=1e-4
    )


def test_the_gpu_kernels_memory_is_bounded():
    largest = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            largest.extend(
                t.untyped_storage().nbytes()
                for t in tree_leaves(output)
                if isinstance(t, torch.Tensor)
            )
            return output

    time = np.arange(0, 3_600_000, 50)  # an hour of 1 ms bins, with a window of 1 s
    kernel = BagKernel(time % 100, time, None, (100, 3_600_000), 1000, META)
    with Watch():
        kernel.gather(answer := kernel.scatter(torch.empty((10, 100, 1000), device=META)))
    assert max(largest) < 1.1 * answer.numel() * 4


def test_a_device_on_which_the_kernel_fails_is_refused(monkeypatch):
    # This build of torch cannot use MPS, as some that report it cannot run embedding_bag there.
    if torch.cuda.is_available() or torch.backends.mps.is_available():
        pytest.skip("this machine has a GPU")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(convseq.ConvSeqError, match="cannot run on 'mps'"):
        runner.choose_device.__wrapped__("mps")


def test_the_strict_mode_catches_a_stray_tensor():
    with Strict(), pytest.raises(AssertionError, match="float64"):
        torch.zeros(3, device=META).double()


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("method", ["published", "refined"])
def test_gpu_agrees_with_cpu(simulation, device, method):
    cpu, gpu = (
        convseq.detect_sequences(
            simulation.spikes, window=0.4, n_sequences=1, method=method, device=d
        )
        for d in ("cpu", device)
    )
    assert (
        convseq.simulate.score_peaks(gpu.events["peak_time"], cpu.events["peak_time"], 0.02)["f1"]
        > 0.95
    )


@pytest.mark.parametrize("device", ["tpu", "cuda:99", "meta"])
def test_missing_device_is_named(trains, device):
    with pytest.raises(convseq.ConvSeqError, match="not available"):
        convseq.detect_sequences(trains, window=0.4, device=device)
