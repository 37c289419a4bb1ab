"""Units, clocks, labels and layouts as labs keep them."""

import tarfile
from datetime import UTC, datetime

import h5py
import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import quantities as pq
import scipy.io
import spikeinterface.core as si
from helpers import SEEDED, cells, contents
from hypothesis import given
from hypothesis import strategies as st
from spikeinterface.extractors import read_phy

import convseq.spikeinterface
from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes

UNITS = {"a": [2.5, 3.25, 9.5], "b": [0.5, 4.75], "c": [1.25, 1.5, 2.25, 8.5]}


def test_units_numbered_within_a_channel(table):
    rows = [
        f"{channel},{unit},{channel + unit / 10}" for channel in range(1, 9) for unit in (1, 2, 3)
    ]
    spikes = table("\n".join(["Channel,Unit,Timestamp", *rows]))
    assert spikes.n_units == 24 and contents(spikes)["7_2"] == [7.2]
    assert load_spikes(spikes, units="Channel == 3").n_units == 3
    drifting = "channel,unit,time\n" + "".join(
        f"{u + d},{u},{u + d / 2}\n" for u in range(0, 20, 2) for d in (0, 1)
    )
    with pytest.raises(ConvSeqError, match='unit_column="channel,unit"'):
        table(drifting)
    assert [table(drifting, unit_column=own).n_units for own in ("unit", "channel,unit")] == [
        10,
        20,
    ]


def test_trials_that_restart_get_an_epoch_each(table):
    rows = [
        (trial, unit, time)
        for trial in range(3)
        for unit, time in (("a", 0.1), ("b", 0.7 + trial / 10))
    ]
    with pytest.warns(ConvSeqWarning, match="restarts in each of 3 trials"):
        spikes = table("trial,unit,time\n" + "".join(f"{t},{u},{s}\n" for t, u, s in rows))
    assert (
        contents(spikes)["a"] == pytest.approx(spikes.epochs[:, 0] + 0.1)
        and len(spikes.epochs) == 3
    )
    running = table("trial,unit,time\n" + "".join(f"{t},{u},{s + t}\n" for t, u, s in rows))
    assert contents(running)["a"] == [0.1, 1.1, 2.1] and not running.warnings


@pytest.mark.parametrize(
    "train",
    [np.r_[1:50, 0.5:50], np.random.default_rng(0).random(30)],
    ids=["once", "a spike a trial"],
)
def test_a_clock_that_restarts_in_one_unit_is_named(train):
    with pytest.warns(ConvSeqWarning, match="clock restarted"):
        load_spikes([train, np.arange(5.0), np.arange(9.0)])


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("time_msecs", 0.003),
        ("time [usec]", 3e-6),
        ("time (minutes)", 180),
        ("SpikeTimeMs", 0.003),
        ("t (in h)", 10_800),
        ("frame", None),
        ("time_ticks", None),
        ("time (a.u.)", None),
    ],
)
def test_a_header_sets_the_time_unit_or_prompts_a_question(table, header, seconds):
    if seconds is None:
        with pytest.raises(ConvSeqError, match="not in seconds"):
            table(f"unit,{header}\n1,3")
    else:
        assert table(f"unit,{header}\n1,3").times[0] == pytest.approx([seconds])


def test_a_hash_can_name_a_unit_and_pandas_numbers_are_a_header(table):
    assert contents(table("# note\nunit,time\n#1,0.5\n#2,1.5\n# end, 3 rows")) == {
        "#1": [0.5],
        "#2": [1.5],
    }
    frame = pd.DataFrame([[7, 0.5], [2, 1.25], [7, 3.5]])
    for spikes in (table(frame.to_csv(index=False)), table(frame.to_csv()), load_spikes(frame)):
        assert contents(spikes) == {2: [1.25], 7: [0.5, 3.5]}


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_column_or_a_row_for_each_unit(table, index, filler):
    frame = pd.DataFrame({name: pd.Series(times) for name, times in UNITS.items()}).fillna(filler)
    assert contents(table(frame.to_csv(index=index))) == contents(load_spikes(frame)) == UNITS
    assert contents(table(frame.T.to_csv(header=index))) == contents(load_spikes(frame.T)) == UNITS
    for source in (frame.to_numpy(), frame.to_numpy().T):
        spikes = load_spikes(source)
        assert list(contents(spikes).values()) == list(UNITS.values())
        assert any("padding" in note for note in spikes.warnings) == (filler == 0)


