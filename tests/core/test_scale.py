"""Long recordings, threads and clusters."""

import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import convseq
from convseq import Settings, simulate
from convseq.analysis import scan
from convseq.cli import cluster as dask_jobs
from convseq.cli import jobs as batch
from convseq.cli import main
from convseq.core.hmm import single_chain
from convseq.core.runtime import runner
from convseq.core.search.proposals import correlograms
from convseq.simulate import Planted, plant


@pytest.fixture(scope="module")
def cluster():
    local = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with local, Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("epochs", [None, [[0, 17.3], [18, 18.9], [20, 60]]])
def test_chunks_do_not_change_the_events(result, trains, monkeypatch, epochs):
    whole = convseq.apply_sequences(result, trains, epochs=epochs).events
    monkeypatch.setattr(single_chain, "_CHUNK_STEPS", 500)
    chunked = convseq.apply_sequences(result, trains, epochs=epochs).events
    assert len(whole) > 30
    # The surrogates are drawn chunk by chunk, so the p-values are other draws.
    same = ["start_time", "peak_time", "stop_time", "score", "speed", "strength"]
    pd.testing.assert_frame_equal(chunked[same], whole[same], rtol=1e-4, atol=1e-9)


def test_a_rare_sequence_is_found_beside_a_common_one():
    both = [Planted(range(20), 0.2, 1200, 0.008), Planted(range(20, 45), 0.2, 15, 0.006)]
    simulation = plant(both, n_units=60, duration=2400, rate=0.5)
    result = convseq.detect_sequences(
        simulation.spikes, window=0.3, settings=Settings(sample_spikes=2000)
    )
    assert len(result.sequences) == 2 and (simulate.score(result, simulation)["f1"] > 0.93).all()
    assert not result.warnings


def test_a_search_that_starts_from_some_units_says_so(trains, monkeypatch):
    monkeypatch.setattr(correlograms, "_MOST_TRIGGERS", 10)
    with pytest.warns(convseq.ConvSeqWarning, match="only 10 of the 30 units.*under 12 members"):
        assert len(convseq.detect_sequences(trains, window=0.4).sequences) == 1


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


def test_threads_each_take_one_core_keep_the_order_and_pass_errors_on():
    with threadpool_limits(8, "openmp"), runner.Runner("cpu", False) as local:
        shares = local.map(lambda task: (task, torch.get_num_threads()), range(2))
        with pytest.raises(ZeroDivisionError):
            local.map(lambda task: 1 / task, range(9))
    assert shares == [(0, 1), (1, 1)]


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
        batch.plan(files, None, batch.Task({}, {"window": 0.4}, False)),
        None,
        cluster.scheduler.address,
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
        batch.Task({}, {}, False),
    )
    assert len(jobs) == len({job.output for job in jobs}) == 2


def test_a_task_that_kills_every_worker_fails_alone(monkeypatch):
    monkeypatch.setattr(dask_jobs, "_STRIKES", 1)

    def work(number):
        return os._exit(1) if number == 1 else 2 * number

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        answers = dict(dask_jobs.each(work, [0, 1, 2, 3], 1, None))
    assert isinstance(answers.pop(1), Exception) and answers == {0: 0, 2: 4, 3: 6}


def test_a_client_waits_for_a_worker_and_outlives_one():
    local = LocalCluster(
        n_workers=0,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    )
    with local, Client(local, set_as_default=False) as client, ThreadPoolExecutor(1) as pool:

        def job():
            with runner.Runner("auto", False, client) as remote:
                return remote.map(lambda task: time.sleep(0.3) or task + 1, range(6))

        answer = pool.submit(job)
        time.sleep(0.5)
        assert not answer.done()
        local.scale(1)
        client.wait_for_workers(1)
        client.sync(next(iter(local.workers.values())).close)
        local.scale(2)
        assert answer.result(60) == [1, 2, 3, 4, 5, 6]
