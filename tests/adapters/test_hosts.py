"""pynapple, SpikeInterface and Neo, with the real libraries."""

import sys

import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
import spikeinterface.core as si

import convseq
from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, detect_sequences, load_spikes
from convseq.spikeinterface import plot_convseq

RATE = 10_000


@pytest.fixture(scope="module")
def samples(trains):
    return [np.unique((train * RATE).astype(np.int64)) for train in trains]


def sorting_of(samples, ids=None, segments=1):
    return si.NumpySorting.from_unit_dict(
        [dict(zip(ids or range(len(samples)), samples, strict=True))] * segments, RATE
    )


def analyzer_of(sorting, start=None, **options):
    recording = si.generate_recording(2, RATE, [60.0] * sorting.get_num_segments(), seed=0)
    if start:
        recording.shift_times(start)
    return si.create_sorting_analyzer(sorting, recording, sparse=False, **options)


def test_the_same_spikes_give_the_same_matrix_and_events_through_every_adapter(
    samples, simulation, tmp_path
):
    seconds = [own / RATE for own in samples]
    units, times = np.repeat(np.arange(30), [len(own) for own in samples]), np.concatenate(samples)
    pd.DataFrame({"unit": units, "time": times / RATE}).to_csv(tmp_path / "x.csv", index=False)
    (phy := tmp_path / "phy").mkdir()
    np.save(phy / "spike_times.npy", times.astype(np.uint64))
    np.save(phy / "spike_clusters.npy", units)
    (phy / "params.py").write_text(f"sample_rate = {RATE}")
    convseq.simulate.Simulation(
        load_spikes(seconds), 0.4, simulation.events, simulation.units
    ).to_nwb(tmp_path / "x.nwb")
    group = nap.TsGroup(
        {k: nap.Ts(t) for k, t in enumerate(seconds)}, time_support=nap.IntervalSet(0, 60)
    )
    segment = neo.Segment()
    segment.spiketrains.extend([neo.SpikeTrain(own / 10, 60_000, "ms") for own in samples])
    matrix = np.zeros((30, 15_000), bool)
    matrix[units, times // 40] = True
    np.save(tmp_path / "x.npy", matrix)
    sorting = sorting_of(samples)
    for kind in ("numpy_folder", "npz_folder", "zarr"):
        sorting.save(folder=tmp_path / f"{kind}.zarr", format=kind)
    sources = [
        seconds,
        dict(enumerate(seconds)),
        matrix,
        tmp_path / "x.npy",
        tmp_path / "x.csv",
        tmp_path / "x.nwb",
        phy,
        group,
        segment,
        nap.TsdFrame(
            (np.arange(15_000) + 0.5) * 0.004, matrix.T.astype(int), time_support=group.time_support
        ),
        list(segment.spiketrains),
        sorting,
        analyzer_of(sorting, format="binary_folder", folder=tmp_path / "a"),
        tmp_path / "a",
        *sorted(tmp_path.glob("*.zarr")),
    ]
    quick = convseq.Settings(restarts=2, surrogates=5, max_sequences=1)
    options = {"window": 0.4, "epochs": [[0, 60]], "steps": 10, "settings": quick}
    expected = detect_sequences(seconds, **options).events
    assert len(expected) >= 39
    for source in sources:
        np.testing.assert_array_equal(
            bin_spikes(source, 0.004, epochs=[[0, 60]]).to_dense(), matrix, str(source)
        )
        events = detect_sequences(source, bin_size=0.004, **options).events
        pd.testing.assert_frame_equal(events, expected, rtol=1e-9)


def test_pynapple_support_metadata_and_counts(trains):
    support = nap.IntervalSet([0, 30], [20, 60])
    group = nap.TsGroup(
        {k + 5: nap.Ts(t) for k, t in enumerate(trains)},
        time_support=support,
        metadata={"area": ["CA1", "CA3"] * 15},
    )
    raster = bin_spikes(group, 0.01, units="area == 'CA3'", epochs=nap.IntervalSet(10, 40))
    assert raster.epochs.tolist() == [[10, 20], [30, 40]] and raster.unit_ids.tolist() == list(
        range(6, 35, 2)
    )
    np.testing.assert_array_equal(
        bin_spikes(group.count(0.01), 0.01).to_dense(), bin_spikes(group, 0.01).to_dense()
    )
    assert (
        len(bin_spikes(nap.TsGroup({0: nap.Ts([0.0, 1.0]), 1: nap.Ts([5.0, 6.0])}), 0.5).epochs)
        == 1
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_to_pynapple(result, trains):
    events, responses, ordering = convseq.to_pynapple(result)
    np.testing.assert_allclose(events[0].start, result.events["start_time"], atol=1e-9)
    np.testing.assert_array_equal(events[0].q_value, result.events["q_value"])
    np.testing.assert_array_equal(responses.values, result.responses)
    group = nap.TsGroup({k: nap.Ts(t) for k, t in enumerate(trains)})
    group.set_info(ordering)
    assert group[group["member_0"]]["rank_0"].tolist() == list(range(15))


def test_empty_results_convert(nothing, result):
    assert convseq.to_pynapple(nothing[1]).events == convseq.to_neo(nothing[1]).epochs == {}
    silent = convseq.apply_sequences(result, nothing[0])
    assert len(convseq.to_pynapple(silent).events[0]) == len(convseq.to_neo(silent).epochs[0]) == 0


def test_neo_quantities_and_to_neo(trains):
    source = [neo.SpikeTrain(t * 1000, 60_000, "ms", name=f"cell{k}") for k, t in enumerate(trains)]
    result = detect_sequences(
        source, window=400 * pq.ms, bin_size=4 * pq.ms, epochs=neo.Epoch([0] * pq.min, [1] * pq.min)
    )
    epochs, ordering = convseq.to_neo(result)
    assert ordering[0] == [f"cell{k}" for k in range(15)]
    np.testing.assert_allclose(
        (epochs[0].times + epochs[0].durations).rescale("s").magnitude, result.events["stop_time"]
    )
    assert bin_spikes(source, 1 * pq.s, epochs=[(0 * pq.s, 2000 * pq.ms)]).shape == (30, 2)


def test_neo_blocks_with_restarting_clocks_and_proxies():
    block = neo.Block()
    for names in ("ab", "ba"):
        block.segments.append(segment := neo.Segment())
        segment.spiketrains.extend(
            [neo.SpikeTrain([{"a": 1, "b": 2}[n]], 5, "s", name=n) for n in names]
        )
    with pytest.warns(ConvSeqWarning, match="clock restarts"):
        spikes = load_spikes(block)
    assert [t.tolist() for t in spikes.times] == [[1, 6], [2, 7]] and spikes.epochs.tolist() == [
        [0, 5],
        [5, 10],
    ]
    reader = neo.io.ExampleIO("x.fake")
    lazy, loaded = (load_spikes(reader.read_block(lazy=lazy)) for lazy in (True, False))
    assert lazy.n_spikes == loaded.n_spikes == 120


def test_spikeinterface_clocks_segments_and_text_ids(samples):
    ids = [f"{k:02}" for k in range(29, -1, -1)]
    spikes = load_spikes(analyzer_of(sorting_of(samples, ids), start=80.0))
    assert spikes.unit_ids.tolist() == ids and spikes.times[0][0] == pytest.approx(
        80 + samples[0][0] / RATE
    )
    np.testing.assert_allclose(
        load_spikes(analyzer_of(sorting_of(samples, segments=2))).epochs, [[0, 60], [60, 120]]
    )
    sorting = sorting_of(samples)
    sorting.shift_times(7.0)
    sorting.set_property("quality", ["noise"] + ["good"] * 29)
    assert load_spikes(sorting).times[0][0] == pytest.approx(7 + samples[1][0] / RATE)


@pytest.mark.parametrize("kind", ["memory", "binary_folder", "zarr"])
def test_the_extension_survives_curation_and_is_never_stale_unnoticed(samples, tmp_path, kind):
    ids = [f"{k:02}" for k in range(30)]
    analyzer = analyzer_of(
        sorting_of(samples, ids),
        format=kind,
        folder=None if kind == "memory" else tmp_path / "a.zarr",
    )
    result = analyzer.compute(
        "convseq", window=0.4, epochs=np.array([[0, 60]]), settings=convseq.Settings(restarts=3)
    ).get_data()
    assert result == detect_sequences(
        analyzer, window=0.4, epochs=[[0, 60]], settings=convseq.Settings(restarts=3)
    )
    if kind != "memory":
        analyzer = si.load_sorting_analyzer(tmp_path / "a.zarr", format=kind)
        assert load_spikes(tmp_path / "a.zarr").epochs.tolist() == [[0, 60]]
    assert (
        analyzer.get_extension("convseq").get_data()
        == analyzer.copy().get_extension("convseq").get_data()
        == result
    )
    halves = [np.arange(0, len(samples[0]), 2), np.arange(1, len(samples[0]), 2)]
    curated = [
        analyzer.select_units(ids[:20], format="binary_folder", folder=tmp_path / "b"),
        si.load_sorting_analyzer(tmp_path / "b"),
        analyzer.merge_units([ids[20:22]]),
        analyzer.split_units({"00": halves}),
    ]
    for changed in curated:
        with pytest.raises(ConvSeqError, match="stale"):
            changed.get_extension("convseq").get_data()
        assert changed.get_extension("convseq").get_data(allow_stale=True) == result
    assert len(curated[0].compute("convseq", window=0.4).get_data().unit_ids) == 20
    assert len(plot_convseq(analyzer).axes.flat[0].lines) == 2
    convseq.write_nwb(result, tmp_path / "x.nwb")
    assert convseq.read_nwb(tmp_path / "x.nwb") == result


@pytest.mark.parametrize(("host", "convert"), [("pynapple", "to_pynapple"), ("neo", "to_neo")])
def test_a_missing_host_gives_the_install_command(result, monkeypatch, host, convert):
    monkeypatch.setitem(sys.modules, host, None)
    with pytest.raises(ConvSeqError, match=rf'pip install "convseq\[{host}\]"'):
        getattr(convseq, convert)(result)


@pytest.mark.parametrize("kind", ["memory", "binary_folder", "zarr"])
def test_a_compute_that_fails_keeps_the_earlier_result(samples, tmp_path, kind):
    folder = None if kind == "memory" else tmp_path / "a.zarr"
    analyzer = analyzer_of(sorting_of(samples), format=kind, folder=folder)
    result = analyzer.compute("convseq", window=0.4).get_data()
    for options in ({"window": -1}, {"windw": 1}, {"epochs": [[900, 999]]}, {"units": [99]}):
        with pytest.raises(ConvSeqError):
            analyzer.compute("convseq", **options)
    for own in (analyzer, si.load_sorting_analyzer(folder, format=kind) if folder else analyzer):
        assert own.get_extension("convseq").get_data() == result
    analyzer.delete_extension("convseq")
    assert not analyzer.has_extension("convseq")


@pytest.mark.parametrize("part", ["recording", "sorting"])
def test_a_shifted_clock_makes_the_result_stale(samples, part):
    analyzer = analyzer_of(sorting_of(samples))
    before = analyzer.compute("convseq", window=0.4).get_data().events["peak_time"]
    getattr(analyzer, part).shift_times(100)
    assert analyzer.get_extension("convseq").is_stale
    after = analyzer.compute("convseq", window=0.4).get_data().events["peak_time"]
    np.testing.assert_allclose(after, before + 100, atol=0.01)
