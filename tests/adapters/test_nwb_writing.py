"""Results into NWB files, and back."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pynapple as nap
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

import convseq
from convseq import ConvSeqError, read_nwb, write_nwb


def inventory(path):
    """Every attribute and dataset in a file."""
    with h5py.File(path) as file:

        def plain(value):
            return (
                file[value].name
                if isinstance(value, h5py.Reference)
                else repr(np.asarray(value).tolist())
            )

        def note(name, item):
            items[name] = (
                {key: plain(value) for key, value in item.attrs.items()},
                isinstance(item, h5py.Dataset) and plain(item[()]),
            )

        items = {}
        note("/", file)
        file.visititems(note)
    return items


def assert_only_added(result, path):
    before, errors = inventory(path), len(pynwb.validate(path=path))
    write_nwb(result, path)
    after = inventory(path)
    assert {name: after[name] for name in before} == before
    assert all(name.startswith("processing") for name in after.keys() - before.keys())
    assert len(pynwb.validate(path=path)) == errors and read_nwb(path) == result
    with pynwb.NWBHDF5IO(path) as io:
        linked = io.read().processing["convseq"]["convseq_units"]["unit"]
        assert linked.table.id[:][linked.data[:]].tolist() == result.unit_ids.tolist()


def test_writing_only_adds_and_pynapple_reads_it(result, recording):
    def complaints():
        return {
            m.check_function_name
            for m in inspect_nwbfile(
                recording, importance_threshold=Importance.BEST_PRACTICE_VIOLATION
            )
        }

    before = complaints()
    assert_only_added(result, recording)
    assert complaints() == before
    data = nap.load_file(str(recording))
    assert isinstance(data["convseq_seq0"], nap.IntervalSet)
    np.testing.assert_allclose(data["convseq_seq0"].score, result.events["score"])
    np.testing.assert_allclose(data["convseq_response"].t, result.response_times, atol=1e-8)
    data.close()


@pytest.mark.parametrize(
    "name",
    ["neuroconv_tingley_stub", "dandi000009_anm00239123", "pynapple_A8604", "pynwb2019_test_Units"],
)
def test_older_files_keep_their_content_and_validity(shared, tmp_path, name):
    path = Path(shutil.copyfile(shared / "nwb" / f"{name}.nwb", tmp_path / "x.nwb"))
    spikes = convseq.load_spikes(path)
    units = dict(zip(spikes.unit_ids, spikes.times, strict=True))
    window = np.ptp(spikes.epochs) / 50
    assert_only_added(
        convseq.detect_sequences(units, window=window, method="published", n_sequences=2, steps=50),
        path,
    )


def test_every_kind_of_result_round_trips_alone(result, nothing, trains, tmp_path):
    named = {f"ü<{k}>": train for k, train in enumerate(trains)}
    peak = result.events["peak_time"][3]
    results = [
        result,
        nothing[1],
        convseq.apply_sequences(result, trains, epochs=[[peak - 0.25, peak + 0.25]]),
        convseq.detect_sequences(
            named, window=0.4, method="published", n_sequences=2, steps=5, epochs=[[1, 9], [20, 33]]
        ),
    ]
    assert [len(r.events) for r in results[1:3]] == [0, 1]
    for index, each in enumerate(results):
        write_nwb(each, path := tmp_path / f"{index}.nwb")
        assert read_nwb(path) == each and not pynwb.validate(path=path)


def test_equality_sees_values_and_dtypes(result):
    assert (
        replace(result, loss=result.loss + 1)
        != result
        != replace(result, events=result.events.astype({"sequence": "int32"}))
    )


def test_names_are_refused_replaced_or_kept_side_by_side(result, recording):
    other = replace(result, warnings=("second",))
    write_nwb(result, recording)
    content = recording.read_bytes()
    with pytest.raises(ConvSeqError, match="already holds"):
        write_nwb(other, recording)
    assert recording.read_bytes() == content
    write_nwb(other, recording, overwrite=True)
    write_nwb(result, recording, name="again")
    assert (
        read_nwb(recording, "convseq") == other
        and read_nwb(recording, "again") == result
        and not pynwb.validate(path=recording)
    )
    with pytest.raises(ConvSeqError, match="again, convseq"):
        read_nwb(recording)


def test_other_content_is_never_overwritten(result, recording, tmp_path):
    write_nwb(result, recording)
    with h5py.File(recording, "r+") as file:
        file["processing/behavior/position"] = file["processing/convseq/my_notes"] = [1]
    (tmp_path / "notes.txt").write_text("irreplaceable")
    for target, name, message in [
        (recording, "behavior", "not a convseq result"),
        (recording, "convseq", "my_notes"),
        (recording, "a/b", "cannot name"),
        (tmp_path / "notes.txt", "x", "text file"),
    ]:
        content = target.read_bytes()
        with pytest.raises(ConvSeqError, match=message):
            write_nwb(result, target, name=name, overwrite=True)
        assert target.read_bytes() == content


def test_a_file_with_other_units_is_refused(result, recording):
    with pytest.raises(ConvSeqError, match="right file"):
        write_nwb(replace(result, unit_ids=result.unit_ids + 100), recording)


def test_held_and_read_only_files_are_refused(result, recording):
    content, data = recording.read_bytes(), nap.load_file(str(recording))
    with pytest.raises(ConvSeqError, match="open elsewhere"):
        write_nwb(result, recording)
    data.close()
    recording.chmod(0o444)
    with pytest.raises(ConvSeqError, match="read-only"):
        write_nwb(result, recording)
    assert recording.read_bytes() == content


def test_an_open_nwbfile_gets_the_module(result, recording):
    with pynwb.NWBHDF5IO(recording, "r+") as io:
        write_nwb(result, nwbfile := io.read())
        write_nwb(result, nwbfile, overwrite=True)
        io.write(nwbfile)
    assert read_nwb(recording) == result


def test_a_newer_format_asks_for_an_upgrade(result, tmp_path):
    write_nwb(result, path := tmp_path / "x.nwb")
    with h5py.File(path, "r+") as file:
        file["processing/convseq/convseq_parameters/value"][0] = "5"
    with pytest.raises(ConvSeqError, match="Upgrade"):
        read_nwb(path)


def test_format_version_1_always_opens(trains):
    # Never regenerate this file: it stands for results that users have stored.
    stored = read_nwb(Path(__file__).parents[1] / "data" / "format-1.nwb")
    assert stored.units.query("member").sort_values("rank")["unit_id"].tolist() == list(range(15))
    assert stored.sequences["n_events"].tolist() == [len(stored.events)] == [40]
    assert stored.filters.shape == (1, 30, 100) and stored.parameters["window"] == 0.4
    assert (
        len(stored.response_times) == len(stored.responses)
        and len(stored.null)
        and len(stored.loss)
    )
    assert len(convseq.apply_sequences(stored, trains).events) >= 38
