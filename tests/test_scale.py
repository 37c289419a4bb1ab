"""Long recordings, threads and clusters."""

import os
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import convseq
from convseq import Settings, simulate
from convseq.analysis import scan
from convseq.cli import jobs as batch
from convseq.cli import main
from convseq.core.fit import refined
from convseq.core.kernel import runner
from convseq.simulate import Planted, plant


@pytest.fixture(scope="module")
def cluster():
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with local, Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("epochs", [None, [[0, 17.3], [18, 18.9], [20, 60]]])
@pytest.mark.parametrize("speeds", [None, [1, -1, 1.5]])
def test_chunks_do_not_change_the_scan(result, trains, monkeypatch, epochs, speeds):
    whole = convseq.apply_sequences(result, trains, epochs=epochs, speeds=speeds)
    monkeypatch.setattr(runner, "_CHUNK_SPIKES", 700)
    chunked = convseq.apply_sequences(result, trains, epochs=epochs, speeds=speeds)
    assert len(whole.events) > 30
    pd.testing.assert_frame_equal(chunked.events, whole.events, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(chunked.responses, whole.responses, atol=1e-4)


def test_a_rare_sequence_is_found_by_sampling_more():
    simulation = plant([Planted(range(25), 0.2, 45, 0.006)], n_units=50, duration=1800, rate=0.5)
    # The first sample covers 45 s, or about one event.
    result = convseq.detect_sequences(
        simulation.spikes, window=0.3, settings=Settings(sample_spikes=7000)
    )
    assert simulate.score(result, simulation)["f1"][0] > 0.93


@pytest.mark.parametrize(
    ("log_p", "n_events", "further"), [(0.0, 500, False), (0.0, 8, True), (-1.0, 500, True)]
)
def test_only_an_undecided_candidate_calls_for_a_larger_sample(log_p, n_events, further):
    clear, other = (refined._Candidate(None, p, 0, n) for p, n in ((-900, 200), (log_p, n_events)))
    assert refined._thin([clear], [clear, other], 0.05) == further


def test_stored_responses_are_pooled_and_keep_their_peaks(result, recording, monkeypatch):
    monkeypatch.setattr(scan, "_RESPONSE_ROWS", 100)
    pooled = convseq.apply_sequences(result, recording)
    assert len(pooled.responses) == len(pooled.response_times) <= 100
    assert pooled.responses.max() == result.responses.max()


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_change_neither_the_result_nor_the_callers_limits(threads, result, _original):
    with threadpool_limits(threads):
        before = {library["filepath"]: library["num_threads"] for library in threadpool_info()}
        assert convseq.detect_sequences(_original, window=0.4) == result
        after = {library["filepath"]: library["num_threads"] for library in threadpool_info()}
        assert before.items() <= after.items() and torch.get_num_threads() == threads


def test_threads_share_the_cores_keep_the_order_and_pass_errors_on():
    local = runner.Runner(torch.device("cpu"))
    with threadpool_limits(4, "openmp"):
        shares = local.map(lambda task: (task, torch.get_num_threads()), range(2), "", 2)
        with pytest.raises(ZeroDivisionError):
            local.map(lambda task: 1 / task, range(9), "", 9)
    assert shares == [(0, 2), (1, 2)]


def test_a_cluster_gives_the_same_result(cluster, result, _original):
    assert convseq.detect_sequences(_original, window=0.4, client=cluster) == result


def test_batch_isolates_a_bad_file_and_skips_finished_ones(cluster, recording, result, tmp_path):
    shutil.copy(recording, tmp_path / "second.nwb")
    (tmp_path / "=bad.nwb").write_text("not NWB")

    def run(*extra):
        files = map(str, tmp_path.glob("*.nwb"))
        status = main(["batch", *files, "--summary", str(tmp_path / "s.csv"), *extra])
        return status, pd.read_csv(tmp_path / "s.csv")

    status, table = run("--window", "0.4", "--workers", "2")
    assert (
        status == 1
        and table["status"].tolist() == ["failed", "done", "done"]
        and "text file" in table["message"][0]
    )
    assert convseq.read_nwb(tmp_path / "second.convseq.nwb").events.equals(result.events)
    (tmp_path / "=bad.nwb").unlink()
    status, table = run("--window", "0.4", "--scheduler", cluster.scheduler.address)
    assert (
        status == 0
        and table["status"].tolist() == ["skipped"] * 2
        and table["n_events"][0] == len(result.events)
    )
    status, table = run("--window", "0.5", "--scheduler", cluster.scheduler.address)
    assert status == 1 and "other options" in table["message"][0]


def test_a_killed_worker_loses_nothing(cluster, recording, tmp_path):
    files = [shutil.copy(recording, tmp_path / f"day{k}.nwb") for k in range(5)]
    rows = batch.run(
        batch.plan(files, None, {}, {"window": 0.4}, False), None, cluster.scheduler.address
    )
    first, pids = next(rows), cluster.run(os.getpid)
    for _ in range(200):
        if busy := [worker for worker, tasks in cluster.processing().items() if tasks]:
            break
        time.sleep(0.01)
    os.kill(pids[busy[0]], signal.SIGKILL)
    rows = [first, *rows]
    assert len(rows) == 5 and all(row["status"] in ("done", "skipped") for row in rows)
    assert all(len(convseq.read_nwb(row["result"]).events) > 30 for row in rows)


def test_inputs_with_one_name_get_separate_results(tmp_path):
    jobs = batch.plan(
        [tmp_path / "a" / "phy", tmp_path / "b" / "phy", tmp_path / "a" / "phy"],
        tmp_path,
        {},
        {},
        False,
    )
    assert len(jobs) == len({job.output for job in jobs}) == 2
