"""A table that could mean several things is read rightly, or is a question."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import SEEDED, as_rows, blank, contents
from hypothesis import given, settings
from hypothesis import strategies as st

from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes

IDS = [3, 7, 12]


def drawn(seed, sizes=(30, 22, 41), scale=1000):
    """Trains in whole ms, as ticks of 1 / `scale`."""
    rng = np.random.default_rng(seed)
    return [np.sort(rng.choice(np.arange(2, 60_000), n, replace=False)) / scale for n in sizes]


def named(trains, ids=IDS):
    return {name: own.tolist() for name, own in zip(ids, trains, strict=True)}


@pytest.mark.parametrize("column", ["quality", "depth", "channel", "unit_name"])
def test_pynwbs_own_table_has_a_unit_in_each_row(column):
    nwbfile, trains = blank(), drawn(0, (30, 0, 41))
    nwbfile.add_unit_column(column, "")
    values = {
        "quality": ["good"] * 3,
        "depth": [1.5, 2.5, 3.5],
        "channel": [1, 1, 2],
        "unit_name": list("abc"),
    }[column]
    for name, train, value in zip(IDS, trains, values, strict=True):
        nwbfile.add_unit(id=name, spike_times=train, obs_intervals=[[0.0, 61.0]], **{column: value})
    spikes = load_spikes(nwbfile.units.to_dataframe())
    assert contents(spikes) == named(trains, "abc" if column == "unit_name" else IDS)
    assert spikes.metadata[column].tolist() == values and spikes.epochs.tolist() == [[0, 61]]


def test_numbers_that_label_columns_are_ids(table):
    frame = pd.DataFrame({n: pd.Series(own) for n, own in named(drawn(0, scale=1)).items()})
    for spikes in (
        load_spikes(frame, time_unit="ms"),
        load_spikes(frame.T, time_unit="ms"),
        table(frame.to_csv(index=False), time_unit="ms"),
    ):
        assert contents(spikes) == named(drawn(0))


@pytest.mark.parametrize("amplitude", [False, True])
def test_a_row_for_each_cell_and_frame_has_values(table, amplitude):
    rng = np.random.default_rng(0)
    values = (rng.random((6, 300)) < 0.02) * (rng.random((6, 300)) if amplitude else 1)
    unit, frame = np.indices(values.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit_id": unit, "frame": frame, "S": values.ravel()})
    expected = {n: (np.flatnonzero(own) / 20).tolist() for n, own in enumerate(values)}
    assert contents(table(rows.to_csv(), sampling_frequency=20)) == expected
    assert (
        contents(load_spikes(rows.rename(columns={"S": "spikes"}), sampling_frequency=20))
        == expected
    )
    rows["C"] = rng.normal(size=len(rows))
    with pytest.raises(ConvSeqError, match="A, C. Choose one with variable"):
        load_spikes(rows := rows.rename(columns={"S": "A"}), sampling_frequency=20)
    assert contents(load_spikes(rows, sampling_frequency=20, variable="A")) == expected


@pytest.mark.parametrize("options", [{}, {"layout": "columns"}])
def test_a_column_of_fluorescence_for_each_cell(table, options):
    traces = np.random.default_rng(0).uniform(99, 101, (400, 3))
    traces[[50, 120, 300], [0, 1, 2]] += 30
    frame = pd.DataFrame(traces, pd.Index(np.arange(400) / 20, name="time"), ["a", "b", "c"])
    for spikes in (table(frame.to_csv(), **options), load_spikes(frame, **options)):
        assert contents(spikes) == {"a": [2.5], "b": [6], "c": [pytest.approx(15)]}
    with pytest.raises(ConvSeqError, match="bin_size"):
        table(frame.to_csv(index=False), layout="columns")
    assert table(frame.to_csv(index=False), layout="columns", bin_size=1, threshold=3).n_spikes == 3


def test_inscopix_traces_and_trials_in_cells_or_frames(table):
    counts = pd.DataFrame(np.eye(30, 3, -4, int), np.arange(30) / 2)
    header = " , C0, C1, C2\nTime(s)/Cell Status, accepted, rejected, undecided\n"
    assert contents(table(header + counts.to_csv(header=False))) == {"C0": [2], "C2": [3]}
    nested = pd.DataFrame({"unit": list("abab"), "trial": [0, 0, 1, 1], "times": drawn(0, [9] * 4)})
    spikes = load_spikes(nested)
    assert list(map(len, spikes.times)) == [18, 18] and len(spikes.epochs) == 2
    fired = np.random.default_rng(0).random((5, 40, 10)) < 0.03
    rows = dict(zip(("unit", "trial", "time"), np.indices(fired.shape).reshape(3, -1), strict=True))
    spikes = table(pd.DataFrame(rows | {"value": fired.ravel()}).to_csv())
    assert spikes.n_spikes == fired.sum() and len(spikes.epochs) == np.nonzero(fired)[1].max() + 1


def test_an_index_beside_one_train_is_a_question(table):
    text = pd.DataFrame({"time": (train := drawn(0)[0])}).to_csv()
    with pytest.raises(ConvSeqError, match="unit_column.*layout"):
        table(text)
    assert contents(table(text, layout="columns")) == {"time": train.tolist()}


@pytest.mark.parametrize("name", ["area", "well", "group", "Brain Region", "shank"])
def test_units_numbered_within_a_group(table, name):
    rows = pd.DataFrame(as_rows(trains := drawn(1, [20] * 4)))
    rows = rows.assign(**{name: np.where(rows["unit"] < 2, "A", "B"), "unit": rows["unit"] % 2})
    for own in (rows, rows.sort_values("time")):
        assert contents(table(own.to_csv())) == named(trains, ["A_0", "A_1", "B_0", "B_1"])
    rows = rows.rename(columns={name: "rig"})
    with pytest.raises(ConvSeqError, match='unit_column="rig,unit"'):
        load_spikes(rows)
    with pytest.warns(ConvSeqWarning, match='unit_column="rig,unit"'):
        assert "not used: rig" in load_spikes(rows.sort_values("time")).reading


@pytest.mark.parametrize("name", ["epoch", "block", "area", "state"])
def test_labels_that_take_turns_on_one_clock_change_nothing(table, name):
    rows = pd.DataFrame(as_rows(trains := drawn(2)))
    rows[name] = np.where(rows["time"].between(20, 40), "run", "sleep")
    spikes = table(rows.to_csv(index=False))
    assert contents(spikes) == named(trains, range(3))
    assert bool(spikes.warnings) == (name == "area")  # which could be one recorded after another


def test_what_describes_a_trial_or_a_spike_does_not_part_units(table):
    rows = pd.DataFrame(as_rows(drawn(2))).assign(trial=lambda own: own["time"] // 10)
    rows = rows.assign(time=rows["time"] % 10, location=rows["trial"] % 2, area=rows["time"] / 7)
    assert table(rows.to_csv()).unit_ids.tolist() == [0, 1, 2]
    assert table("area,unit,time\nA,1,0.1\nA,2,0.2\nB,1,0.3\nB,2,0.4").n_units == 4


def test_an_empty_line_or_column_is_a_silent_unit(table):
    for sizes in ([9, 0, 7, 8], [0, 9, 7, 8], [1, 9, 7, 0, 8]):
        trains = drawn(3, sizes)
        lines = "\n".join(" ".join(map(str, own)) for own in trains)
        columns = pd.DataFrame(trains).T.to_csv(index=False, header=False)
        assert (
            contents(table(lines)) == contents(table(columns)) == named(trains, range(len(sizes)))
        )
    assert table("\n\n".join(" ".join(map(str, own)) for own in drawn(3))).n_units == 3


def test_totals_bounds_and_other_columns_are_no_units(table):
    frame = pd.DataFrame(trains := drawn(4), list("abc"))
    with pytest.warns(ConvSeqWarning, match="Total: not used"):
        assert contents(table(frame.to_csv(header=False) + "Total,93\n")) == named(trains, "abc")
    frame.insert(0, "depth", [100, 200, 300])
    for source in (table(frame.to_csv()), load_spikes(frame)):
        assert contents(load_spikes(source, units="depth > 150")) == named(trains[1:], "bc")
    columns = named(trains, "abc") | {"Sweep_Stop": [9, 30, 60], "Sweep_Start": [0, 10, 40]}
    spikes = table(pd.DataFrame({k: pd.Series(v) for k, v in columns.items()}).to_csv(index=False))
    assert spikes.named_epochs["sweeps"].tolist() == [[0, 9], [10, 30], [40, 60]]


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("time_ms_aligned", 0.003),
        ("ms_from_start", 0.003),
        ("spike_time_us_sync", 3e-6),
        ("frame_time", 3),
    ],
)
def test_a_unit_of_time_anywhere_in_the_header(table, header, seconds):
    assert table(f"unit,amplitude,{header}\n1,70,3").times[0] == pytest.approx([seconds])


def test_another_column_of_times_is_named(table):
    with pytest.warns(ConvSeqWarning, match="time was read, and not time_corrected"):
        assert table("unit,time,time_corrected\n1,3,4").times[0] == [3]
    with pytest.raises(ConvSeqError, match="unit, cluster. Choose one with unit_column"):
        table("unit,cluster,time\n1,2,3")


def test_the_reading_is_said_in_one_sentence(table):
    spikes = table(
        "cluster,time_ms,quality,amp\n1,5,good,3.5\n1,6,good,4.5\n2,7,noise,1\n3,8,mua,2"
    )
    assert spikes.reading in repr(spikes) and spikes.reading == (
        "2 units from column 'cluster'; times from 'time_ms', in ms; not used: amp; "
        "1 noise unit left out"
    )


def as_r_writes(frame):
    return frame.set_axis([str(n + 1) for n in range(len(frame))]).to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"
    )


def written(trains, ids, layout, index, separator):
    """The text of a table, and the ids that it gives."""
    wide = pd.DataFrame({name: pd.Series(own) for name, own in zip(ids, trains, strict=True)})
    long = wide.melt(var_name="unit", value_name="time").dropna().reset_index(drop=True)
    options = {"sep": separator, "index": index, "na_rep": "nan" * (separator == " ")}
    options |= {"index_label": "index"} if separator == " " else {}
    numbered = list(range(len(ids)))
    return {
        "spikes": (long.to_csv(**options), ids),
        "spikes by time": (long.sort_values("time")[["time", "unit"]].to_csv(**options), ids),
        "bare spikes": (long.to_csv(header=False, **options), ids),
        "R": (as_r_writes(long), ids),
        "columns": (wide.to_csv(**options), ids),
        "bare columns": (wide.to_csv(header=False, **options), numbered),
        "rows": (wide.T.to_csv(**options | {"index": True, "header": index}), ids),
        "bare rows": (wide.T.to_csv(header=False, **options | {"index": False}), numbered),
    }[layout]


LAYOUTS = [
    "spikes",
    "spikes by time",
    "bare spikes",
    "R",
    "columns",
    "bare columns",
    "rows",
    "bare rows",
]


@settings(SEEDED, max_examples=300)
@given(
    seed=st.integers(0, 10**6),
    sizes=st.lists(st.integers(8, 40), min_size=3, max_size=6),
    ids=st.sampled_from([list("abcdef"), [3, 7, 12, 13, 20, 31], [1, 2, 3, 4, 5, 6]]),
    layout=st.sampled_from(LAYOUTS),
    whole=st.booleans(),
    index=st.booleans(),
    separator=st.sampled_from(",;\t "),
)
def test_any_table_of_known_trains_reads_back_equal_or_is_refused(
    tmp_path_factory, seed, sizes, ids, layout, whole, index, separator
):
    trains = drawn(seed, sizes, 1 if whole else 1000)
    text, ids = written(trains, ids[: len(sizes)], layout, index, separator)
    (path := tmp_path_factory.getbasetemp() / "known.txt").write_text(text)
    try:
        assert contents(load_spikes(path)) == named(trains, ids)
    except ConvSeqError as error:
        assert "layout" in str(error) and layout not in ("spikes", "spikes by time", "R")


@pytest.mark.parametrize(
    "text",
    [
        "start_time, stop_time\n1, 2.5\n4, 6",
        "ripple,peak,End (ms),Start (ms)\n1,2000,2500,1000\n2,5000,6000,4000",
        "onset;duration\n1;1,5\n4;2",
        "1 2.5\n4 6",
        "begin,finish\n1,2.5\n4,6",
        "start_time,stop_time\n3,\n1,2.5\n4,6",
        ",start,end\n0,1,2.5\n1,3,\n2,4,6",
    ],
)
def test_epochs_from_a_table(tmp_path, text):
    (path := tmp_path / "ripples.csv").write_text(text)
    for epochs in (path, str(path), *[pd.read_csv(path)] * ("," in text[:12])):
        raster = bin_spikes(drawn(0), 0.5, epochs=epochs)
        assert raster.epochs.tolist() == [[1, 2.5], [4, 6]]
        assert any("1 of the 3 epochs" in note for note in raster.warnings) == ("3,\n" in text)


def test_an_unclear_table_of_epochs_is_a_question():
    with pytest.raises(ConvSeqError, match="cue_start, run_start. Head one start_time"):
        bin_spikes(
            drawn(0), 1, epochs=pd.DataFrame({"cue_start": [1], "run_start": [2], "end": [9]})
        )
