"""Files and folders that hold more than one candidate for the spikes, or for their labels."""

import numpy as np
import pynapple as nap
import pytest
import scipy.io
import spikeinterface.core as si
from helpers import cells, contents, sorter_folder

from convseq import ConvSeqError, ConvSeqWarning, load_spikes

TRAINS = [[0.5, 2.0, 3.5], [1.0, 4.0], [1.5, 2.5, 5.0]]
EXPECTED = dict(enumerate(TRAINS))


def test_stimuli_beside_the_cells_are_named_and_not_read(tmp_path):
    stim = {"times": np.arange(10.0), "ids": np.arange(10) % 2}
    for name in ("spikes", "data"):
        scipy.io.savemat(
            path := tmp_path / "a.mat", {name: {"times": cells(TRAINS, (1, 3))}, "stim": stim}
        )
        with pytest.warns(ConvSeqWarning, match="not stim.times"):
            assert contents(load_spikes(path)) == EXPECTED
    assert load_spikes(path, variable="stim").n_spikes == 10
    scipy.io.savemat(path, {"a": {"times": cells(TRAINS, (1, 3))}, "b": stim})
    with pytest.raises(ConvSeqError, match="a.times, b.times. Choose one with variable"):
        load_spikes(path)


def test_cell_metrics_and_saved_hosts(tmp_path):
    metrics = {
        "UID": [4, 5, 6],
        "spikes": {"times": cells(TRAINS, (1, 3))},
        "waveforms": {"time": cells([[0, 1]] * 3, (1, 3))},
    }
    scipy.io.savemat(tmp_path / "day.cell_metrics.cellinfo.mat", {"cell_metrics": metrics})
    trains = dict(zip((4, 5, 6), TRAINS, strict=True))
    group = nap.TsGroup({k: nap.Ts(np.array(t)) for k, t in trains.items()}, nap.IntervalSet(0, 9))
    group.save(tmp_path / "group.npz")
    samples = {k: (np.array(t) * 1000).astype(int) for k, t in trains.items()}
    si.NpzSortingExtractor.write_sorting(
        si.NumpySorting.from_unit_dict(samples, 1000), tmp_path / "firings.npz"
    )
    for source in (tmp_path, *tmp_path.iterdir()):
        assert contents(load_spikes(source)) == trains
    assert load_spikes(tmp_path / "group.npz").epochs.tolist() == [[0, 9]]
    group.count(0.5).save(tmp_path / "counts.npz")
    assert contents(load_spikes(tmp_path / "counts.npz")) == trains


def alf(folder, first, extra=""):
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / f"spikes.times{extra}.npy", [first, 8.0, 9.0])
    np.save(folder / f"spikes.clusters{extra}.npy", [first, 0, 0])


def test_alf_revisions_sorters_and_probes(tmp_path):
    def first(path):
        return load_spikes(path).unit_ids[-1]

    alf((probe := tmp_path / "alf/probe00") / "#2024-05-06#", 2)
    assert first(tmp_path) == 2
    alf(probe, 1)
    alf(probe / "#2023-01-01#", 3)
    with pytest.warns(ConvSeqWarning, match="2024-05-06.* was read, and not"):
        assert first(tmp_path) == first(probe) == 2
    assert first(probe / "spikes.times.npy") == 1
    (probe / "#2025-01-01#").mkdir()
    np.save(probe / "#2025-01-01#/spikes.clusters.npy", [7, 0, 0])
    assert contents(load_spikes(probe))[7] == [2]
    alf(probe / "pykilosort", 4)
    with pytest.raises(ConvSeqError, match="pykilosort/spikes.times.npy. Give the path of one"):
        load_spikes(probe)
    alf(flat := tmp_path / "flat", 5, ".probe00")
    alf(flat, 6, ".probe01")
    assert contents(load_spikes(flat / "spikes.times.probe00.npy"))[5] == [5]
    with pytest.raises(ConvSeqError, match="probe00.npy, spikes.times.probe01"):
        load_spikes(flat)


