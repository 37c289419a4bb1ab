"""Spikes out of NWB files."""

import io as streams
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pynwb
import pytest
import remfile
import zarr
from helpers import blank, saved, with_units
from pynwb.behavior import EyeTracking, Position, SpatialSeries
from pynwb.misc import Units
from pynwb.ophys import Fluorescence, ImageSegmentation, OpticalChannel

import convseq
from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes
from convseq.adapters.nwb import read
from convseq.data.spikes import behaviour_of


def assert_same(spikes, trains):
    assert [t.tolist() for t in spikes.times] == [t.tolist() for t in trains]


def test_path_open_file_and_table_agree_even_in_pieces(recording, trains, monkeypatch):
    monkeypatch.setattr(read, "_PIECE", 100)
    assert_same(load_spikes(recording), trains)
    with pynwb.NWBHDF5IO(recording) as io:
        nwbfile = io.read()
        assert_same(load_spikes(nwbfile), trains)
        assert_same(load_spikes(nwbfile.units), trains)
    with pytest.raises(ConvSeqError, match="Keep its file open"):
        load_spikes(nwbfile)


@pytest.mark.parametrize("in_memory", [True, False])
def test_queries_tags_and_unobserved_time(tmp_path, in_memory):
    nwbfile = blank()
    nwbfile.add_unit_column("quality", "")
    for unit, quality, seen in [
        (9, "good", [[0, 10]]),
        (2, "mua", [[0, 4], [3, 8]]),
        (9, "good", [[0, 10]]),
    ]:
        nwbfile.add_unit(
            id=unit,
            spike_times=np.arange(10) + 0.5,
            quality=quality,
            obs_intervals=np.array(seen, float),
        )
    nwbfile.add_invalid_time_interval(1.0, 2.0)
    nwbfile.add_epoch(0.0, 3.0, ["track", "light"])
    nwbfile.add_epoch(5.0, 7.0, ["track"])
    source = nwbfile if in_memory else saved(nwbfile, tmp_path / "x.nwb")
    with (
        pytest.warns(ConvSeqWarning, match="different obs_intervals"),
        pytest.warns(ConvSeqWarning, match="more than once"),
    ):
        raster = bin_spikes(source, 1)
    assert (
        raster.unit_ids.tolist() == [9, 2, 9]
        and raster.epochs.tolist() == [[0, 1], [2, 8]]
        and raster.to_dense().all()
    )
    assert bin_spikes(source, 1, units="quality == 'good'").epochs.tolist() == [[0, 1], [2, 10]]
    assert bin_spikes(source, 1, epochs="track").epochs.tolist() == [[0, 1], [2, 3], [5, 7]]
    assert bin_spikes(source, 1, epochs=nwbfile.epochs).shape == (3, 4)


def test_several_tables_are_listed_and_the_chosen_one_is_linked(tmp_path, trains):
    nwbfile, other = blank(), Units(name="curated")
    nwbfile.add_unit(spike_times=[1.0])
    for train in trains:
        other.add_unit(spike_times=train, id=5)
    nwbfile.create_processing_module("ecephys", "").add(other)
    path = saved(nwbfile, tmp_path / "x.nwb")
    with pytest.raises(ConvSeqError, match="processing/ecephys/curated, units"):
        load_spikes(path)
    convseq.write_nwb(
        convseq.detect_sequences(load_spikes(path, table="curated"), window=0.4), path
    )
    with pynwb.NWBHDF5IO(path) as io:
        region = io.read().processing["convseq"]["convseq_units"]["unit"]
        assert region.table.name == "curated" and region.data[:].tolist() == list(range(30))


def test_calcium_traces_become_onsets_linked_to_their_rois(tmp_path, simulation):
    onsets = bin_spikes(simulation.spikes, 0.01).to_dense()
    traces = (
        20.0 * onsets
        + 10 * np.roll(onsets, 1, 1)
        + np.random.default_rng(0).uniform(-1, 1, onsets.shape)
    )
    nwbfile = blank()
    plane = nwbfile.create_imaging_plane(
        name="plane",
        optical_channel=OpticalChannel("green", "", 500.0),
        description="",
        device=nwbfile.create_device(name="scope"),
        excitation_lambda=900.0,
        indicator="GCaMP",
        location="CA1",
    )
    module, segmentation, fluorescence = (
        nwbfile.create_processing_module("ophys", ""),
        ImageSegmentation(),
        Fluorescence(),
    )
    module.add([segmentation, fluorescence])
    rois = segmentation.create_plane_segmentation(description="", imaging_plane=plane, name="cells")
    for roi in range(32):
        rois.add_roi(id=100 + roi, pixel_mask=[(roi, 0, 1.0)])
    region = rois.create_roi_table_region(description="", region=list(range(2, 32)))
    fluorescence.create_roi_response_series(
        name="dff", data=traces.T, rois=region, unit="a.u.", starting_time=7.0, rate=100.0
    )
    path = saved(nwbfile, tmp_path / "x.nwb")
    result = convseq.detect_sequences(path, window=0.4)
    assert result.units.query("member").sort_values("rank")["unit_id"].tolist() == list(
        range(102, 117)
    )
    assert (
        convseq.simulate.score_peaks(
            result.events["peak_time"] - 7, simulation.events["peak_time"], 0.03
        )["f1"]
        > 0.95
    )
    assert (
        load_spikes(nwbfile).n_spikes
        == load_spikes(path).n_spikes
        > load_spikes(path, threshold=12).n_spikes
    )
    convseq.write_nwb(result, path)
    with pynwb.NWBHDF5IO(path) as io:
        assert io.read().processing["convseq"]["convseq_units"]["unit"][:].index.tolist() == list(
            range(102, 132)
        )


