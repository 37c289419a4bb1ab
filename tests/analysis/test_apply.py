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
    spans = result.events[["start_time", "stop_time"]].to_numpy()
    during = np.searchsorted(spans.ravel(), labels["time"]) % 2 == 1
    assert len(labels) == simulation.spikes.n_spikes and (labels["event"][~during] == -1).all()
    labels = labels[during]
    assert labels["probability"].between(0.3, 1).all()
    middles = simulation.events["peak_time"].to_numpy()
    due = labels["time"] - (labels["unit_id"] / 14 - 0.5) * 0.2
    planted = (np.abs(due.to_numpy()[:, None] - middles).min(1) < 0.015) & (labels["unit_id"] < 15)
    assert (labels["event"][planted] >= 0).mean() > 0.95
    assert (labels["event"][~planted] >= 0).sum() < 0.03 * (len(during) - planted.sum())
    inside = labels.query("event >= 0")
    assert (
        np.abs(result.events["peak_time"].to_numpy()[inside["event"]] - inside["time"]).max() < 0.3
    )


def test_nothing_found_applies_and_labels(nothing):
    spikes, result = nothing
    with pytest.warns(ConvSeqWarning, match="nothing to look for"):
        assert apply_sequences(result, spikes, speeds=[5]).events.empty
    assert (label_spikes(result, spikes)["event"] == -1).all()


def test_a_partial_replay_that_changes_pace_has_its_own_stretch(track):
    simulation, fit = track
    rng, cells = np.random.default_rng(0), simulation.units.sort_values("latency")["unit_id"][:20]
    trains = [rng.uniform(0, 60, 20) for _ in range(50)]
    starts, lags = (
        np.arange(1.0, 59, 2),
        np.r_[np.linspace(0, 0.12, 10), np.linspace(0.125, 0.17, 10)],
    )
    for unit, lag in zip(cells, lags, strict=True):
        trains[unit] = np.r_[
            trains[unit], rng.normal(np.repeat(starts, rng.poisson(1.5, 29)) + lag, 0.008)
        ]
    result = apply_sequences(fit, [np.sort(t) for t in trains], speeds="replay")
    assert simulate.score_peaks(result.events["peak_time"], starts + 0.1, 0.1)["f1"] > 0.9
    reached = result.alignment.groupby("event")["phase"].agg(["min", "max"]).median()
    assert reached["min"] < 0.15 and 0.5 < reached["max"] < 0.85
    assert np.nanmedian(result.phase_at(starts + 0.12, 0)) == pytest.approx(9 / 29, abs=0.08)


def test_short_epochs_are_scanned_whole(track):
    simulation, fit = track
    middles = simulation.events.query("abs(speed) > 2")["peak_time"].to_numpy()
    ripples = np.r_[middles, middles[:10] + 0.6][:, None] + [-0.1237, 0.1237]
    result = apply_sequences(fit, simulation.spikes, epochs=ripples, speeds="replay")
    assert len(result.events) >= 38 and len(result.epochs) == 50 and not result.warnings
    assert f"{len(result.events)} of the epochs ({2 * len(result.events)}%) hold" in repr(result)
    assert result.parameters["replay"]["sequences"][0]["chance"] <= 0.05 * 50
