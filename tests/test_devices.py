"""The device path: on a real GPU if there is one, and always on tensors that only pretend."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import convseq
from convseq.analysis import describe
from convseq.core.fit import discover, search
from convseq.core.kernel.timeline import cut
from convseq.core.model import pursue
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Responder, optimise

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
    recording, _ = describe.recording_of(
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
        responses = discover._sharpen(respond, filters().detach())
    assert losses.is_meta and responses.is_meta


def test_scan_stays_on_the_device_until_its_answer(excerpt, result, simulation):
    template = describe.templates_of(result, convseq.bin_spikes(simulation.spikes, 0.004), 1)[0]
    with Strict(), pytest.raises(NotImplementedError, match="copy out of meta"):
        pursue.scan(
            search.plain_activity(excerpt, 100, states=True), template, pursue.NATURAL, META
        )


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