def test_an_ambiguous_layout_names_the_option(table):
    text = "1.5,2.5,3.5\n4.5,5.5,6.5\n7.5,8.5,9.5"
    with pytest.raises(ConvSeqError, match="layout"):
        table(text)
    assert table(text, layout="rows").times[0].tolist() == [1.5, 2.5, 3.5]
    assert table(text, layout="columns").times[0].tolist() == [1.5, 4.5, 7.5]


def test_a_large_table_reads_the_same_and_names_its_faults(table):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"unit": rng.integers(9, size=9000), "time": np.sort(rng.random(9000) * 99)}
    )
    text = "Rat 3\n" + frame.to_csv(index=False)
    assert (
        contents(table(text)) == contents(table(text + "# end\n")) == contents(load_spikes(frame))
    )
    with pytest.raises(ConvSeqError, match="'soon' on line 9003"):
        table(text + "1,soon\n")


@SEEDED
@given(
    st.dictionaries(
        st.from_regex(r"[a-z]{1,3}\d", fullmatch=True),
        st.lists(st.floats(0.001, 1e4), min_size=1, max_size=5, unique=True),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(",;\t| "),
    st.permutations(["unit", "time", "depth"]),
)
def test_any_table_of_spikes_reads_back(tmp_path_factory, units, separator, columns):
    rows = [
        {"unit": unit, "time": time, "depth": 3}
        for unit, times in units.items()
        for time in sorted(times)
    ]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    pd.DataFrame(rows)[columns].to_csv(path, sep=separator, index=False)
    assert contents(load_spikes(path)) == {unit: sorted(times) for unit, times in units.items()}


CELLS = st.sampled_from(
    [
        "unit",
        "time",
        "trial",
        "channel",
        "",
        "0",
        "1",
        "2",
        "0.5",
        "1,5",
        "7.25",
        "a",
        "#",
        "#1",
        "nan",
        "inf",
        "-1",
        '"',
        "1e999",
    ]
)


@SEEDED
@given(st.lists(st.lists(CELLS, min_size=1, max_size=5), max_size=6), st.sampled_from(",;\t "))
def test_any_text_is_read_or_clearly_refused(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    path.write_text("\n".join(map(separator.join, rows)))
    try:
        spikes = load_spikes(path)
    except ConvSeqError as error:
        assert "\n" not in str(error)
    else:
        assert 0 < spikes.n_spikes <= 2 * sum(map(len, rows)) and all(
            np.isfinite(t).all() for t in spikes.times
        )


LABELLED = nap.TsGroup(
    {n: nap.Ts([1.0, 2.0 + n]) for n in range(4)},
    metadata={"area": ["CA1", "ca1 ", "CA3", "DG"], "depth": [1, 2, 3, 4]},
)
TERMS = st.sampled_from(
    [
        ("area == 'CA1'", {0, 1}),
        ("depth > 2", {2, 3}),
        ("area in ['DG']", {3}),
        ("1 < `depth` <= 3", {1, 2}),
    ]
)
QUERIES = st.recursive(
    TERMS,
    lambda inner: st.one_of(
        inner.map(lambda q: (f"not ({q[0]})", {0, 1, 2, 3} - q[1])),
        st.tuples(inner, inner).map(lambda p: (f"({p[0][0]}) & ({p[1][0]})", p[0][1] & p[1][1])),
        st.tuples(inner, inner).map(lambda p: (f"({p[0][0]}) or ({p[1][0]})", p[0][1] | p[1][1])),
    ),
    max_leaves=6,
)


@SEEDED
@given(QUERIES)
def test_queries_select_what_sets_do(query):
    if query[1]:
        assert set(load_spikes(LABELLED, units=query[0]).unit_ids) == query[1]
    else:
        with pytest.raises(ConvSeqError, match="selects none"):
            load_spikes(LABELLED, units=query[0])


@SEEDED
@given(
    st.lists(
        st.sampled_from(
            [
                *"()[]`'~&|<.,-\0",
                "area",
                "depth",
                " in ",
                "not ",
                "==",
                "1",
                "1e999",
                "_quoted7",
                "None",
                "print",
            ]
        ),
        max_size=7,
    )
)
def test_any_query_selects_or_is_clearly_refused(words):
    try:
        assert 0 < load_spikes(LABELLED, units="".join(words)).n_units <= 4
    except ConvSeqError as error:
        assert "\n" not in str(error)


def test_matlab_structs_and_cells_in_every_version(tmp_path):
    times = list(UNITS.values())
    struct = {
        "times": cells(times, (1, 3)),
        "ts": cells([np.multiply(t, 20_000) for t in times], (1, 3)),
        "UID": [5, 6, 9],
    }
    (tmp_path / "day").mkdir()
    scipy.io.savemat(tmp_path / "day/day.spikes.cellinfo.mat", {"spikes": struct})
    records = np.array(
        [(np.array(t), n) for t, n in zip(times, (5, 6, 9), strict=True)],
        [("t", object), ("id", object)],
    )
    scipy.io.savemat(tmp_path / "records.mat", {"units": records})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=[t]).ref for n, t in enumerate(times)]
        file.create_dataset("spikes/times", data=np.array(parts, h5py.ref_dtype)[:, None]).attrs[
            "MATLAB_class"
        ] = b"cell"
        file["spikes/UID"] = [[5.0], [6.0], [9.0]]
    for name in ("day", "records.mat", "new.mat"):
        assert contents(load_spikes(tmp_path / name)) == dict(zip((5, 6, 9), times, strict=True))

    scipy.io.savemat(
        tmp_path / "trials.mat",
        {"raster": cells([[0.1, 0.9], [0.2, 0.8], [], [0.3], [], [0.4, 0.5]], (2, 3))},
    )
    with pytest.warns(ConvSeqWarning, match="2 units by 3 trials"):
        assert contents(load_spikes(tmp_path / "trials.mat"))[1] == [0.3, 2.4, 2.5]
    assert load_spikes(tmp_path / "trials.mat", layout="columns").n_units == 3


