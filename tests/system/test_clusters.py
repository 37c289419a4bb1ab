"""What is ordinary on a cluster works, or is refused in one line before the fit."""

import errno
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import h5py
import pytest
import torch
from distributed import LocalCluster

import convseq
from convseq.cli import analyse, cluster

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they rely on Linux's limits")


@contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def python(code, *arguments, **variables):
    command, environment = [sys.executable, "-c", code, *arguments], os.environ | variables
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_home_that_cannot_be_written_to_and_a_damaged_cache(result, tmp_path):
    convseq.write_nwb(result, source := tmp_path / "result.nwb")
    code = "import convseq as c, sys; c.write_nwb(c.read_nwb(sys.argv[1]), sys.argv[2])"
    # Nobody can make a folder within a file, not even root.
    python(code, source, tmp_path / "a.nwb", HOME=str(source), XDG_CACHE_HOME="")
    python("import pynwb", XDG_CACHE_HOME=str(tmp_path))
    for file in tmp_path.rglob("*.pkl"):
        file.write_bytes(b"")
    python(code, source, tmp_path / "b.nwb", XDG_CACHE_HOME=str(tmp_path))
    assert convseq.read_nwb(tmp_path / "a.nwb") == convseq.read_nwb(tmp_path / "b.nwb") == result


def test_compiled_loops_outlast_a_full_disk_and_a_damaged_cache(tmp_path):
    (tmp_path / "caller.py").write_text(
        "from convseq.core.runtime.compiled import compiled, on_compiling\n"
        "on_compiling.set(lambda kept: print('kept' if kept else 'lost'))\n"
        "@compiled\ndef call(value):\n    return value + 1\n"
    )
    full = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100));"

    def run(before=""):
        code = before + "from caller import call; print(call(2))"
        return python(code, PYTHONPATH=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")

    assert [run(full), run(), run()] == [["lost", "3"], ["kept", "3"], ["3"]]
    for file in tmp_path.rglob("*.nb[ic]"):
        file.write_bytes(b"")
    assert [run(), run(), run()] == [["lost", "3"], ["kept", "3"], ["3"]]


def test_a_full_quota_is_refused_before_the_fit(run, recording, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.delattr(analyse, "detect_sequences")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        status, _, err = run("detect recording.nwb")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert status == 1 and "no room" in err and err.count("\n") == 1


def test_fits_in_a_pool_that_was_forked_after_a_fit():
    code = """
import convseq, multiprocessing
spikes = convseq.simulate.plant([], n_units=30, duration=120, rate=2.0).spikes
def fit(method):
    result = convseq.detect_sequences(spikes, window=0.4, method=method, n_sequences=1, steps=50)
    return len(result.sequences)
print(fit("published"))
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(fit, ["published", "refined"]).get(120))
"""
    assert python(code, OMP_NUM_THREADS="2") == ["1"] * 3


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu"), in_float64]
)
def test_a_callers_torch_modes_change_nothing(mode, _original, result):
    with mode():
        assert convseq.detect_sequences(_original, window=0.4) == result


def test_a_share_without_locks_is_read(recording, monkeypatch):
    class Unlockable(h5py.File):
        def __init__(self, name, *arguments, locking=None, **options):
            if locking is not False and isinstance(name, Path):
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
            super().__init__(name, *arguments, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", Unlockable)
    assert convseq.load_spikes(recording).n_units == 30


def test_a_scheduler_that_closes_is_one_line():
    local = LocalCluster(
        n_workers=0, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0"
    )
    threading.Timer(2, local.close).start()
    with pytest.raises(convseq.ConvSeqError, match="scheduler was lost"):
        list(cluster.each(abs, [1, 2], None, local.scheduler_address))
