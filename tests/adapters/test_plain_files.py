"""Tables, array files and sorter folders."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import contents

from convseq import ConvSeqError, ConvSeqWarning, bin_spikes, load_spikes

CLEAN = "unit,time\n7,0.5\n2,1.25\n7,1002.125\n"
EXPECTED = {2: [1.25], 7: [0.5, 1002.125]}


def read(tmp_path, text, **options):
    path = tmp_path / "spikes.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return contents(load_spikes(path, **options))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.upper(),
        CLEAN.encode("utf-8-sig"),
        ("Données, rat 3\n" + CLEAN).encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# made today\n# " + CLEAN,
        CLEAN[10:],
        "Spikes of rat 3\n" + CLEAN[10:],
        "0.5 7.0\n1.25 2.0\n1002.125 7.0",
        CLEAN.replace("\n", ",\n"),
        ",Cluster ID,amp,Time (ms)\n0,7,3,500\n1,2,3,1250\n2,7,3,1002125",
        'unit,time\n7,"0,5"\n2,"1,25"\n7,"1.002,125"',
        'unit,time\n7,0.5\n2,1.25\n7,"1,002.125"',
        "unit,time\n7,0.5\nunit,time\n2,1.25\n7,1002.125\n2,NA",
        "# unit time\n7.0e+00 5.0e-01\n2.0e+00 1.25e+00\n7.0e+00 1.002125e+03",
    ],
)
def test_tables_as_people_save_them_read_the_same(tmp_path, text):
    assert read(tmp_path, text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("unit;time\n7;1,250\n2;2,500", "decimals or thousands", {"decimal": ","}),
        ("unit,time\n7,0,5\n2,1,25", "more cells than the header", None),
        ("unit,time\n7,0.5\n2,soon", "'soon' on line 3", None),
        ("unit,time\n7,1\n,0.5", "Line 3 .* no unit", None),
        ("a,b,c\n1,2,3.5", "Cannot tell", {"unit_column": "a", "time_column": 2}),
        ("1,5\n2,6", "which column", {"unit_column": 0}),
        ("unit,sample\n1,300", "sampling_frequency", {"sampling_frequency": 30_000}),
        ("unit,time\né,0.5".encode("cp1252"), "encoding", {"encoding": "cp1252"}),
        (CLEAN + "Total,3", "Line 5 .* footer", None),
        ("unit,time\na,1\nb,2\nc,3\nTotal,6", "Line 5 .* footer", None),
        ("time,unit\n#DIV/0!,1\n2.5,1", "'#DIV/0!' on line 2", None),
        ("", "no rows", None),
        (CLEAN.encode("utf-16"), "Unicode Text", {"encoding": "utf-16"}),
        (CLEAN.encode("utf-16-le"), "Unicode Text", {"encoding": "utf-16-le"}),
        (b"PK\x03\x04abc", "workbook", None),
    ],
)
def test_unclear_tables_name_the_cause_and_the_remedy_works(tmp_path, text, message, remedy):
    with pytest.raises(ConvSeqError, match=message):
        read(tmp_path, text)
    assert remedy is None or read(tmp_path, text, **remedy)


def test_text_ids_stay_text(tmp_path):
    assert list(read(tmp_path, "unit,time\n007,1\n7,2\nNA,3")) == ["007", "7", "NA"]
    assert (
        contents(load_spikes(pd.DataFrame({"time": [0.5, 1.25, 1002.125], "unit_id": [7, 2, 7]})))
        == EXPECTED
    )


def test_array_files(tmp_path):
    matrix = np.random.default_rng(0).random((4, 50)) < 0.2
    np.save(tmp_path / "a.npy", matrix)
    np.savez(tmp_path / "b.npz", spikes=matrix, rate=30)
    scipy.sparse.save_npz(tmp_path / "c.npz", scipy.sparse.csr_array(matrix))
    scipy.io.savemat(
        tmp_path / "d.mat", {"X": scipy.sparse.csc_array(matrix * 1.0), "position": np.arange(50)}
    )
    with h5py.File(tmp_path / "e.mat", "w", userblock_size=512) as file:
        file["X"] = matrix.T * 1.0
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(bin_spikes(path, 0.1).to_dense(), matrix)
    np.savez(tmp_path / "two.npz", first=matrix, second=~matrix)
    with pytest.raises(ConvSeqError, match="first, second"):
        bin_spikes(tmp_path / "two.npz", 0.1)
    assert (
        load_spikes(tmp_path / "two.npz", variable="second", bin_size=1).n_spikes == (~matrix).sum()
    )


class Trap:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.pkl", "spike_times.npy"])
def test_nothing_is_unpickled(phy, name):
    with open(phy / name, "wb") as file:
        (np.savez if name == "x.npz" else np.save)(file, np.array([Trap(phy / "ran")]))
    with pytest.raises(ConvSeqError, match="pickle"):
        load_spikes(phy / name)
    assert not (phy / "ran").exists()


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", 2**32 + np.arange(8, dtype=np.uint64)[:, None] * 1000)
    np.save(tmp_path / "spike_clusters.npy", np.array([3, 5, 9, 12] * 2, np.int32))
    (tmp_path / "params.py").write_text(
        f"open({str(tmp_path / 'ran')!r}, 'w')\nsample_rate = 1000.  # Hz\n"
    )
    return tmp_path


def test_only_noise_clusters_are_dropped_whatever_the_label_files(phy):
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tNoise \n5\t\n77\tgood\n")
    (phy / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n3\tgood\n5\tgood\n9\tmua\n")
    (phy / "cluster_Amplitude.tsv").write_text("cluster_id\tAmplitude\n9\t31.5\n")
    (phy / "cluster_notes.tsv").write_text("")
    (phy / "notes.tsv").write_text("a\tb\n1\t2\n")
    with pytest.warns(ConvSeqWarning, match="1 clusters labelled noise"):
        spikes = load_spikes(phy)
    assert spikes.metadata["quality"].to_dict() == {5: "good", 9: "mua", 12: "unsorted"}
    assert spikes.times[0][0] == (2**32 + 1000) / 1000 and not (phy / "ran").exists()
    assert load_spikes(phy, include_noise=True).n_units == 4
    assert load_spikes(phy, units="Amplitude > 30 | quality in ['good']").unit_ids.tolist() == [
        5,
        9,
    ]


def test_a_folder_without_params_asks_for_the_rate(phy):
    (phy / "params.py").unlink()
    with pytest.raises(ConvSeqError, match="sampling_frequency"):
        load_spikes(phy)
    assert load_spikes(phy, sampling_frequency=2000).times[0][0] == 2**32 / 2000
    np.save(phy / "spike_clusters.npy", np.zeros(3, int))
    with pytest.raises(ConvSeqError, match="8 spike times but 3"):
        load_spikes(phy, sampling_frequency=2000)


def test_real_sorter_and_vendor_files(shared):
    kilosort = load_spikes(shared / "sorters/phy-kilosort25")
    assert kilosort.n_units == 13 and np.ptp(kilosort.epochs) == pytest.approx(10, abs=0.1)
    assert load_spikes(kilosort, units="quality == 'good'").n_units == 3
    assert load_spikes(shared / "sorters/phy-template").n_units == 62
    for name, counts in {
        "File_plexon_1.plx": (4, 24_717),
        "File_neuroexplorer_1.nex": (6, 45_437),
    }.items():
        spikes = load_spikes(shared / "vendor" / name)
        assert (spikes.n_units, spikes.n_spikes) == counts
        assert bin_spikes(spikes, 0.01).shape[0] == counts[0]