def test_suite2p_curation_and_the_named_file(tmp_path):
    judged = np.array([[1, 0.9], [1, 0.8]])
    for name in ("plane0", "plane1", "combined"):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "spks.npy", 2.5 * np.eye(2, 40, 4))
        np.save(tmp_path / name / "F.npy", 2.5 * np.eye(2, 40, 20))
        np.save(tmp_path / name / "iscell.npy", judged)
    np.save(tmp_path / "combined/iscell.npy", np.r_[judged, [[0, 0.9], [1, 0.8]]])
    with pytest.warns(ConvSeqWarning, match="1 ROIs marked as not cells .*plane1_0"):
        assert load_spikes(tmp_path, bin_size=1).n_units == 3
    assert contents(load_spikes(tmp_path / "plane1/F.npy", bin_size=1)) == {1: [21]}
    arrays = {"F": np.eye(2, 40), "spks": np.eye(2, 40, 4), "iscell": [[0, 0.1], [1, 0.9]]}
    scipy.io.savemat(tmp_path / "Fall.mat", arrays)
    assert contents(load_spikes(tmp_path / "Fall.mat", bin_size=1, variable="spks")) == {1: [5]}


@pytest.mark.parametrize(
    ("group", "kept"),
    [(None, [0]), ("group\n0\tgood\n1\tmua\n2\tmua", [0]), ("group\n1\tmua", [0, 1])],
    ids=["uncurated", "as Kilosort copies it", "curated"],
)
def test_only_curation_overrules_a_programs_noise(tmp_path, group, kept):
    folder = sorter_folder(tmp_path / "kilosort4", TRAINS)
    files = {
        "KSLabel": "KSLabel\n0\tgood\n1\tmua\n2\tmua",
        "bc_unitType": "bc_unitType\n0\tGOOD\n1\tNOISE\n2\tNOISE",
        "group": group,
    }
    for name, text in files.items():
        if text:
            (folder / f"cluster_{name}.tsv").write_text(f"cluster_id\t{text}\n")
    assert load_spikes(folder).unit_ids.tolist() == kept


def test_the_folder_around_a_sorters(tmp_path):
    sorter_folder(tmp_path / "kilosort4", TRAINS)
    assert contents(spikes := load_spikes(tmp_path)) == EXPECTED and "kilosort4" in spikes.reading
    sorter_folder(tmp_path / "kilosort2", TRAINS)
    with pytest.raises(ConvSeqError, match="kilosort2, kilosort4. Give the path of one"):
        load_spikes(tmp_path)


def test_neurosuite_with_no_shank_and_a_rate_with_an_exponent(tmp_path):
    (tmp_path / "s.res").write_text("2441406\n")
    (tmp_path / "s.clu").write_text("1\n2\n")
    rate = "<{0}><samplingRate>{1}</samplingRate></{0}>".format
    (tmp_path / "s.xml").write_text(
        f"<parameters>{rate('acquisitionSystem', '2.441406e+04')}{rate('video', 30)}</parameters>"
    )
    assert (
        contents(load_spikes(tmp_path)) == contents(load_spikes(tmp_path / "s.res")) == {2: [100]}
    )


def test_mclust_in_64_bits_on_a_late_clock(tmp_path):
    trains = {"TT1_1": [6e5, 6e5 + 1, 6e5 + 2], "TT1_2": [6e5 + 5]}
    for name, times in trains.items():
        ticks = (np.array(times) * 10_000).astype(">u8")
        (tmp_path / f"{name}.t").write_bytes(b"%%BEGINHEADER\n%%ENDHEADER\n" + ticks.tobytes())
    assert contents(load_spikes(tmp_path)) == trains


@pytest.mark.parametrize(("late", "dropped"), [(0.03, 0), (0.01, 0), (0, 50), (0.03, 50)])
def test_frames_stay_near_their_stamps(late, dropped):
    rng = np.random.default_rng(0)
    stamps = np.arange(9000) / 30 + rng.uniform(0, late, 9000)
    stamps = np.delete(stamps, rng.choice(np.arange(10, 8990, 7), dropped, replace=False))
    counts = (rng.random((len(stamps), 2)) < 0.05).astype(int)
    spikes = load_spikes(nap.TsdFrame(stamps, counts))
    # Counts are timed by the middles of their bins.
    assert np.abs(spikes.times[0] + 1 / 60 - stamps[counts[:, 0] > 0]).max() <= 1 / 30