@pytest.mark.parametrize("rate", [15, 60, 30.03])
def test_frames_are_binned_by_index(rate):
    rng = np.random.default_rng(0)
    counts = (rng.random((20_000, 3)) < 0.05).astype(int)
    frames = nap.TsdFrame(7 + np.arange(20_000) / rate + rng.normal(0, 1e-4, 20_000), counts)
    np.testing.assert_array_equal(bin_spikes(frames, 1 / rate).to_dense(), counts.T)


@pytest.fixture
def session(tmp_path):
    """In milliseconds throughout, with areas, labels, and a tag that looks like a span."""
    nwbfile = pynwb.NWBFile("", "id", datetime(2020, 1, 1, tzinfo=UTC))
    device = nwbfile.create_device("probe")
    nwbfile.add_unit_column("quality", "")
    for row, (area, quality) in enumerate([("CA1", "good"), ("CA3", "Good"), ("CA1", "Noise")]):
        group = nwbfile.create_electrode_group(f"shank{row}", "", area, device)
        nwbfile.add_electrode(group=group, location=area)
        nwbfile.add_unit(
            spike_times=[1000.0, 5000.0 + row, 60_000.0],
            electrodes=[row],
            electrode_group=group,
            quality=quality,
        )
    nwbfile.add_epoch(4000.0, 50_000.0, ["14:30"])
    with pynwb.NWBHDF5IO(tmp_path / "session.nwb", "w") as io:
        io.write(nwbfile)
    return tmp_path / "session.nwb"


def test_an_nwb_file_in_milliseconds_with_areas_and_labels(session):
    with pytest.warns(ConvSeqWarning, match="1 clusters labelled noise"):
        spikes = load_spikes(session, time_unit="ms")
    assert bin_spikes(spikes, 1, epochs="14:30").epochs.tolist() == [[4, 50]]
    assert load_spikes(session, units="quality == 'good'").n_units == 2
    assert load_spikes(session, units=[2]).n_units == 1
    with pynwb.NWBHDF5IO(session) as io:
        assert load_spikes(io.read(), units="location == 'CA3'").unit_ids.tolist() == [1]
    for way in ("electrodes", "electrode_group"):
        assert load_spikes(
            session, units="location == 'CA1'", include_noise=True
        ).unit_ids.tolist() == [0, 2]
        with h5py.File(session, "r+") as file:
            del file["units"][way]


