"""A kill or a full disk at any point of a write leaves the old content, or the old and the new."""

import errno
import itertools
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pynwb
import pytest
from kills import CAN_FORK, interrupt, killed_at, rewrite

from convseq import ConvSeqError, load_spikes, read_nwb, write_nwb
from convseq.system import transaction

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(params=["copy", "journal"])
def strategy(request, monkeypatch):
    if request.param == "copy" and sys.platform == "win32":
        pytest.skip("Windows cannot replace an open file")
    monkeypatch.setattr(transaction, "COPY_LIMIT", 2**30 if request.param == "copy" else 0)
    return request.param


def writing(result, path):
    """The write as a job. A spawned process is given its bytes, to spare it the slow imports."""
    if CAN_FORK:
        return partial(write_nwb, result, path, overwrite=True)
    old = path.read_bytes()
    write_nwb(result, path, overwrite=True)
    new = path.read_bytes()
    path.write_bytes(old)
    return partial(rewrite, path, new)


@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_every_point(result, recording, simulation, strategy, replacing):
    if replacing:
        write_nwb(replace(result, warnings=("earlier",)), recording)
    old, outcomes, job = recording.read_bytes(), [], writing(result, recording)
    for point in itertools.count():
        recording.write_bytes(old)
        if not killed_at(point, job):
            break
        if strategy == "journal":
            killed_at(point % 4, partial(transaction.recover, recording))  # that can be killed too
            assert load_spikes(recording).n_spikes == simulation.spikes.n_spikes
        outcomes.append(recording.read_bytes() == old)
        assert outcomes[-1] or read_nwb(recording) == result
    assert set(outcomes) == {True, False} and len(outcomes) >= 8
    assert not pynwb.validate(path=recording) and list(recording.parent.iterdir()) == [recording]


def test_a_full_disk_at_every_point(result, recording, strategy):
    def full(call):
        if call in ("write", "fsync"):
            raise OSError(errno.ENOSPC, "No space left on device")

    old, refusals = recording.read_bytes(), 0
    for point in range(14):
        recording.write_bytes(old)
        try:
            with pytest.MonkeyPatch.context() as patch:
                interrupt(patch.setattr, point, full)
                write_nwb(result, recording)
        except ConvSeqError as error:
            refusals += 1
            assert "No space" in str(error) and recording.read_bytes() == old
        else:
            assert read_nwb(recording) == result
        assert list(recording.parent.iterdir()) == [recording]
    assert 5 <= refusals < 14 and read_nwb(recording) == result


def test_a_journal_is_not_applied_to_a_replaced_file(result, recording, tmp_path, monkeypatch):
    monkeypatch.setattr(transaction, "COPY_LIMIT", 0)
    write_nwb(result, other := tmp_path / "other.nwb")
    assert killed_at(8, writing(result, recording))
    shutil.copy(other, recording)
    with pytest.raises(ConvSeqError, match="changed or replaced"):
        read_nwb(recording)
    assert recording.read_bytes() == other.read_bytes()


def test_writers_take_turns(result, recording, strategy):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda name: write_nwb(result, recording, name=name), "abc"))
    assert all(read_nwb(recording, name) == result for name in "abc") and not pynwb.validate(
        path=recording
    )


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_links_and_permissions_survive(result, recording, tmp_path):
    recording.chmod(0o640)
    (tmp_path / "soft.nwb").symlink_to(recording)
    write_nwb(result, tmp_path / "soft.nwb")
    assert (tmp_path / "soft.nwb").is_symlink() and recording.stat().st_mode & 0o777 == 0o640
    (tmp_path / "hard.nwb").hardlink_to(recording)
    write_nwb(result, recording, name="second")
    assert read_nwb(tmp_path / "hard.nwb", "second") == result


@pytest.mark.skipif(sys.platform == "win32", reason="its files are not sparse")
def test_a_100_gb_file_is_not_copied(result, recording):
    os.truncate(recording, 100 * 10**9)  # sparse
    inode = recording.stat().st_ino
    write_nwb(result, recording)
    assert (
        read_nwb(recording) == result
        and recording.stat().st_ino == inode
        and recording.stat().st_blocks < 10_000
    )
    recording.unlink()
