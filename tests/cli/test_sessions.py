"""Every output belongs to one session, and is replaced only untouched."""

import csv
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pynwb
import pytest
from helpers import as_rows, blank, link, saved, sorter_folder, with_units
from nwbinspector import Importance, inspect_nwbfile

import convseq
from convseq import ConvSeqError, read_nwb, write_nwb
from convseq.cli import analyse, jobs


def day(number, trains, name):
    Path(f"day{number}").mkdir()
    path = Path(f"day{number}", name).absolute()
    if name == "rat.csv":
        pd.DataFrame(as_rows(trains)).to_csv(path, index=False)
    else:
        saved(with_units(blank(f"day-{number}", number), trains), path)
    return path


@pytest.mark.parametrize("name", ["rat.nwb", "rat.csv"])
def test_another_days_outputs_are_never_replaced(run, trains, other_trains, name, monkeypatch):
    def batch(source, overwrite):
        (job,) = jobs.plan([source], Path(), jobs.Task({}, {"window": 0.4}, overwrite))
        return jobs._analyse(job)

    first, second = day(1, trains, name), day(2, other_trains, name)
    assert [batch(first, own)["status"] for own in (False, True)] == ["done", "done"]
    assert run("report rat.convseq.nwb -o page.html --csv tables")[0] == 0
    before = {file: file.read_bytes() for file in Path().rglob("*.*")}
    for overwrite in (False, True):
        message = batch(second, overwrite)["message"]
        assert "another session" in message and "day1" in message and "overwrite" not in message
    monkeypatch.delattr(analyse, "detect_sequences")
    for options in ("-o rat.convseq.nwb --name b", "--report page.html", "--csv tables"):
        assert "another session" in run(f"detect day2/{name} --overwrite {options}")[2]
    assert before == {file: file.read_bytes() for file in Path().rglob("*.*")}


def test_spikes_in_memory_are_told_by_their_counts(result, trains, other_trains, tmp_path):
    write_nwb(convseq.apply_sequences(result, trains), path := tmp_path / "results.nwb")
    write_nwb(convseq.apply_sequences(result, [t[t > 30] for t in trains]), path, name="late")
    write_nwb(convseq.apply_sequences(result, [t[t % 3 < 2] for t in trains]), path, name="laps")
    with pytest.raises(ConvSeqError, match="another session"):
        write_nwb(convseq.apply_sequences(result, other_trains), path, overwrite=True)


@pytest.mark.parametrize("where", ["", "-o link.nwb"])
def test_apply_never_replaces_the_fit_that_it_reads(run, result, recording, where):
    write_nwb(result, "recording.convseq.nwb")
    link(Path("link.nwb"), "recording.convseq.nwb")
    line = f"apply recording.convseq.nwb recording.nwb --name convseq --overwrite {where}"
    assert "is the fit that is being applied" in run(line)[2] and read_nwb("link.nwb") == result


def test_outputs_that_serve_as_epochs_are_not_replaced(run, result, recording):
    write_nwb(result, recording)
    result.to_csv("tables")
    line = "detect recording.nwb --overwrite --epochs"
    assert "are events of 'convseq'" in run(f"{line} convseq_seq0 --in-place")[2]
    assert "events.csv is the input" in run(f"{line} tables/events.csv --csv tables")[2]


def test_protected_and_edited_outputs_stay_and_modes_are_kept(nothing, tmp_path):
    result, page = nothing[1], tmp_path / "page.html"

    def write():
        return [convseq.write_report(result, page), *result.to_csv(tmp_path, overwrite=True)]

    for file in write():
        file.chmod(0o600)
    private = page.stat().st_mode  # on Windows, only whether it is read-only
    assert [file.stat().st_mode for file in write()] == [private] * 4
    for file in (page, tmp_path / "units.csv"):
        file.chmod(0o400)
        with pytest.raises(ConvSeqError, match=f"{file.name} is read-only"):
            write()
        file.chmod(0o600)
    page.write_text(page.read_text().replace("</h1>", "</h1>My notes"))
    with pytest.raises(ConvSeqError, match="page.html was changed"):
        write()


@pytest.mark.parametrize("name", ["a;=1+1;", "a\r=1+1", "a\n@x", "a\t+1", 'a;"=1', " =1"])
def test_no_cell_starts_a_formula_whatever_the_separator(result, tmp_path, name):
    path = replace(result, units=result.units.assign(unit_id=name)).to_csv(tmp_path)[2]
    assert len(pd.read_csv(path)) == len(result.units)
    for separator in ",;\t":
        with open(path, newline="") as file:
            found = [cell.strip() for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in found if cell.startswith(("=", "+", "@"))]


def test_a_results_file_keeps_the_subject(run, trains, tmp_path):
    facts = {"subject_id": "R7", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"}
    saved(with_units(blank(subject=pynwb.file.Subject(**facts)), trains), tmp_path / "x.nwb")
    assert run("detect x.nwb --window 0.4")[0] == run("apply x.convseq.nwb x.nwb")[0] == 0
    with pynwb.NWBHDF5IO("x.convseq.nwb") as io:
        assert facts.items() <= io.read().subject.fields.items()
    assert not list(inspect_nwbfile("x.convseq.nwb", importance_threshold=Importance.CRITICAL))


def test_batch_sees_curation_behind_a_link_and_a_changed_table_of_epochs(trains, tmp_path):
    folder, epochs = sorter_folder(tmp_path / "elsewhere", trains), tmp_path / "epochs.csv"
    (tmp_path / "sorted").mkdir()
    link(tmp_path / "sorted/sorter_output", folder)
    (folder / "round").symlink_to(tmp_path / "sorted")
    np.savetxt(epochs, [[0, 30]])
    (job,) = jobs.plan(
        [tmp_path / "sorted"], None, jobs.Task({}, {"window": 0.4, "epochs": str(epochs)}, False)
    )
    assert [jobs._analyse(job)["status"] for _ in range(2)] == ["done", "skipped"]
    (labels := folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tnoise\n")
    assert "older input" in jobs._analyse(job)["message"]
    labels.unlink()
    os.utime(epochs, (0, 0))
    assert "older input" in jobs._analyse(job)["message"]
