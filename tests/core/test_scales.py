"""With no window, each sequence is found once, whole, and at its own scale."""

import numpy as np
import pytest

import convseq
from convseq import detect_sequences, simulate
from convseq.simulate import Planted, plant


@pytest.mark.parametrize("seed", [0, 2])
def test_sequences_a_hundredfold_apart(tmp_path, seed):
    both = [Planted(range(15), 0.05, 60, 0.002), Planted(range(15, 45), 5, 25, 0.15, 0.05)]
    simulation = plant(both, n_units=50, duration=400, rate=0.2, overlap=True, seed=seed)
    result = detect_sequences(simulation.spikes)
    assert sorted(result.sequences["duration"]) == pytest.approx([0.05, 5], rel=0.12)
    assert (simulate.score(result, simulation, margin=0.5)["f1"] > 0.95).all()
    assert "searched, from 0.06 to 33.3 s" in repr(result)
    assert convseq.apply_sequences(result, simulation.spikes).events.equals(result.events)
    convseq.write_nwb(result, tmp_path / "both.nwb")
    assert convseq.read_nwb(tmp_path / "both.nwb") == result


def test_a_run_and_its_replay_stay_apart():
    result = detect_sequences(simulate.run_and_replay(n_bursts=0).spikes)
    assert sorted(result.sequences["duration"]) == pytest.approx([0.25, 0.25, 3], rel=0.15)


@pytest.mark.parametrize("window", ["auto", 0.3])
@pytest.mark.parametrize("planes", [1, 4])
def test_shared_instants_are_no_finding(window, planes):
    trains = plant([], n_units=24, duration=100, rate=3).spikes.times
    framed = [
        (np.unique(np.floor(t * 31.7)) + unit % planes / planes) / 31.7
        for unit, t in enumerate(trains)
    ]
    result = detect_sequences(framed, window=window)
    assert result.sequences.empty and result.parameters["bin_size"] == pytest.approx(1 / 31.7)
