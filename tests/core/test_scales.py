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


@pytest.mark.parametrize(("pause", "duration"), [(0, 2.0), (2, 1.2)])
def test_a_cycle_lasts_its_period_and_a_sequence_with_pauses_does_not(pause, duration):
    """The main fields span 1.2 s of 2 s, and the units' second fields fill the rest."""
    rng, laps = np.random.default_rng(0), np.arange(60)
    starts = 2.0 * laps + (pause * rng.uniform(0.5, 1.5, 60)).cumsum()
    trains = []
    for main, second in zip(np.linspace(0, 1.2, 30), rng.uniform(1.25, 1.95, 30), strict=True):
        fields = np.r_[starts.repeat(3) + main, starts + second]
        noise = rng.uniform(0, starts[-1] + 2, 100)
        trains.append(np.sort(np.r_[1 + fields + rng.normal(0, 0.04, 240), noise]))
    result = convseq.detect_sequences(trains)
    assert result.sequences["duration"].tolist() == pytest.approx([duration], abs=0.1)
    assert 58 <= len(result.events) <= 61
