"""Spikes out of NWB files."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pynwb
import pytest
import remfile
import zarr
from pynwb.misc import Units
from pynwb.ophys import Fluorescence, ImageSegmentation, OpticalChannel

import convseq
from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes
from convseq.adapters.nwb import read


def blank():
    return pynwb.NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=UTC))


def saved(nwbfile, path):
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
    return path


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
        > load_spikes(path, threshold=30).n_spikes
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
