"""Many routes over the same cells, long chains, and answers that do not hinge on a few units."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import convseq
from convseq import ConvSeqWarning, detect_sequences, simulate
from convseq.analysis.binning import recording_of
from convseq.core.binned.spikes import binned_spikes
from convseq.core.search import windows
from convseq.data import summary
from convseq.data.nesting import containers
from convseq.simulate import Planted, plant

# Three stems and three arms of eight cells each. Every cell lies on three of the nine routes.
ROUTES = [
    [*range(8 * stem, 8 * stem + 8), *range(8 * arm, 8 * arm + 8)]
    for stem in range(3)
    for arm in range(3, 6)
]


@pytest.fixture(scope="module")
def maze():
    routes = [Planted(units, 0.4, 20, 0.012, 0.1) for units in ROUTES]
    simulation = plant(routes, n_units=56, duration=240, rate=0.3)
    return simulation, detect_sequences(simulation.spikes, window=0.5)


def test_routes_that_share_all_of_their_cells_are_parted(maze):
    simulation, result = maze
    assert len(result.sequences) == len(ROUTES)
    assert (simulate.score(result, simulation, margin=0.15)["f1"] > 0.9).all()


def test_the_routes_survive_the_loss_of_a_few_units(maze):
    simulation, whole = maze
    kept = np.sort(np.random.default_rng(0).permutation(56)[5:])
    fewer = detect_sequences(simulation.spikes, window=0.5, units=kept.tolist())
    assert len(fewer.sequences) == len(whole.sequences)
    for _, own in whole.events.groupby("sequence")["peak_time"]:
        others = fewer.events.groupby("sequence")["peak_time"]
        assert max(simulate.score_peaks(other, own, 0.1)["f1"] for _, other in others) > 0.85


def test_routes_of_many_cells_and_few_runs_can_be_parted():
    # Seven runs teach a chain much less than fourteen, so this is near the limit.
    arms = range(70, 90), range(90, 110)
    routes = [Planted([*range(70), *arm], 1.0, 7, 0.02, 0.3) for arm in arms]
    parted = 0
    for draw in (plant(routes, n_units=110, duration=80, rate=0.2, seed=seed) for seed in range(5)):
        result = detect_sequences(draw.spikes, window=1.2)
        # Parted or not, each run is found once. Parted, each is given to its own route.
        assert (
            simulate.score_peaks(result.events["peak_time"], draw.events["peak_time"], 0.3)["f1"]
            == 1
        )
        if len(result.sequences) > 1:
            parted += 1
            assert (
                len(result.sequences) == 2
                and (simulate.score(result, draw, margin=0.3)["f1"] == 1).all()
            )
    assert parted >= 3


def test_a_chain_grows_as_long_as_its_sequence():
    simulation = plant(
        [Planted(range(90), 3.0, 30, 0.015, 0.1)], n_units=95, duration=200, rate=0.5
    )
    with warnings.catch_warnings(action="error", category=ConvSeqWarning):
        result = detect_sequences(simulation.spikes)
    assert result.sequences["duration"].tolist() == pytest.approx([3.0], rel=0.06)
    assert result._chains[0].excess.shape[1] > 24 and len(result.events) == 30


def test_bits_grow_with_the_number_of_events():
    both = [Planted(range(15), 0.2, 20, 0.006), Planted(range(15, 30), 0.2, 80, 0.006)]
    table = detect_sequences(plant(both, n_units=40, duration=150).spikes, window=0.4).sequences
    assert table["n_events"].tolist() == pytest.approx([80, 20], abs=2)
    assert 2.5 < table["bits"][0] / table["bits"][1] < 6 and (table["within"] == -1).all()


def test_a_sequence_stands_under_the_one_in_whose_events_it_runs(maze, tmp_path):
    sequences = maze[1].sequences[:4].assign(duration=[0.1, 5, 5, 1])
    spans = {0: [(1, 1.1), (1.5, 1.6), (9, 9.1)], 1: [(0, 5)], 2: [(10, 15)], 3: [(1, 2)]}
    events = maze[1].events[:6].copy()
    events[["sequence", "start_time", "stop_time"]] = [(k, *s) for k in spans for s in spans[k]]
    events["peak_time"] = events.eval("(start_time + stop_time) / 2")
    sequences["within"] = containers(sequences, events.astype({"sequence": int}))
    assert sequences["within"].tolist() == [3, -1, -1, 1]
    assert summary.sequences_table(sequences, {"applied": False})["sequence"].tolist() == [
        1,
        3,
        0,
        2,
    ]
    convseq.write_nwb(maze[1], tmp_path / "maze.nwb")
    assert convseq.read_nwb(tmp_path / "maze.nwb") == maze[1]


def test_a_window_that_finds_nothing_accounts_for_no_finer_probe(simulation):
    recording = recording_of(convseq.bin_spikes(simulation.spikes, 0.002))[0]
    probe = max(windows.probe_window(recording, "cpu", 150), key=lambda own: own.gain)
    binned = binned_spikes(recording, 600, "cpu")
    # As if the long window had seen the same units, and gained far more.
    slow = probe._replace(chain=replace(probe.chain, step=binned.step), nats=10 * probe.nats)
    probes = [[probe], [slow]]
    assert windows.unaccounted(binned, probes, [])[0]
    assert windows.uninterrupted(binned, recording, probes).bins.size == recording.bins.size