def test_a_streamed_file(recording, trains):
    # A process of its own: a thread could deadlock on the lock that h5py holds while it waits.
    command = [sys.executable, Path(__file__).with_name("range_server.py"), recording]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            remote = remfile.File(f"http://127.0.0.1:{int(server.stdout.readline())}/x.nwb")
            with pynwb.NWBHDF5IO(file=h5py.File(remote), mode="r") as io:
                spikes = load_spikes(io.read())
        finally:
            server.kill()
    assert_same(spikes, trains)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_is_read_but_never_written(tmp_path, recording, trains, result, version):
    store = tmp_path / "x.nwb.zarr"
    units = zarr.open_group(
        store, zarr_format=version, attributes={"nwb_version": "2.7.0"}
    ).create_group("units")
    units.attrs["neurodata_type"] = "Units"
    with h5py.File(recording) as file:
        columns = {name: data[:] for name, data in file["units"].items()}
    # Not within that loop: it holds h5py's lock, which a finaliser on zarr's thread may wait for.
    for name, data in columns.items():
        units.create_array(name, data=data)
    (store / "units/group").mkdir()
    (store / "units/group/.zarray").write_text(
        json.dumps({"filters": [{"id": "pickle"}], "shape": [30]})
    )
    assert_same(load_spikes(store), trains)
    with pytest.raises(ConvSeqError, match="Zarr store"):
        convseq.write_nwb(result, store)


def test_reading_leaves_no_trace_and_no_handle(recording):
    recording.chmod(0o444)
    before = (
        recording.read_bytes(),
        recording.stat().st_mtime_ns,
        h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE),
    )
    load_spikes(recording)
    assert before == (
        recording.read_bytes(),
        recording.stat().st_mtime_ns,
        h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE),
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b[: len(b) // 2], "truncated"),
        (lambda b: b"hello", "text file"),
        (lambda b: b"", "empty"),
    ],
)
def test_damaged_files_are_told_apart(recording, damage, message):
    recording.write_bytes(damage(recording.read_bytes()))
    with pytest.raises(ConvSeqError, match=message):
        load_spikes(recording)


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("dandi000009_anm00239123", (4, 34_057)),
        ("pynapple_A8604", (3, 21_354)),
        ("neuroconv_tingley_stub", (10, 1725)),
        ("pynwb2019_test_Units", (2, 6)),
        ("allen_ecephys_truncated", "index and the data .* disagree"),
        ("pynwb_1.0.2_nwbfile", "no Units table"),
        ("nwb1_retina_20080606_R1", "NWB 1"),
        ("ophys_nwb_test", "3 RoiResponseSeries"),
    ],
)
def test_files_as_other_tools_write_them(shared, name, outcome):
    path = shared / "nwb" / f"{name}.nwb"
    if isinstance(outcome, str):
        with pytest.raises(ConvSeqError, match=outcome):
            load_spikes(path)
    else:
        spikes = load_spikes(path)
        assert (spikes.n_units, spikes.n_spikes) == outcome


def test_a_real_series_loads_by_name(shared):
    path = shared / "nwb/ophys_nwb_test.nwb"
    with pytest.raises(ConvSeqError) as refusal:
        load_spikes(path)
    series = str(refusal.value).split(": ")[1].split(",")[0]
    assert load_spikes(path, series=series, include_noise=True).n_units == 15
    assert load_spikes(path, series=series).n_units == 7  # those that its iscell accepts


def test_several_probes_are_read_together_and_stored(run, tmp_path, trains):
    nwbfile = blank()
    for name, own in (("probe0", trains[:8]), ("probe1", trains[8:])):
        nwbfile.create_processing_module(name, "").add(with_units(Units(name=name), own))
    path = saved(nwbfile, tmp_path / "x.nwb")
    spikes = load_spikes(path, table=["probe0", "probe1"])
    assert_same(spikes, trains)
    assert spikes.unit_ids[[0, 8]].tolist() == ["probe0_0", "probe1_0"]
    assert load_spikes(spikes, units="table == 'probe0'").n_units == 8
    assert run("detect x.nwb --table probe0 --table probe1 --window 0.4 --in-place")[0] == 0
    stored = convseq.read_nwb(path)
    assert stored.sequences["n_members"].tolist() == [15]
    assert convseq.apply_sequences(stored, path).events.equals(stored.events)


