"""The device path: on a real GPU if there is one, and always on tensors that only pretend."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from pretend_gpu import PretendGPU
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import convseq
from convseq.analysis import apply, binning, detect  # noqa: F401
from convseq.core.hmm import inference
from convseq.core.published.bags import BagKernel
from convseq.core.published.excerpt import cut
from convseq.core.published.filters import random_filters
from convseq.core.published.objective import Objective
from convseq.core.published.optimise import Responder, optimise
from convseq.core.runtime import devices
from convseq.simulate import Planted, plant

META = torch.device("meta")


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


@pytest.fixture
def pretend_gpu(monkeypatch):
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    for name, module in sys.modules.items():
        if name.startswith("convseq.") and hasattr(module, "choose_device"):
            monkeypatch.setattr(module, "choose_device", torch.device)
    with PretendGPU.in_use():
        yield "meta"


def test_a_whole_analysis_and_its_replay_agree_on_a_device(pretend_gpu, monkeypatch):
    monkeypatch.setattr(inference, "_MARGINS_PER_PIECE", 2)  # fewer steps in a row are quicker
    spikes = plant([Planted(range(15), 0.3, 16, 0.008)], n_units=35, duration=16).spikes
    options = {"window": 0.5, "steps": 3, "settings": convseq.Settings(surrogates=3)}
    cpu, gpu = (convseq.detect_sequences(spikes, device=d, **options) for d in ("cpu", pretend_gpu))
    assert len(cpu.events) == 16 and PretendGPU.n_operations > 10_000
    np.testing.assert_allclose(gpu.events["peak_time"], cpu.events["peak_time"], atol=0.005)
    assert gpu.units["member"].equals(cpu.units["member"])

    epochs = cpu.events[["start_time", "stop_time"]].to_numpy()[:3]
    options = {"epochs": epochs, "speeds": [-1, 1]}
    scans = [
        convseq.apply_sequences(cpu, spikes, device=d, **options) for d in ("cpu", pretend_gpu)
    ]
    assert len(scans[0].bursts) == 3
    np.testing.assert_allclose(*(scan.bursts[["score", "p_value"]] for scan in scans), rtol=0.05)


def test_the_command_that_checks_a_gpu_runs_without_pynwb():
    code = (
        "import runpy, sys; sys.modules.update(pynwb=None, h5py=None, matplotlib=None);"
        "sys.argv[1:] = ['cpu', '--units', '40']; runpy.run_path('gpu.py', run_name='__main__')"
    )
    folder = Path(__file__).parents[2] / "benchmarks"
    said = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
    assert said.count("| yes |") == 7 and "| NO |" not in said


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
        devices.choose_device.__wrapped__("mps")


def test_the_strict_mode_catches_a_stray_tensor():
    with Strict(), pytest.raises(AssertionError, match="float64"):
        torch.zeros(3, device=META).double()


@pytest.mark.parametrize("device", devices.gpus())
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
