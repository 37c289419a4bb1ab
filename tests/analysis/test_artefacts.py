"""What the recording adds is named, and real structure is not."""

import numpy as np
import pytest

from convseq import ConvSeqWarning, detect_sequences
from convseq.simulate import Planted, plant


def poisson(rng, rate, seconds, n_units=24):
    return [np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds))) for _ in range(n_units)]


@pytest.mark.parametrize("window", [0.1, 1.0])
def test_light_pulses_are_called_synchrony(window):
    rng, pulses = np.random.default_rng(0), np.arange(1, 59) * 2.03
    trains = [
        np.sort(np.r_[own, pulses[rng.random(58) < 0.7] + rng.uniform(0, 5e-4)])
        for own in poisson(rng, 2, 120)
    ]
    with pytest.warns(ConvSeqWarning, match="are sub-millisecond synchrony.*epochs"):
        detect_sequences(trains, window=window)


def test_a_brief_sequence_is_not():
    simulation = plant([Planted(range(15), 0.015, 60, 0.001)], n_units=24, duration=60)
    result = detect_sequences(simulation.spikes, window=0.06)
    assert len(result.events) > 50 and not any("synchrony" in note for note in result.warnings)


@pytest.mark.parametrize("rate", [2, 10])
def test_unrecorded_stretches_are_left_out(rate):
    trials = np.arange(80)[:, None] * 3 + [0, 0.5]
    trains = [own[own % 3 < 0.5] for own in poisson(np.random.default_rng(0), rate, 240)]
    with pytest.warns(ConvSeqWarning, match="silent for 8.% .*taken for unrecorded"):
        result = detect_sequences(trains, window=1)
    assert result.sequences.empty and np.median(np.abs(result.epochs - trials)) < 0.02
    result = detect_sequences(trains, window=0.2, epochs=trials)
    assert result.events.empty and not any("unrecorded" in note for note in result.warnings)


def test_a_population_that_is_quiet_between_runs_is_not_unrecorded():
    simulation = plant([Planted(range(24), 0.5, 60, 0.01)], n_units=24, duration=120, rate=0.2)
    strong = [np.sort(np.r_[own, own + 0.004, own + 0.009]) for own in simulation.spikes.times]
    assert len(detect_sequences(strong, window=1).epochs) == 1


def test_the_silence_between_waves_is_not_unrecorded():
    rng, starts = np.random.default_rng(0), np.arange(40) * 30.0
    trains = [
        np.sort(np.repeat(starts, 30) + unit / 12 + rng.uniform(0, 2, 1200)) for unit in range(24)
    ]
    assert len(detect_sequences(trains, window=6).epochs) == 1


def test_a_sequence_with_no_noise_is_found_whole():
    simulation = plant([Planted(range(15), 0.2, 40, 0.005)], n_units=20, duration=100, rate=0)
    result = detect_sequences(simulation.spikes)
    assert result.sequences[["n_events", "n_members"]].values.tolist() == [[40, 15]]


def test_a_population_that_rests_between_bursts_is_not_unrecorded():
    simulation = plant([Planted(range(24), 0.1, 60, 0.005)], n_units=24, duration=240, rate=0.03)
    result = detect_sequences(simulation.spikes, window=0.2)
    assert len(result.events) > 50 and not any("unrecorded" in note for note in result.warnings)
