"""Times, units and matrices on their way into bins."""

import warnings

import neo
import numpy as np
import pytest
import quantities as pq
import scipy.sparse
import torch
from elephant.conversion import BinnedSpikeTrain
from hypothesis import given, settings
from hypothesis import strategies as st

from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.sampled_from([0, 0.7, 5000.123]),
    st.sampled_from([0.001, 0.005, 1 / 60, 0.03]),
    st.integers(3000, 60_000),
)
def test_bins_agree_with_elephant(start, bin_size, n_samples):
    rng, stop = np.random.default_rng(n_samples), start + n_samples / 30_000
    trains = [
        start + np.unique(np.r_[0, rng.integers(0, n_samples // 5, 300) * 5, n_samples]) / 30_000
        for _ in range(3)
    ]
    with warnings.catch_warnings(action="ignore"):
        theirs = BinnedSpikeTrain(
            [neo.SpikeTrain(t, stop, "s", t_start=start) for t in trains], bin_size * pq.s
        )
    raster = bin_spikes(trains, bin_size, epochs=[[start, stop]])
    np.testing.assert_array_equal(raster.to_dense(), theirs.to_bool_array())
    np.testing.assert_allclose(raster.times, theirs.bin_edges.magnitude[:-1], rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "dtype"), [(0, "f8"), (5000.123, "f8"), (1.7e9, "f8"), (0, "f4")]
)
def test_a_spike_on_every_edge_fills_every_bin(start, dtype):
    raster = bin_spikes([(start + np.arange(20_000) * 0.001).astype(dtype)], 0.001)
    assert raster.shape == (1, 20_000) and raster.to_dense().all() and raster.times[0] == start


def test_spikes_after_the_last_whole_bin_are_counted():
    with pytest.warns(ConvSeqWarning, match="2 spikes at the ends"):
        raster = bin_spikes([[0.05, 1.02, 1.05, 7.0]], 0.1, epochs=[[0, 1.05]])
    np.testing.assert_allclose(raster.epochs, [[0, 1]])


def test_order_and_bad_times_do_not_touch_the_rest():
    source = [np.array([0.5, np.nan, 0.2, -1, 0.9, np.inf])]
    with pytest.warns(ConvSeqWarning, match="3 spike times") as caught:
        assert load_spikes(source).times[0].tolist() == [0.2, 0.5, 0.9]
    assert len(caught) == 1 and caught[0].filename == __file__ and source[0][0] == 0.5
    assert load_spikes([[-2.5, -1, 3]]).n_spikes == 3


def test_overlapping_epochs_count_once_and_touching_ones_stay_apart():
    raster = bin_spikes([[0.5, 2.5]], 0.5, epochs=[[2, 3], [0, 1.5], [1, 2]])
    assert raster.epochs.tolist() == [[0, 2], [2, 3]] and raster.to_dense().tolist() == [
        [0, 1, 0, 0, 0, 1]
    ]


@pytest.mark.parametrize(
    ("scale", "option"), [(1000, {"time_unit": "ms"}), (30_000, {"sampling_frequency": 30_000})]
)
def test_other_time_units_are_caught_and_can_be_declared(trains, scale, option):
    scaled = [train * scale for train in trains]
    with pytest.raises(ConvSeqError, match="implausible.*time_unit"):
        bin_spikes(scaled, 0.004)
    np.testing.assert_allclose(load_spikes(scaled, **option).times[3], trains[3])


def test_64_bit_sample_counts_are_exact():
    samples = 2**33 + np.arange(100, dtype=np.uint64) * 30
    assert bin_spikes(load_spikes([samples], sampling_frequency=30_000), 0.001).to_dense().all()


def test_coarse_float32_and_restarting_clocks_are_reported(trains):
    with pytest.warns(ConvSeqWarning, match="float32"):
        bin_spikes([(t + 1e5).astype("f4") for t in trains], 0.002)
    with pytest.raises(ConvSeqError, match="clock restarted"):
        load_spikes([np.r_[t, t] for t in trains])
    with pytest.warns(ConvSeqWarning, match="1 units jump back"):  # as when clusters are merged
        load_spikes([np.r_[trains[0], trains[1]], *trains[2:]])
    blocks = load_spikes([np.r_[t[t >= 30], t[t < 30]] for t in trains])
    assert not blocks.warnings and blocks.times[0].tolist() == trains[0].tolist()


@pytest.mark.parametrize("ids", [[7, 2, 9], ["b", "a", "01"], [900_000_001, 900_000_000, 5]])
def test_ids_stay_with_their_spikes(ids):
    raster = bin_spikes(
        dict(zip(ids, [[0.0], [1.0], [2.0]], strict=True)), 1, units=[ids[2], ids[0]]
    )
    assert raster.unit_ids.tolist() == [ids[0], ids[2]] and raster.to_dense().tolist() == [
        [1, 0, 0],
        [0, 0, 1],
    ]


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asmatrix,
        scipy.sparse.csc_matrix,
        scipy.sparse.coo_array,
        torch.tensor,
        lambda m: torch.tensor(m).to_sparse(),
        lambda m: m.astype("f2"),
    ],
)
def test_every_kind_of_matrix_comes_back(convert):
    matrix = np.random.default_rng(0).random((5, 300)) < 0.1
    raster = bin_spikes(convert(matrix), 1 / 30)
    np.testing.assert_array_equal(raster.to_dense(), matrix)
    np.testing.assert_array_equal(
        bin_spikes(raster, 0.1).to_dense(), matrix.reshape(5, 100, 3).any(2)
    )


