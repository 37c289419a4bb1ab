"""Fixed templates on other data: replay, matching by id, and labels for spikes."""

import numpy as np
import pytest

import convseq
from convseq import ConvSeqError, ConvSeqWarning, apply_sequences, label_spikes, simulate

SPEEDS = [8, 12, 18, -8, -12, -18]


@pytest.fixture(scope="module")
def track():
    simulation = simulate.run_and_replay()
    return simulation, convseq.detect_sequences(simulation.spikes, window=4.5, epochs="run")


def test_the_fitted_data_gives_the_fitted_events(result, recording):
    again = apply_sequences(result, recording)
    assert again.events.equals(result.events) and again.units.equals(result.units)
    assert again.filters.tobytes() == result.filters.tobytes()


def test_replay_is_found_in_both_directions(track):
    simulation, fit = track
    events = apply_sequences(fit, simulation.spikes, epochs="rest", speeds=SPEEDS).events
    assert set(events["speed"]) <= set(SPEEDS)
    for sign in (1, -1):
        found, planted = (
            t.loc[t["speed"] * sign > 2, "peak_time"] for t in (events, simulation.events)
        )
        assert simulate.score_peaks(found, planted, 0.1)["f1"] > 0.9


def test_bursts_with_no_order_are_not_replay(track):
    bursts = simulate.run_and_replay(n_replays=0, n_bursts=150)
    assert apply_sequences(track[1], bursts.spikes, epochs="rest", speeds=SPEEDS).events.empty


def test_units_match_by_id_and_missing_ones_are_reported(result, trains, simulation):
    shuffled = {unit: trains[unit] for unit in range(29, 1, -1)} | {99: [1.0, 2.0]}
    with pytest.warns(ConvSeqWarning, match="2 of the result's units"):
        applied = apply_sequences(result, shuffled)
    assert simulate.score(applied, simulation, margin=0.02)["f1"][0] > 0.95
    with pytest.raises(ConvSeqError, match="matched by id"):
        apply_sequences(result, {f"u{k}": t for k, t in enumerate(trains)})


@pytest.mark.parametrize("speeds", [[], [0], [np.nan], "fast", [1, 1000]])
def test_bad_speeds_are_named(result, trains, speeds):
    with pytest.raises(ConvSeqError, match="speeds"):
        apply_sequences(result, trains, speeds=speeds)


def test_spikes_are_labelled_with_their_events(result, recording, simulation):
    labels = label_spikes(result, recording)
    assert len(labels) == simulation.spikes.n_spikes and labels["probability"].between(0.3, 1).all()
    middles = simulation.events["peak_time"].to_numpy()
    due = labels["time"] - (labels["unit_id"] / 14 - 0.5) * 0.2
    planted = (np.abs(due.to_numpy()[:, None] - middles).min(1) < 0.015) & (labels["unit_id"] < 15)
    assert (labels["event"][planted] >= 0).mean() > 0.95 and (
        labels["event"][~planted] >= 0
    ).mean() < 0.03
    inside = labels.query("event >= 0")
    assert (
        np.abs(result.events["peak_time"].to_numpy()[inside["event"]] - inside["time"]).max() < 0.3
    )


def test_nothing_found_applies_and_labels(nothing):
    spikes, result = nothing
    with pytest.warns(ConvSeqWarning, match="nothing to look for"):
        assert apply_sequences(result, spikes, speeds=[5]).events.empty
    assert (label_spikes(result, spikes)["event"] == -1).all()
