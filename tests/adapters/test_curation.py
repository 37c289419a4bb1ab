"""Labels, clocks and epochs are read as their owner meant them."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import as_rows, blank, contents, saved, sorter_folder, with_units
from pynwb.testing.mock import ophys

from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes

TRAINS = [[0.5, 2.0, 399.5], [1.0, 4.0], [1.5, 2.5, 5.0]]


@pytest.mark.parametrize("form", ["memory", "file", "frame"])
def test_a_list_of_labels_for_each_unit(form, tmp_path):
    nwbfile = blank()
    nwbfile.add_unit_column("curation_label", "", index=True)
    for train, labels in zip(TRAINS, (["mua", "accept"], ["noise", "reject"], []), strict=True):
        nwbfile.add_unit(spike_times=train, curation_label=labels)
    source = nwbfile.units.to_dataframe() if form == "frame" else nwbfile
    source = saved(nwbfile, tmp_path / "a.nwb") if form == "file" else source
    with pytest.warns(ConvSeqWarning, match="1 clusters labelled noise"):
        assert load_spikes(source).unit_ids.tolist() == [0, 2]
    for query in ("curation_label == 'accept'", "'MUA' in curation_label"):
        assert load_spikes(source, units=query).unit_ids.tolist() == [0]


def test_noise_is_a_word_within_a_label():
    labels = ["Noise?", "mua;artifact", "REJECT", "not noise", "non-noise", "low noise", "denoised"]
    table = pd.DataFrame({"unit": range(7), "time": 0.5, "sort_quality": labels})
    assert load_spikes(table).unit_ids.tolist() == [3, 4, 5, 6]


@pytest.mark.parametrize("typed", ["{}", "{}.", " {} "])
def test_a_label_that_is_typed_in_two_ways_is_one_label(tmp_path, typed):
    rows = [[n % 3, n / 10, ["good", "noise", "good"][n % 3], "CA1"] for n in range(60)]
    for row in rows[3:5]:
        row[2:] = typed.format(row[2].upper()), "ca1"
    pd.DataFrame(rows, columns=["unit", "time", "quality", "area"]).to_csv(
        file := tmp_path / "spikes.csv", index=False
    )
    spikes = load_spikes(file)
    assert spikes.unit_ids.tolist() == [0, 2] and list(map(len, spikes.times)) == [20, 20]
    assert spikes.metadata["area"].tolist() == ["CA1", "CA1"]


@pytest.mark.parametrize(("age", "kept"), [(3600, [0, 1, 2]), (0, [0, 1, 2]), (-3600, [0, 2])])
def test_the_newer_of_two_label_files_counts(tmp_path, age, kept):
    folder = sorter_folder(tmp_path / "phy", TRAINS)
    for name, label, time in (("info", "NOISE", 1e9 - age), ("bc_unitType", "GOOD", 1e9)):
        (file := folder / f"cluster_{name}.tsv").write_text(
            f"cluster_id\tbc_unitType\n1\t{label}\n"
        )
        os.utime(file, (time, time))
    with pytest.warns(ConvSeqWarning, match="disagree on the bc_unitType of clusters 1"):
        assert load_spikes(folder).unit_ids.tolist() == kept


def test_an_alf_folder_that_was_curated_in_phy(tmp_path):
    rows = as_rows(TRAINS)
    np.save(tmp_path / "spikes.times.npy", rows["time"])
    np.save(tmp_path / "spikes.clusters.npy", rows["unit"])
    np.save(tmp_path / "clusters.depths.npy", [[10], [20], [30]])
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tnoise\n")
    assert load_spikes(tmp_path).metadata["depths"].to_dict() == {0: 10, 2: 30}


def test_mclusts_poor_units_in_any_width(tmp_path):
    for name, kind in (("a.t64", ">u8"), ("b._t64", ">u8"), ("c._t32", ">u4")):
        (tmp_path / name).write_bytes(b"%%ENDHEADER\n" + np.array([5000, 7500], kind).tobytes())
    spikes = load_spikes(tmp_path)
    assert contents(spikes) == {name: [0.5, 0.75] for name in "abc"}
    assert spikes.metadata["quality"].tolist() == ["good", "poor", "poor"]


def test_a_table_of_labels_beside_mclusts_files(tmp_path):
    for name in ("a.t", "b.t", "c._t"):
        (tmp_path / name).write_bytes(b"%%ENDHEADER\n" + np.array([5000], ">u4").tobytes())
    (tmp_path / "cluster_quality.csv").write_text("id,quality\nb,Noise\n")
    assert load_spikes(tmp_path).metadata["quality"].to_dict() == {"a": "good", "c": "poor"}


def test_a_table_of_labels_beside_neurosuites_files(tmp_path):
    def kept():
        return load_spikes(tmp_path / "rat.res.1", sampling_frequency=100).unit_ids.tolist()

    def add_shank(number):
        (tmp_path / f"rat.res.{number}").write_text("10\n20\n")
        (tmp_path / f"rat.clu.{number}").write_text("2\n2\n3\n")

    add_shank(1)
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tnoise\n")
    assert kept() == ["1_2"]
    add_shank(2)
    with pytest.warns(ConvSeqWarning, match="names none of the clusters"):
        assert kept() == ["1_2", "1_3", "2_2", "2_3"]
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n2_3\tnoise\n")
    assert kept() == ["1_2", "1_3", "2_2"]
    for rival, whose in ("mouse.res.1", "another session"), ("spike_times.npy", "Phy's"):
        (tmp_path / rival).touch()
        with pytest.warns(ConvSeqWarning, match=f"cluster_group.tsv: not used.*{whose}"):
            assert kept() == ["1_2", "1_3", "2_2", "2_3"]


def test_a_sorters_folder_deep_within_a_run(tmp_path):
    sorter_folder(tmp_path / "run_g0/run_g0_imec0/kilosort4", TRAINS)
    assert load_spikes(tmp_path / "run_g0").n_units == 3
    sorter_folder(tmp_path / "run_g0/run_g0_imec1/kilosort4", TRAINS)
    with pytest.raises(ConvSeqError, match="run_g0_imec0/kilosort4, run_g0_imec1/kilosort4"):
        load_spikes(tmp_path / "run_g0")


@pytest.mark.parametrize("channels", [[1, 2, 3, 4], [5, 5, 6, 7], [10, 20, 30, 40]])
def test_a_peak_channel_that_varies_parts_no_unit(table, channels):
    rows = pd.DataFrame({"unit": np.arange(120) % 4, "time": np.arange(120) / 7})
    rows["channel"] = np.take(channels, rows["unit"]) + (rows["unit"] == 1) * (rows.index % 3)
    assert table(rows.to_csv(index=False)).unit_ids.tolist() == [0, 1, 2, 3]


def test_an_empty_column_of_units_is_a_question(table):
    text = "unit,time,area\n,0.5,CA1\n,0.7,CA3\n,0.9,CA1"
    with pytest.raises(ConvSeqError, match="has no unit.*unit_column"):
        table(text)
    assert table(text, unit_column="area").n_units == 2


def test_cells_with_a_unit_of_time_are_never_read_as_bare_numbers(table):
    assert contents(table("unit,time\n1,500 ms\n1,2 s")) == {1: [0.5, 2]}
    with pytest.raises(ConvSeqError, match="'2 s' on line 2"):
        table("a,b\n1 s,2 s\n3 s,4 s\n5 s,6 s", layout="columns")


def imaged(**clock):
    nwbfile = blank()
    cells = ophys.mock_PlaneSegmentation(n_rois=3, nwbfile=nwbfile)  # imaged at 30 Hz
    rois = cells.create_roi_table_region("", [0, 1, 2])
    counts = np.tile(np.eye(100, 3), (30, 1))
    ophys.mock_RoiResponseSeries(data=counts, rois=rois, nwbfile=nwbfile, **clock)
    return nwbfile


@pytest.mark.filterwarnings("ignore:.*rate of 0")
@pytest.mark.parametrize(
    ("rate", "cause"), [(1 / 30, "holds a period"), (0.0, "rate is 0"), (2.0, "")]
)
def test_the_users_rate_replaces_a_stated_one(rate, cause, tmp_path):
    nwbfile = imaged(rate=rate or 1.0)
    nwbfile.objects[next(k for k, v in nwbfile.objects.items() if hasattr(v, "rois"))].fields[
        "rate"
    ] = rate
    for source in (nwbfile, saved(nwbfile, tmp_path / "a.nwb")):
        assert np.ptp(load_spikes(source, sampling_frequency=30).epochs) == pytest.approx(100)
        if cause:
            with pytest.raises(ConvSeqError, match=f"{cause}.*sampling_frequency"):
                load_spikes(source)


def test_timestamps_with_a_nan_or_in_ticks():
    stamps = np.where(np.arange(3000) == 50, np.nan, np.arange(3000) / 30)
    for scale, options in (
        (1, {}),
        (1, {"sampling_frequency": 30}),
        (1e3, {"sampling_frequency": 1e3}),
    ):
        with pytest.warns(ConvSeqWarning, match="1 frames have no time"):
            spikes = load_spikes(imaged(timestamps=stamps * scale, rate=None), **options)
        assert spikes.times[0][1] == pytest.approx(100 / 30)


def test_a_file_in_milliseconds_is_flagged_with_its_own_epochs():
    nwbfile = with_units(blank(), np.arange(300.0).reshape(100, 3).T * 1000)
    nwbfile.add_trial(0.0, 10_000.0)
    nwbfile.add_trial(200_000.0, 210_000.0)
    with pytest.raises(ConvSeqError, match="implausible"):
        bin_spikes(nwbfile, 1, epochs="trials")
    assert bin_spikes(load_spikes(nwbfile, time_unit="ms"), 1, epochs="trials").shape == (3, 20)


def test_an_invalid_time_with_no_stop_lasts_to_the_end():
    nwbfile = with_units(blank(), TRAINS)
    nwbfile.add_invalid_time_interval(100.5, np.nan)
    assert bin_spikes(nwbfile, 1).epochs.tolist() == [[0.5, 100.5]]


@pytest.fixture
def epochs(tmp_path):
    def read(text, encoding="utf-8", scale=1, **options):
        (path := tmp_path / "epochs.csv").write_text(text, encoding)
        spikes = load_spikes([np.multiply(t, scale) for t in TRAINS], encoding=encoding, **options)
        return bin_spikes(spikes, 1, epochs=path).epochs.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        *(f"onset,{name}\n10,110\n200,130" for name in ("dur", "len", "width", "Duration (s)")),
        "time,dur\n10,110\n200,130",
        "start,10,200\nstop,120,330",
        "Runs of rat 3\nlap;a;b\nStart;10;200\nDuration;110;130",
        'start,stop,label\n10,50,run\n50,120,"\n200,330,"',
        "start,stop\n00:00:10,00:02:00\n0:03:20,00:05:30.0",
        "start,stop\n10 s,2 min\n200 s,330000 ms",
        "start,stop,what\nms,ms,\n10000,120000,run\n200000,330000,run",
        "start_ms,stop\n10000,120000\n200000,330000",
        "Rat 3, day 2\n\nstart,stop\n(s),(s)\n10,120\n200,330",
        "t0,t1\n10,120\n200,330",
    ],
)
def test_epochs_as_people_write_them(epochs, text):
    assert np.ravel(epochs(text)).tolist() in ([10, 120, 200, 330], [10, 50, 50, 120, 200, 330])


def test_epochs_are_read_with_the_options_of_the_spikes(epochs):
    text = "start_sample;stop_sample\n10000;120000"
    assert epochs(text, "utf-16", 1000, sampling_frequency=1000) == [[10, 120]]
    assert epochs("start;stop\n10,000;120,000", decimal=",") == [[10, 120]]
    times = pd.DataFrame({"start": ["0:00:10"], "stop": pd.to_timedelta([2], "min")})
    assert bin_spikes(TRAINS, 1, epochs=times).epochs.tolist() == [[10, 120]]
    with pytest.raises(ConvSeqError, match="start_ms"):
        epochs("start,stop\n10,120000", scale=1000, time_unit="ms")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("onset,extent\n10,110\n200,330", "stop_time or duration"),
        ("centre,width\n65,110\n265,130", "Head one start_time"),
        ("peak_time,duration\n65,110\n265,130", "Head one start_time"),
        ("onset,duration_ms\n10,500\n200,800", "State both"),
        ("start_sample,stop_sample\n10,120", "sampling_frequency"),
        ("start,stop\n00:10,02:00", "h:mm:ss"),
        ('start,stop,label\n10,20,"run\n30,40,rest"\n50,60,run', "quotation mark on line 2"),
    ],
)
def test_unclear_epochs_name_the_cause(epochs, text, cause):
    with pytest.raises(ConvSeqError, match=cause):
        epochs(text)


def test_every_epoch_that_is_changed_or_dropped_is_counted():
    rows = [[10, 20], [15, 25], [18, 30], [40, 40], [900, 910]]
    notes = " ".join(bin_spikes(TRAINS, 1, epochs=rows).warnings)
    for count, what in ((2, "overlap"), (1, "have no length"), (1, "lie outside")):
        assert f"{count} of the 5 epochs {what}" in notes