def test_matrix_options_set_the_clock():
    assert load_spikes(np.eye(3), sampling_frequency=10, start_time=4397).times[2].tolist() == [
        4397.2
    ]
    with pytest.warns(ConvSeqWarning, match="counts"):
        assert bin_spikes(3 * np.eye(3, 9), 1).to_dense().sum() == 3
    with pytest.warns(ConvSeqWarning, match="transpose"):
        bin_spikes(np.eye(9, 3), 1)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([], {}, "no units"),
        ([[], []], {}, "None of the 2 units"),
        ([1.0, 2.0], {}, "one array of times per unit"),
        ([["a"]], {}, "array of numbers"),
        (5, {}, "Cannot read spikes"),
        ("absent.nwb", {}, "does not exist"),
        (np.eye(3), {}, "needs bin_size"),
        (np.eye(500, 4), {"bin_size": 1}, "transpose"),
        (np.full((2, 9), np.nan), {"bin_size": 1}, "NaN"),
        (-np.eye(3), {"bin_size": 1}, "negative"),
        (np.full((2, 9), 0.3), {"bin_size": 1}, "threshold"),
        ([[1.0]], {"table": "x"}, "does not apply"),
        ([[1.0]], {"time_unit": "days"}, "time_unit must"),
        ([[1.0]], {"units": [4]}, "no unit 4"),
        ([[1.0]], {"units": "depth > 3"}, "no column 'depth'"),
        ([[1.0]], {"units": "unit_id > 3"}, "selects none"),
        ([[1.0]], {"units": "unit_id.to_csv('x')"}, "cannot be read"),
        (scipy.sparse.eye_array(200_000), {"bin_size": 1}, "units .*GiB"),
    ],
)
def test_bad_sources_are_named(source, options, message):
    with pytest.raises(ConvSeqError, match=message):
        load_spikes(source, **options)


@pytest.mark.parametrize(
    ("bin_size", "epochs", "message"),
    [
        (1, [[0, 0.5]], "Every epoch is shorter than the bin"),
        (1, [[3, 2]], "starts at 3"),
        (1, [[0, np.nan]], "NaN"),
        (1, [1, 2, 3], "start, stop"),
        (1, [], "no time"),
        (1, {"start": [0, 4], "stop": [2, 6]}, "looks like columns"),
        (1e-9, None, "bins .*GiB"),
        (0, None, "positive"),
        (1 * pq.m, None, "unit of time"),
    ],
)
def test_bad_bins_and_epochs_are_named(bin_size, epochs, message):
    with pytest.raises(ConvSeqError, match=message):
        bin_spikes([[0.1, 9.0]], bin_size, epochs=epochs)
