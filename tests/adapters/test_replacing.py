"""convseq replaces only what it wrote, and what nothing else depends on."""

import json
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
from hdmf.common import DynamicTable, DynamicTableRegion
from helpers import SEEDED
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import convseq
from convseq import ConvSeqError, ConvSeqWarning, read_nwb, write_nwb
from convseq.cli import analyse, jobs
from convseq.simulate import Planted, plant

DATA = Path(__file__).parents[1] / "data"


def refer(nwbfile):
    region = DynamicTableRegion(
        name="event", data=[0], description="", table=nwbfile.processing["convseq"]["convseq_seq0"]
    )
    nwbfile.add_analysis(DynamicTable(name="picked", description="", id=[0], columns=[region]))


def curate(nwbfile):
    table = nwbfile.processing["convseq"]["convseq_seq0"]
    table.add_column("curated", "", data=[True] * len(table))


def link(file):
    file["analysis/mine"] = h5py.SoftLink("/processing/convseq/convseq_response")


def edit(file):
    file["processing/convseq/convseq_seq0/start_time"][0] -= 0.01


def annotate(file):
    file["processing/convseq/convseq_seq0"].attrs["checked_by"] = "me"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (refer, "referred to by /analysis/picked"),
        (curate, "curated"),
        (link, "/analysis/mine"),
        (edit, "edited"),
        (annotate, "checked_by"),
    ],
)
def test_a_result_that_others_built_on_is_not_replaced(
    run, result, recording, monkeypatch, change, message
):
    write_nwb(result, recording)
    if change in (refer, curate):
        with pynwb.NWBHDF5IO(recording, "r+") as io:
            change(nwbfile := io.read())
            io.write(nwbfile)
    else:
        with h5py.File(recording, "r+") as file:
            change(file)
    content = recording.read_bytes()
    monkeypatch.delattr(analyse, "detect_sequences")
    assert message in run("detect recording.nwb --in-place --overwrite")[2]
    with pytest.raises(ConvSeqError, match=message):
        write_nwb(result, recording, overwrite=True)
    assert recording.read_bytes() == content and len(read_nwb(recording).events) == len(
        result.events
    )


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_opens_works_and_can_be_replaced(version, trains, tmp_path):
    path = Path(shutil.copy(DATA / f"format-{version}.nwb", tmp_path))
    stored, spikes = read_nwb(path), trains if version == 1 else path
    assert np.isnan(stored.units["q_value"]).all() == (version == 1)
    assert stored.sequences["bits"].isna().all() == (version < 3)
    np.testing.assert_allclose(stored.phase_at(stored.events["peak_time"], 0), 0.5, atol=1e-6)
    again = convseq.apply_sequences(stored, spikes).events
    assert (
        convseq.simulate.score_peaks(again["peak_time"], stored.events["peak_time"], 0.02)["f1"]
        > 0.95
    )
    assert (convseq.label_spikes(stored, spikes)["event"] >= 0).sum() > 8 * len(stored.events)
    assert (
        "average event in phase"
        in convseq.write_report(stored, tmp_path / "page.html", source=spikes).read_text()
    )
    write_nwb(stored, path, overwrite=True)
    copies = [read_nwb(own) for own in tmp_path.glob("*.earlier.convseq.nwb")]
    assert read_nwb(path) == stored and copies == [stored] * (version < 3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_users_column_with_a_newer_name_is_not_replaced(version, tmp_path):
    path = Path(shutil.copy(DATA / f"format-{version}.nwb", tmp_path))
    with h5py.File(path, "r+") as file:
        table = file["processing/convseq/convseq_sequences"]
        table.copy("duration", "bits")
    before = path.read_bytes()
    with pytest.raises(convseq.ConvSeqError, match="was edited after"):
        write_nwb(read_nwb(path), path, overwrite=True)
    assert path.read_bytes() == before


def places_in(path):
    """Every object under the module, and every attribute, as (path, attribute or None)."""
    with h5py.File(path) as file:
        module, names = file["processing/convseq"], ["."]
        module.visit(names.append)
        return [(name, key) for name in names for key in (None, *module[name].attrs)]


def alter(module, name, key, how, number):
    item = module[name]
    if how == "add" and key is None and isinstance(item, h5py.Group):
        free = [n for n in ("unit", "timestamps", "starting_time", "bits", "mine") if n not in item]
        item[free[number % len(free)]] = [1]
    elif how == "remove" and (key or name != "."):
        (item.attrs if key else module).__delitem__(key or name)
    elif how == "add" or key or isinstance(item, h5py.Group):
        item.attrs[key if key and how != "add" else "note"] = "mine"
    else:
        cell = np.unravel_index(number % item.size, item.shape)
        item[cell] = "mine" if item.dtype == object else not item[cell]


@settings(SEEDED, max_examples=80)
@given(
    version=st.sampled_from([1, 2, 3, 3, 3]),
    how=st.sampled_from(["add", "remove", "change", "change"]),
    number=st.integers(0, 10**6),
    data=st.data(),
)
def test_any_edit_under_a_module_blocks_its_replacement(
    tmp_path_factory, version, how, number, data
):
    original = DATA / f"format-{version}.nwb"
    name, key = data.draw(st.sampled_from(places_in(original)))
    # Earlier formats have no seal. Their values are kept in a copy instead.
    assume(version == 3 or how == "add" or key not in (None, "colnames", "rate"))
    path = Path(shutil.copy(original, tmp_path_factory.getbasetemp() / "any-edit.nwb"))
    with h5py.File(path, "r+") as file:
        alter(file["processing/convseq"], name, key, how, number)
    content = path.read_bytes()
    with pytest.raises(ConvSeqError, match="not replaced"):
        write_nwb(read_nwb(original), path, overwrite=True)
    assert path.read_bytes() == content


def test_a_module_that_pynwb_wrote_or_exported_is_replaceable_until_edited(result, recording):
    with pynwb.NWBHDF5IO(recording, "r+") as io:
        write_nwb(result, nwbfile := io.read())
        ranks = nwbfile.processing["convseq"]["convseq_units"]["rank"].data
        ranks[0] += 1
        with pytest.raises(ConvSeqError, match="was edited"):
            write_nwb(result, nwbfile, overwrite=True)
        ranks[0] -= 1
        io.write(nwbfile)
    copy = recording.with_name("copy.nwb")
    with pynwb.NWBHDF5IO(recording) as source, pynwb.NWBHDF5IO(copy, "w") as target:
        target.export(source)
    for path in (recording, copy):
        write_nwb(second := replace(result, warnings=("second",)), path, overwrite=True)
        assert read_nwb(path) == second


def test_pynapple_shows_the_phase_as_a_tsd(result, recording):
    with warnings.catch_warnings(action="error"):
        write_nwb(result, recording)
    data = nap.load_file(recording)
    phase = data["convseq_phase0"]
    assert isinstance(phase, nap.Tsd) and len(phase) == len(result.alignment)
    np.testing.assert_allclose(
        phase.values[:], result.phase_at(np.sort(result.alignment["time"]), 0), atol=1e-6
    )
    data.close()


def test_only_untouched_tables_are_replaced(run, result, trains, tmp_path):
    paths = result.to_csv("tabs")
    assert result.to_csv("tabs", overwrite=True) == paths
    paths[1].write_text(paths[1].read_text().replace("0,", "1,", 1))
    with pytest.raises(ConvSeqError, match="events.csv was changed"):
        result.to_csv("tabs", overwrite=True)
    paths[1].unlink()
    pd.DataFrame(
        {"unit": np.repeat(range(30), list(map(len, trains))), "time": np.concatenate(trains)}
    ).to_csv(paths[2], index=False)
    assert "units.csv is the input" in run("detect tabs/units.csv --csv tabs --overwrite")[2]
    assert convseq.load_spikes(paths[2]).n_units == 30


def test_a_tilde_is_the_home_folder(run, recording, monkeypatch, tmp_path):
    monkeypatch.setenv("USERPROFILE" if sys.platform == "win32" else "HOME", str(tmp_path))
    assert "The output is the input" in run("detect recording.nwb --output=~/recording.nwb")[2]
    assert run("detect recording.nwb --window 0.4 --csv=~/x")[0] == 0
    assert (tmp_path / "x/events.csv").exists() and not (tmp_path / "~").exists()


def test_another_session_is_not_written_into_and_warns_when_scanned(
    run, result, recording, trains, monkeypatch
):
    plant([Planted(range(15), 0.2, 40, 0.006)], n_units=30, duration=60, seed=1).to_nwb("other.nwb")
    content = Path("other.nwb").read_bytes()
    monkeypatch.delattr(analyse, "detect_sequences")
    assert "another session" in run("detect recording.nwb -o other.nwb")[2]
    for own in (result, convseq.detect_sequences(trains, window=0.4)):
        with pytest.raises(ConvSeqError, match="another session"):
            write_nwb(own, "other.nwb")
    assert Path("other.nwb").read_bytes() == content
    with pytest.warns(ConvSeqWarning, match="sorted together"):
        convseq.apply_sequences(result, "other.nwb")
    assert not convseq.apply_sequences(result, recording, epochs=[[0, 30]]).warnings


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not show a file's writers")
def test_a_writer_that_takes_no_lock_is_seen(result, recording):
    code = f"f = open({str(recording)!r}, 'r+b'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(ConvSeqError, match=f"open for writing in process {writer.pid}"):
            write_nwb(result, recording)
        writer.communicate(b"\n")


def test_a_file_of_external_links_is_read_and_written(result, recording, tmp_path):
    content, copy = recording.read_bytes(), tmp_path / "copy.nwb"
    with (
        pynwb.NWBHDF5IO(recording) as source,
        pynwb.NWBHDF5IO(copy, "w", manager=source.manager) as io,
    ):
        io.write(source.read().copy())
    assert convseq.load_spikes(copy).n_spikes == convseq.load_spikes(recording).n_spikes
    write_nwb(result, copy)
    assert read_nwb(copy) == result and recording.read_bytes() == content
    recording.unlink()
    with pytest.raises(ConvSeqError, match="link into .*recording.nwb"):
        convseq.load_spikes(copy)


def test_any_failure_to_save_keeps_the_result(result, recording, monkeypatch):
    monkeypatch.setattr(jobs, "write_nwb", lambda *_, **__: {}["surprise"])
    with pytest.raises(ConvSeqError, match="kept in"):
        jobs.save(result, recording, "convseq", False, recording)
    assert read_nwb(recording.with_name("recording.convseq.nwb")) == result


@pytest.fixture(scope="module")
def stored(result, tmp_path_factory):
    write_nwb(result, path := tmp_path_factory.mktemp("stored") / "result.nwb")
    return path


VALUES = [
    None,
    "abc",
    "auto",
    "replay",
    "",
    0,
    -1,
    1e-9,
    1e300,
    10**400,
    0.5,
    3,
    True,
    [],
    [0.1, 5],
    [None],
    {},
    {"a": 1},
]


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(row=st.integers(0, 60), value=st.sampled_from(VALUES))
def test_edited_parameters_give_a_clear_error_or_a_result_that_works(stored, trains, row, value):
    with h5py.File(path := shutil.copy(stored, stored.with_name("edited.nwb")), "r+") as file:
        values = file["processing/convseq/convseq_parameters/value"]
        values[row % len(values)] = json.dumps(value)
    try:
        result = read_nwb(path)
        applied = convseq.apply_sequences(result, trains, epochs=[[0, 6]])
    except ConvSeqError as error:
        assert "\n" not in str(error)
    else:
        assert (
            repr(result)
            and len(result.response_times) == len(result.responses)
            and len(applied.events) < 10
        )