def imaged(onsets):
    """A plane for each half of the cells, the second half a frame later. One ROI is not valid."""
    nwbfile = blank()
    plane = nwbfile.create_imaging_plane(
        name="plane", optical_channel=OpticalChannel("green", "", 500.0), description="",
        device=nwbfile.create_device(name="scope"), excitation_lambda=900.0, indicator="GCaMP",
        location="CA1",
    )  # fmt: skip
    segmentation, fluorescence = ImageSegmentation(), Fluorescence()
    nwbfile.create_processing_module("ophys", "").add([segmentation, fluorescence])
    for n, own in enumerate(np.split(onsets, 2)):
        rois = segmentation.create_plane_segmentation("", plane, f"cells{n}")
        rois.add_column("valid_roi", "")
        for roi in range(len(own)):
            rois.add_roi(pixel_mask=[(roi, 0, 1.0)], valid_roi=(n, roi) != (1, 0))
        region = rois.create_roi_table_region(description="", region=list(range(len(own))))
        fluorescence.create_roi_response_series(
            f"plane{n}", own.T.astype(int), "a.u.", region, starting_time=n / 20, rate=10.0
        )
    return nwbfile


def test_several_planes_share_their_frames_and_invalid_rois_are_left_out(tmp_path):
    onsets = np.random.default_rng(0).random((6, 200)) < 0.1
    path = saved(imaged(onsets), tmp_path / "x.nwb")
    with pytest.warns(ConvSeqWarning, match="1 ROIs marked as not cells .*plane1_0"):
        spikes = load_spikes(path, series=["plane0", "plane1"])
    np.testing.assert_array_equal(bin_spikes(spikes, 0.1).to_dense(), np.delete(onsets, 3, 0))


@pytest.mark.filterwarnings("ignore:.*xperimental")
def test_an_enumerated_column_is_read_as_its_words(tmp_path):
    nwbfile = blank()
    nwbfile.add_unit_column("quality", "", enum=True)
    for quality in ("mua", "noise", "good"):
        nwbfile.add_unit(spike_times=[1.0, 2.0], quality=quality)
    assert load_spikes(nwbfile).unit_ids.tolist() == [0, 2]
    path = saved(nwbfile, tmp_path / "x.nwb")
    assert load_spikes(path).metadata["quality"].to_dict() == {0: "mua", 2: "good"}


def test_milliseconds_are_flagged_and_stored_events_stay_in_seconds(tmp_path, trains):
    nwbfile = with_units(blank(), [t * 1000 for t in trains], obs_intervals=[[0.0, 60_000.0]])
    nwbfile.add_trial(1000.0, 30_000.0)
    nwbfile.add_trial(40_000.0, np.nan)
    path = saved(nwbfile, tmp_path / "x.nwb")
    with pytest.raises(ConvSeqError, match="implausible.*time_unit"):
        bin_spikes(path, 0.01)
    result = convseq.detect_sequences(load_spikes(path, time_unit="ms"), window=0.4)
    convseq.write_nwb(result, path)
    spikes = load_spikes(path, time_unit="ms")
    np.testing.assert_array_equal(
        spikes.named_epochs["convseq_seq0"][:, 0], result.events["start_time"]
    )
    with pytest.warns(ConvSeqWarning, match="1 of the 2 epochs have no start or stop"):
        assert bin_spikes(spikes, 1, epochs="trials").epochs.tolist() == [[1, 30]]


def test_gaze_is_not_position_and_a_fast_series_is_not_streamed(tmp_path, trains):
    def series(name, samples):
        return SpatialSeries(
            name=name, data=np.ones((samples, 2)), reference_frame="", rate=samples / 60
        )

    nwbfile = with_units(blank(), trains)
    nwbfile.create_processing_module("behavior", "").add(
        [
            EyeTracking(series("position", 600)),
            Position([series("xy", 600), series("wheel", 400_000)]),
        ]
    )
    path, fetched = saved(nwbfile, tmp_path / "x.nwb"), []

    class Counted(streams.FileIO):
        def readinto(self, buffer):
            fetched.append(len(buffer))
            return super().readinto(buffer)

    with Counted(path) as file, pynwb.NWBHDF5IO(file=h5py.File(file), mode="r") as io:
        spikes = load_spikes(io.read())
    assert list(behaviour_of(spikes).signals) == ["xy (meters)"] and "wheel" in spikes.reading
    assert 0 < sum(fetched) < path.stat().st_size / 5


def test_trials_that_overlay_each_other_are_refused():
    nwbfile = with_units(blank(), [[0.1, 0.15, 0.7], [0.2, 0.9]])
    for _ in range(5):
        nwbfile.add_trial(0.0, 1.0)
    with pytest.raises(ConvSeqError, match="clock restarts"):
        load_spikes(nwbfile)
