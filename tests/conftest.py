"""Recordings and fits that several test files share."""

import gc
import shutil
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import convseq
from convseq.cli import main
from convseq.simulate import Planted, plant

plt.switch_backend("agg")
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    # The libraries' millions of objects would be walked again in every garbage collection.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared():
    """Other people's recordings, which are not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the folder of real recordings is absent")
    return SHARED


@pytest.fixture(scope="session")
def simulation():
    """Units 0 to 14 of 30 fire in order over 0.2 s, 40 times in 60 s."""
    return plant([Planted(range(15), 0.2, 40, 0.006, 0.1)], n_units=30, duration=60, rate=1.0)


@pytest.fixture(scope="session")
def trains(simulation):
    return [np.array(train) for train in simulation.spikes.times]


@pytest.fixture(scope="session")
def _original(simulation, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "recording.nwb"
    simulation.to_nwb(path)
    return path


@pytest.fixture
def recording(_original, tmp_path):
    """The simulation as an NWB file that a test may change."""
    return Path(shutil.copy(_original, tmp_path))


@pytest.fixture(scope="session")
def result(_original):
    return convseq.detect_sequences(_original, window=0.4)


@pytest.fixture(scope="session")
def nothing():
    """Spikes with no structure, and the result for them."""
    spikes = plant([], n_units=30, duration=30).spikes
    return spikes, convseq.detect_sequences(spikes, window=0.4)


@pytest.fixture(scope="session")
def maze_session(tmp_path_factory):
    """A file with rest, a T-maze and rest; the fit to its runs; and the scan of its rests."""
    path = tmp_path_factory.mktemp("maze") / "day.nwb"
    convseq.simulate.maze_session(seed=2).to_nwb(path)
    with warnings.catch_warnings(action="ignore"):
        fit = convseq.detect_sequences(path, window=4.5, epochs="task")
        return path, fit, convseq.apply_sequences(fit, path, epochs="pre,post", speeds="replay")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def table(tmp_path):
    """Reads some text as a file."""

    def read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return convseq.load_spikes(tmp_path / "table.csv", **options)

    return read


@pytest.fixture(scope="session")
def other_trains():
    """Another day's spikes, with as many units."""
    planted = [Planted(range(10, 25), 0.2, 40, 0.006)]
    return list(plant(planted, n_units=30, duration=60, rate=1.0, seed=1).spikes.times)
