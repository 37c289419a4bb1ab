"""What Windows and macOS do differently. Their documented ways are imitated."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from helpers import blank, cells, saved, sorter_folder
from pynwb import TimeSeries

from convseq import ConvSeqError, load_spikes, read_nwb, write_nwb
from convseq.cli import cluster, jobs
from convseq.core.replay.trajectory import passing_steps
from convseq.core.runtime import devices
from convseq.system import locks, outputs


def test_no_path_is_opened_under_an_exclusive_lock(result, recording, monkeypatch):
    """On SMB shares, and on Windows, a second handle could not read it."""
    fcntl, plain = pytest.importorskip("fcntl"), h5py.File.__init__

    def opening(self, name, *arguments, **options):
        if isinstance(name, Path):
            with open(name, "rb") as second:
                fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
        plain(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", opening)
    write_nwb(result, recording)
    assert read_nwb(recording) == result


def test_a_lock_keeps_a_second_writer_out_until_it_ends(recording, monkeypatch):
    monkeypatch.setattr(locks, "_WRITER_WAIT", 0.1)
    with locks.locked(recording), pytest.raises(ConvSeqError, match="open elsewhere"):
        locks.locked(recording).__enter__()
    with locks.locked(recording) as file:
        assert file.writable()


def test_a_lock_violation_on_windows_is_not_a_share_without_locks(recording, monkeypatch):
    def held(*_, **__):
        raise OSError(0, "Unable to open file (unable to lock file, Win32 GetLastError() = 33)")

    monkeypatch.setattr(h5py.File, "__init__", held)
    with pytest.raises(ConvSeqError, match="open elsewhere"):
        load_spikes(recording)


def test_a_trial_write_decides_whether_a_folder_will_do(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    outputs.check_folder(tmp_path)
    assert not list(tmp_path.iterdir())

    def denied(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "write_bytes", denied)
    with pytest.raises(ConvSeqError, match="is read-only"):
        outputs.check_folder(tmp_path)


def test_a_table_that_excel_holds_is_refused_before_any_is_written(result, tmp_path, monkeypatch):
    def opening(path, mode="r", **options):
        if Path(path).name == "units.csv" and "+" in mode:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open(path, mode, **options)

    result.to_csv(tmp_path)
    monkeypatch.setattr(outputs, "open", opening, raising=False)
    with pytest.raises(ConvSeqError, match="units.csv is open elsewhere"):
        result.to_csv(tmp_path, overwrite=True)


def test_outputs_that_differ_only_in_case_or_accents_are_one_file(tmp_path):
    for names in (("a.nwb", "A.NWB"), ("caf\u00e9.nwb", "cafe\u0301.nwb")):
        with pytest.raises(ConvSeqError, match="Two outputs"):
            outputs.check_distinct(tmp_path / name for name in names)
    planned = jobs.plan([Path("a/rat.nwb"), Path("b/Rat.nwb")], tmp_path, jobs.Task({}, {}, False))
    assert len({job.output.name.lower() for job in planned}) == 2


def test_litter_changes_no_reading_and_no_finished_job(trains, tmp_path):
    folder = sorter_folder(tmp_path / "day [1]", trains)
    (job,) = jobs.plan(
        [folder, tmp_path / "._day.nwb"], None, jobs.Task({}, {"window": 0.4}, False)
    )
    assert jobs._analyse(job)["status"] == "done"
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._cluster_group.tsv", "~$notes.xlsx"):
        (folder / name).write_bytes(b"\0\5\x16\7")
    assert jobs._analyse(job)["status"] == "skipped" and not load_spikes(folder).warnings
    (mac := tmp_path / "mac").mkdir()
    scipy.io.savemat(mac / "a.spikes.cellinfo.mat", {"spikes": {"times": cells(trains, (1, 30))}})
    (mac / "._a.spikes.cellinfo.mat").write_bytes(b"\0\5\x16\7")
    assert load_spikes(mac).n_units == 30


def test_epochs_may_lie_on_another_drive(recording, tmp_path, monkeypatch):
    def unrelated(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    np.savetxt(epochs := tmp_path / "epochs.csv", [[0, 50]])
    (job,) = jobs.plan(
        [recording], None, jobs.Task({}, {"window": 0.4, "epochs": str(epochs)}, False)
    )
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", unrelated)
        assert [jobs._analyse(job)["status"] for _ in range(2)] == ["done", "skipped"]


def test_a_line_added_to_the_summary_during_a_batch_is_kept(run, recording, monkeypatch):
    def each(work, tasks, *_):
        for task in tasks:
            yield task, work(task)
            with open("convseq-summary.csv", "a") as file:
                file.write("my note\n")

    monkeypatch.setattr(cluster, "each", each)
    Path("bad.nwb").write_text("")
    errors = run("batch bad.nwb recording.nwb --window 0.4")[2]
    assert "my note" in Path("convseq-summary.csv").read_text() and "summary-2.csv" in errors
    assert pd.read_csv("convseq-summary-2.csv")["status"].tolist() == ["failed", "done"]


@pytest.mark.parametrize("identifier", ["other", None])
def test_another_sessions_file_of_behaviour_is_not_written_into(result, tmp_path, identifier):
    nwbfile = blank(identifier or result.parameters["source"]["identifier"], day=9)
    speed = TimeSeries(name="speed", data=[1.0, 2.0], unit="m/s", rate=1.0)
    nwbfile.create_processing_module("behavior", "").add(speed)
    content = (path := saved(nwbfile, tmp_path / "b.nwb")).read_bytes()
    with pytest.raises(ConvSeqError, match="another session"):
        write_nwb(result, path)
    assert path.read_bytes() == content


def test_auto_is_the_cpu_beside_any_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_fault", lambda _: None)
    assert devices.choose_device.__wrapped__("auto").type == "cpu"


def test_a_path_whose_odds_pass_the_range_of_a_double():
    nats = np.where(np.eye(32).repeat(3, 0) > 0, 30.0, -30.0)  # 2,880 nats in all
    marks = np.array([4.0, 16.0, 28.0])
    assert passing_steps([nats], np.array([0.2, 0.4]), marks)[0] == pytest.approx(
        3 * marks + 1.5, abs=1.5
    )


def test_progress_moves_and_ctrl_c_ends_every_thread():
    """The bar raises the interrupt, as soon as it has moved within the test of the bursts."""
    code = """
import _thread, threading, convseq, tqdm.auto
session = convseq.simulate.run_and_replay()
fit = convseq.detect_sequences(session.spikes, window=4.5, epochs="run")
class Bar(tqdm.auto.tqdm):
    def update(self, step):
        super().update(step)
        if 0.06 < self.n < 0.3 and not hasattr(self, "at"):
            self.at = self.n
            _thread.interrupt_main()
            taken.wait(20)  # or the stage could end before the main thread wakes
bar, taken = Bar(total=1.0), threading.Event()
try:
    convseq.apply_sequences(fit, session.spikes, epochs="rest", speeds="replay", progress=bar)
except KeyboardInterrupt:
    taken.set()
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPool"):
            thread.join()
    print(bar.n)
"""
    settings = os.environ | {"OMP_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=settings, capture_output=True, text=True
    )
    assert 0.06 < float(done.stdout) < 0.29, done.stderr


def test_ctrl_c_during_a_write_leaves_the_file_and_no_other(result, recording, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    content = recording.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: monkeypatch.undo() or interrupted())
    with pytest.raises(KeyboardInterrupt):
        write_nwb(result, recording)
    assert recording.read_bytes() == content and list(recording.parent.iterdir()) == [recording]
