"""The commands."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import convseq
from convseq.cli import analyse, jobs, main


def test_help_and_import_load_nothing_heavy():
    code = (
        "import sys, convseq.cli as c; c.build_parser().format_help(); "
        "print({'torch', 'pandas', 'pynwb'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_detect_leaves_its_input_alone_and_the_rest_follow(run, recording, result, tmp_path):
    content = recording.read_bytes()
    status, out, _ = run("detect recording.nwb --window 0.4 --json --csv tables --report")
    assert status == 0 and recording.read_bytes() == content
    assert pd.DataFrame(json.loads(out)["events"]).equals(result.events)
    pd.testing.assert_frame_equal(pd.read_csv("tables/units.csv"), result.units)
    assert "average event in phase" in (tmp_path / "recording.convseq.html").read_text()
    assert run("apply recording.convseq.nwb recording.nwb --epochs 0:30 --speeds -1 1 1.5")[0] == 0
    assert convseq.read_nwb("recording.convseq.nwb", "convseq_applied").parameters["speeds"] == [
        -1,
        1,
        1.5,
    ]
    assert "convseq_applied: " in run("info recording.convseq.nwb")[1]


def test_in_place_then_info_and_report(run, recording, tmp_path):
    assert (
        "Found 1 significant sequence"
        in run("detect recording.nwb --window 0.4 --in-place --units unit_id<20")[1]
    )
    facts = json.loads(run("info recording.nwb --json")[1])
    assert facts["n_units"] == 30 and list(facts["results"]) == ["convseq"]
    recording.rename("moved.nwb")
    assert (
        run("report moved.nwb -o page.html")[0] == 0
        and "average event in phase" in (tmp_path / "page.html").read_text()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("detect absent.nwb --window 1", "does not exist"),
        ("detect recording.nwb --window 1e9", "window"),
        ("detect recording.nwb --bin-size 1e-320", "bin_size"),
        ("detect recording.nwb --steps 1000000000000", "steps"),
        ("detect recording.nwb --units " + "~" * 1000 + "a", "--units"),
        ("detect recording.nwb -o x.nwb --report x.nwb", "Two outputs"),
        ("detect recording.nwb --window 0,5", "decimal point"),
        ("detect recording.nwb --window 1 --epochs run", "no epochs named"),
        ("detect recording.nwb --window 1 -o recording.nwb", "--in-place"),
        ("detect recording.nwb --window 1 -o a/b.nwb", "does not exist"),
        ("detect recording.nwb --window 1 --report recording.nwb", "not a convseq report"),
        ("report recording.nwb", "no convseq result"),
        ("apply absent.nwb recording.nwb", "does not exist"),
        (
            "batch recording.nwb --window 1 --summary recording.nwb",
            "not a batch summary",
        ),
    ],
)
def test_a_users_error_is_one_line(run, recording, line, message):
    content = recording.read_bytes()
    status, out, err = run(line)
    assert status != 0 and not out and message in err and err.count("\n") == 1
    assert recording.read_bytes() == content


def test_an_unwritable_file_is_refused_before_the_fit(run, recording, monkeypatch):
    recording.chmod(0o444)
    monkeypatch.delattr(analyse, "detect_sequences")
    assert "read-only" in run("detect recording.nwb --window 1 --in-place")[2]


def test_a_result_that_cannot_be_saved_is_kept(run, recording, result, monkeypatch):
    def fit_then_lose_access(*args, **options):
        recording.chmod(0o444)
        return convseq.detect_sequences(*args, **options)

    monkeypatch.setattr(analyse, "detect_sequences", fit_then_lose_access)
    status, _, err = run("detect recording.nwb --window 0.4 --in-place")
    assert status == 1 and "kept in" in err
    assert convseq.read_nwb("recording.convseq.nwb").events.equals(result.events)


def test_a_matrix_file_is_found_again_for_the_report(run, simulation, tmp_path):
    np.save("matrix.npy", convseq.bin_spikes(simulation.spikes, 0.01).to_dense())
    assert "needs bin_size" in run("detect matrix.npy --window 0.4")[2]
    assert run("detect matrix.npy --window 0.4 --bin-size 0.01")[0] == 0
    assert run("report matrix.convseq.nwb")[0] == 0
    assert "average event in phase" in (tmp_path / "matrix.convseq.html").read_text()


def test_no_window_is_needed_and_replay_needs_no_speeds(run, tmp_path):
    convseq.simulate.run_and_replay().to_nwb("Łukasz.nwb")
    status, out, _ = run("detect Łukasz.nwb --epochs run --in-place --report")
    assert (
        status == 0
        and "Found 1 significant sequence," in out
        and "windows searched, from 0.06" in out
    )
    status, out, _ = run("apply Łukasz.nwb Łukasz.nwb --epochs rest --speeds replay --report")
    assert status == 0 and "There is replay of sequence 0." in out
    assert 36 <= len(convseq.read_nwb("Łukasz.convseq.nwb").events) <= 44


def test_a_name_that_the_terminal_cannot_show(recording, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    assert main(["info", str(recording.rename(recording.with_name("Łukasz.nwb")))]) == 0
    sys.stdout.flush()
    assert b"ukasz.nwb" in shown.getvalue()


def test_batch_expands_patterns_and_takes_any_file_name(run, result, recording, tmp_path):
    name = os.fsdecode(b"caf\xe9.nwb") if sys.platform == "linux" else "café.nwb"
    recording.rename(name)
    (job,) = jobs.plan([tmp_path / name], None, jobs.Task({}, {"window": [0.4]}, False))
    assert jobs._analyse(job)["status"] == "done"
    status, out, _ = run("batch *.nwb --window 0.4")
    assert status == 0 and "skipped" in out and len(pd.read_csv("convseq-summary.csv")) == 1


def test_one_display_covers_the_job(trains, capsys):
    convseq.detect_sequences(trains, window=[0.2, 0.4], progress=True)
    shown = capsys.readouterr().err
    stages = [
        "Reading",
        "Searching",
        "Timing the units",
        "testing events",
    ]
    assert [stage for stage in stages if stage not in shown] == [] and "\n" not in shown