def test_old_and_damaged_nwb_files(session):
    with h5py.File(session, "r+") as file:
        units = file["units"]
        del units["spike_times_index"]
        regions = [units["spike_times"].regionref[first : first + 3] for first in (0, 3, 6)]
        units.create_dataset("spike_times_index", data=regions, dtype=h5py.regionref_dtype)
        units["iscell"] = [[1, 0.9], [0, 0.2], [1, 0.7]]
    assert contents(load_spikes(session, units="iscell_probability > 0.1")) == {
        0: [1000, 5000, 60_000]
    }
    content = session.read_bytes()
    session.write_bytes(content[:8192].ljust(len(content), b"\0"))
    with pytest.raises(ConvSeqError, match="damaged"):
        load_spikes(session)


def test_neo_units_are_told_by_id_or_by_group():
    def segment(ids, start):
        made = neo.Segment()
        for own in ids:
            made.spiketrains.append(
                neo.SpikeTrain(
                    [start + 1] * pq.s,
                    start + 5,
                    t_start=start,
                    **({"unit_id": own} if own else {}),
                )
            )
        return made

    assert (
        load_spikes([segment(ids, 10 * n) for n, ids in enumerate(["ab", "cd", "ab"])]).n_units == 4
    )
    block = neo.Block()
    block.segments.extend([segment([0, 0], 0), segment([0], 10)])
    (first, second), (third,) = (own.spiketrains for own in block.segments)
    block.groups.extend([neo.Group([first], name="x"), neo.Group([second, third], name="y")])
    assert contents(load_spikes(block)) == {"x": [1], "y": [1, 11]}


def sorting_of(trains):
    return si.NumpySorting.from_unit_dict(
        {n + 1: np.unique((t * 1000).astype(int)) for n, t in enumerate(trains)}, 1000.0
    )


def test_spikeinterface_shifts_and_pauses(trains):
    sorting, recording = sorting_of(trains), si.generate_recording(2, 1000.0, [60.0])
    sorting.register_recording(recording)
    if hasattr(sorting, "shift_times"):
        sorting.shift_times(100)
        np.testing.assert_allclose(
            load_spikes(sorting).times[0], sorting.get_unit_spike_train(1, return_times=True)
        )
    recording = si.generate_recording(2, 1000.0, [60.0])
    recording.set_times(np.arange(60_000) / 1000 + 600 * (np.arange(60_000) >= 30_000))
    (sorting := sorting_of(trains)).register_recording(recording)
    np.testing.assert_allclose(load_spikes(sorting).epochs, [[0, 30], [630, 660]])


def test_phy_exports_keep_their_ids_and_labels(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.arange(8) * 1000)
    np.save(tmp_path / "spike_clusters.npy", np.array([0, 1, 2, 7] * 2))
    (tmp_path / "params.py").write_text("sample_rate = 1000.\n")
    (tmp_path / "cluster_group.tsv").write_text(
        "cluster_id\tgroup\n0\tgood\n1\tnoise\n2\tgood\n7\tmua\n"
    )
    read_phy(tmp_path).save(folder=tmp_path / "saved")
    saved = load_spikes(tmp_path / "saved")
    assert saved.n_units == 3 or "could not be read" in " ".join(saved.warnings)
    (tmp_path / "cluster_si_unit_ids.tsv").write_text("cluster_id\tsi_unit_id\n0\t1\n1\t2\n2\t3\n")
    assert contents(load_spikes(tmp_path)) == {"1": [0, 4], "3": [2, 6], "phy7": [3, 7]}


