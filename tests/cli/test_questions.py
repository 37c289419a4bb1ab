"""Questions, tables and figures from the command line."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from distributed import LocalCluster

import convseq


@pytest.fixture
def day(maze_session, tmp_path):
    """The session's file, with its fit and its scan stored beside it."""
    path, fit, scan = maze_session
    convseq.write_nwb(fit, tmp_path / "day.convseq.nwb")
    convseq.write_nwb(scan, tmp_path / "day.convseq.nwb", name="convseq_replay")
    return Path(shutil.copy(path, tmp_path))


def test_each_answer_is_printed_exported_drawn_and_in_the_page(day, maze_session, run):
    _, fit, scan = maze_session
    Path("ids.csv").write_text(
        "Tracked cells\nday 1;day 2\n" + "".join(f"{n};{n}.0\n" for n in range(30))
    )
    status, out, _ = run(
        "report day.convseq.nwb --by turn --compare post pre --compare-routes 0 1 --csv out "
        "--against day.convseq.nwb --mapping ids.csv --figures out --format svg"
    )
    page = Path("day.convseq.html").read_text()
    for claim in "goes with turn = left", "more replay in post than in pre", "matches the other":
        assert status == 0 and claim in out and claim in page
    assert "follows" in page and "calibrated to the median position (cm)" in page
    expected = {
        "sequences_by_label": convseq.relate(fit, by="turn"),
        "period_comparison": convseq.compare_periods(scan, "post", "pre"),
        "route_comparison": convseq.compare_routes(scan, 0, 1),
        "sequence_comparison": convseq.compare_sequences(fit, fit, {n: n for n in range(30)}),
        "replay_paths": convseq.calibrate(fit, day).paths(scan),
        "transitions": fit.transitions,
        "replay/periods": scan.periods,
    }
    for name, table in expected.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"out/{name}.csv")[list(table)], table)
        if "/" not in name:
            assert ElementTree.parse(f"out/{name}.svg").findall(".//{*}text")

    # Nothing of the earlier questions stays, and nothing of the user's goes.
    Path("out/mine.svg").write_text("mine")
    again = "report day.convseq.nwb --csv out --figures out --format svg"
    assert "exists" in run(again)[2] and run(f"{again} --overwrite")[0] == 0
    assert not list(Path("out").glob("route_comparison.*")) and Path("out/mine.svg").exists()
    Path("out/transitions.svg").write_text("edited")
    assert "transitions.svg was changed" in run(f"{again} --overwrite")[2]


def test_a_bad_question_is_refused_before_the_fit(day, run):
    faults = {
        "--by side": "no column 'side'. They have: tags in epochs; turn in trials",
        "--replay --compare post sleep": "no period 'sleep'. It has: turn = left",
        "--compare post pre": "Add --replay",
        "--mapping day.nwb": "Give --against too",
    }
    for flags, message in faults.items():
        status, _, errors = run(f"detect day.nwb -o new.nwb {flags}")
        assert status == 1 and message in errors and not Path("new.nwb").exists()


def test_labels_from_a_file_are_answered_in_json_and_stay_text(recording, result, run):
    starts = result.events["start_time"]
    label = "<b>=$x^$</b>"
    rows = pd.DataFrame({"start": [*starts, *(starts + 0.35)], "duration": 0.1})
    rows.assign(kind=[label] * len(starts) + ["=off"] * len(starts)).to_csv("t.csv", index=False)
    line = "detect recording.nwb --window 0.4 --intervals t.csv --json --report --csv out"
    answer = json.loads(run(f"{line} --figures out")[1])["sequences_by_label"]
    assert [row["label"] for row in answer if row["q_value"] < 0.01] == [label]
    assert "<b>=" not in Path("recording.convseq.html").read_text()
    assert "'=off" in Path("out/sequences_by_label.csv").read_text()
    assert Path("out/sequences_by_label.pdf").read_bytes().startswith(b"%PDF")


def test_a_batch_pools_its_sessions(day, run):
    convseq.simulate.maze_session(seed=3).to_nwb("later.nwb")
    cluster = LocalCluster(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=1)
    with cluster:
        line = (
            f"batch day.nwb later.nwb -o out --window 4.5 --scheduler {cluster.scheduler_address}"
        )
        assert run(line)[0] == 0 and not Path("out/convseq-summary-periods.csv").exists()
        status, out, _ = run(full := f"{line} --replay --compare post pre --by turn --figures out")
    assert status == 0 and out.count("] done") == 2 and Path("out/across_sessions.pdf").exists()
    scans = {
        own: convseq.read_nwb(f"out/{own}.convseq.nwb", "convseq_replay")
        for own in ("day", "later")
    }
    for name in "periods", "sequences":
        table = pd.read_csv(f"out/convseq-summary-{name}.csv").set_index("session")
        column = {"periods": "p_value", "sequences": "replay_p_value"}[name]
        for session, scan in scans.items():
            assert table[column][session].tolist() == pytest.approx(
                getattr(scan, name)[column].tolist()
            )
    overall = pd.read_csv("out/convseq-summary-across_sessions.csv").set_index("session")
    assert overall["difference"].between(0.25, 0.45).all() and overall.index[-1] == "mean"
    assert run("report out/day.convseq.nwb --figures out")[0] == 0
    assert Path("out/across_sessions.pdf").exists() and Path("out/session.pdf").exists()
    assert run(full)[1].count("] skipped") == 2
    assert run(line)[0] == 0 and not Path("out/convseq-summary-periods.csv").exists()