def test_the_extension_follows_labels_and_merges(trains, tmp_path):
    analyzer = si.create_sorting_analyzer(
        sorting_of(trains),
        si.generate_recording(2, 1000.0, [60.0]),
        "binary_folder",
        tmp_path / "a",
        sparse=False,
    )
    analyzer.compute("convseq", window=0.4, units=list(range(1, 21)))
    assert len(si.load(tmp_path / "a").get_extension("convseq").get_data().unit_ids) == 20
    merged = analyzer.merge_units([[19, 20]], merging_mode="hard")
    assert merged.get_extension("convseq").get_data().unit_ids.tolist() == [*range(1, 19), 31]
    analyzer.set_sorting_property("quality", np.array(["noise"] + ["good"] * 29))
    assert analyzer.get_extension(convseq.spikeinterface.ComputeConvSeq.extension_name).is_stale


def test_neurosuite_mclust_alf_and_suite2p(tmp_path):
    for name in ("neurosuite", "mclust", "alf/probe00", "suite2p/plane0", "other"):
        (tmp_path / name).mkdir(parents=True)
    for shank in (1, 2):
        (tmp_path / f"neurosuite/day.res.{shank}").write_text("100\n200\n300\n")
        (tmp_path / f"neurosuite/day.clu.{shank}").write_text("3\n2\n1\n2\n")
    (tmp_path / "neurosuite/day.xml").write_text(
        "<parameters><acquisitionSystem><samplingRate>200</samplingRate></acquisitionSystem>"
        "</parameters>"
    )
    assert contents(load_spikes(tmp_path / "neurosuite")) == {"1_2": [0.5, 1.5], "2_2": [0.5, 1.5]}
    for name, kind in (("TT1_1.t", ">u4"), ("TT1_2.t", ">u8")):
        (tmp_path / "mclust" / name).write_bytes(
            b"%%BEGINHEADER\n%%ENDHEADER\n" + np.array([5000, 20_000], kind).tobytes()
        )
    assert contents(load_spikes(tmp_path / "mclust")) == {"TT1_1": [0.5, 2], "TT1_2": [0.5, 2]}
    np.save(tmp_path / "alf/probe00/spikes.times.npy", [0.5, 1.0, 2.0])
    np.save(tmp_path / "alf/probe00/spikes.clusters.npy", [2, 0, 2])
    np.save(tmp_path / "alf/probe00/clusters.depths.npy", [10, 20, 30])
    assert contents(load_spikes(tmp_path / "alf", units="depths > 15")) == {2: [0.5, 2]}
    np.save(tmp_path / "suite2p/plane0/spks.npy", 2.5 * np.eye(2, 40, 4))
    np.save(tmp_path / "suite2p/plane0/iscell.npy", [[0, 0.1], [1, 0.9]])
    with pytest.raises(ConvSeqError, match="sampling_frequency"):
        load_spikes(tmp_path / "suite2p")
    with pytest.warns(ConvSeqWarning, match="1 ROIs marked as not cells"):
        assert contents(load_spikes(tmp_path / "suite2p", sampling_frequency=10)) == {1: [0.5]}
    (tmp_path / "other/notes.dat").write_text("x")
    with pytest.raises(ConvSeqError, match="^Nothing here can read"):
        load_spikes(tmp_path / "other")


@pytest.mark.parametrize(
    ("name", "n_units"),
    [
        ("column_per_unit.txt", 59),
        ("struct_of_cells.mat", 107),
        ("neurosuite", 23),
        ("mclust", 5),
        ("alf", 3),
        ("suite2p", 21),
    ],
)
def test_real_lab_files(shared, name, n_units):
    options = {"sampling_frequency": 30} if name == "suite2p" else {}
    assert load_spikes(shared / "labs" / name, **options).n_units == n_units


def test_real_zarr_stores_and_vendor_epochs(shared, tmp_path):
    with tarfile.open(shared / "labs/hdmf_zarr_stores.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert (
        load_spikes(tmp_path / "rate.nwb.zarr").n_units
        == load_spikes(tmp_path / "link.nwb.zarr", series="deconv").n_units
        == 4
    )
    result = convseq.detect_sequences(tmp_path / "u.nwb.zarr", window=0.3)
    convseq.write_nwb(result, tmp_path / "result.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "result.nwb") as io:
        assert io.read().timestamps_reference_time.date() < datetime.now(UTC).date()
    assert set(load_spikes(shared / "vendor/File_neuroexplorer_1.nex").named_epochs) > {"segment0"}
