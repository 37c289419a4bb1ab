"""Planted answers come back, and nothing else does."""

from dataclasses import replace

import numpy as np
import pytest

import convseq
from convseq import ConvSeqWarning, Settings, detect_sequences, simulate
from convseq.core.hmm.chain import Chain, Template
from convseq.core.search.sequences import Sequence, worth_reporting
from convseq.simulate import Planted, plant

ONE = Planted(range(20), 0.3, 30, 0.012)


def small(sequences, **options):
    return plant(sequences, **{"n_units": 60, "duration": 120, "rate": 0.7, **options})


def assert_recovered(result, simulation, least=0.92):
    score = simulate.score(result, simulation, margin=0.15)
    assert result.sequences["significant"].sum() == len(score)
    assert (score[["f1", "order"]] >= least).all(axis=None) and (score["members"] >= 0.85).all(), (
        score
    )


@pytest.mark.parametrize(
    ("sequences", "options"),
    [
        pytest.param([ONE, replace(ONE, units=range(10, 30))], {}, id="shared units"),
        pytest.param([ONE, replace(ONE, units=range(19, -1, -1))], {}, id="bidirectional"),
        pytest.param(
            [ONE, replace(ONE, units=range(20, 40))],
            {"overlap": True, "duration": 40},
            id="overlapping in time",
        ),
        pytest.param([replace(ONE, stretches=(0.6, 1, 1.8))], {}, id="warped"),
        pytest.param(
            [replace(ONE, units=range(k, k + 15)) for k in (0, 15, 30, 45)], {}, id="four"
        ),
        pytest.param([replace(ONE, n_events=110)], {"duration": 60}, id="back to back"),
        pytest.param([replace(ONE, dropout=0.4)], {"n_units": 200, "rate": 0.3}, id="weak"),
        pytest.param(
            [replace(ONE, units=range(30))], {"rate": 2, "rate_spread": 1.6}, id="uneven rates"
        ),
    ],
)
def test_planted_sequences_come_back(sequences, options):
    simulation = small(sequences, **options)
    assert_recovered(detect_sequences(simulation.spikes, window=0.7), simulation)


@pytest.mark.parametrize("seed", [3, 13, 30])
def test_three_events_in_a_row_are_three_events_of_one_sequence(seed):
    rng = np.random.default_rng(seed)
    starts = (np.arange(20)[:, None] * 6 + rng.uniform(1, 3, (20, 1)) + [0, 0.6, 1.2]).ravel()
    trains = [rng.uniform(0, 120, 40) for _ in range(60)]
    for unit in range(40):
        fired = starts[rng.random(60) < 0.8]
        trains[unit] = np.r_[trains[unit], rng.normal(fired + unit / 100, 0.03)]
    result = detect_sequences([np.sort(train) for train in trains], window=1.6)
    assert result.sequences["n_events"].tolist() == [60]


def with_late_units(centres, share):
    """24 units that fire in turn over 0.2 s, and two more that follow 0.2 s after the last."""
    rng = np.random.default_rng(0)
    lags, chances = np.r_[np.linspace(-0.1, 0.1, 24), 0.3, 0.3], [0.9] * 24 + [share] * 2
    trains = [rng.uniform(0, 120, 60) for _ in range(40)]
    for unit, (lag, chance) in enumerate(zip(lags, chances, strict=True)):
        fired = centres[rng.random(len(centres)) < chance]
        trains[unit] = np.r_[trains[unit], rng.normal(fired + lag, 0.008)]
    return detect_sequences([np.sort(train) for train in trains], window=0.7)


@pytest.mark.parametrize("share", [0.35, 0.9])
def test_two_units_after_a_long_silence_do_not_lengthen_a_sequence(share):
    result = with_late_units(np.arange(1, 119, 2.0) + np.random.default_rng(1).random(59), share)
    assert result.sequences["duration"].tolist() == pytest.approx([0.2], abs=0.03)


def test_an_event_may_begin_before_the_last_units_of_the_one_before():
    single = np.arange(1, 119, 2.0) + np.random.default_rng(1).random(59)
    centres = np.sort(np.r_[single, single[::6] + 0.3])
    events = with_late_units(centres, 0.9).events
    assert simulate.score_peaks(events["peak_time"], centres, 0.05)["f1"] > 0.98
    assert (events["start_time"].to_numpy()[1:] > events["stop_time"].to_numpy()[:-1]).all()


def test_a_sparse_and_jittered_sequence_is_not_split_by_chance():
    wanted = {"dropout": 0.3, "interval": 30.0, "length": 40, "jitter": 1.5}
    simulation = next(s for levels, s in simulate.accuracy_grid() if levels == wanted)
    result = detect_sequences(simulation.spikes, window=simulation.window, filters="gaussian")
    assert len(result.sequences) == 1 and simulate.score(result, simulation)["f1"][0] > 0.9


def test_a_sequence_ends_where_its_order_ends():
    """Four other units fire for as long again after each event, as reward cells do."""
    simulation, rng = small([ONE]), np.random.default_rng(0)
    trains, stops = list(simulation.spikes.times), simulation.events["peak_time"].to_numpy() + 0.15
    for unit in range(20, 24):
        trains[unit] = np.sort(np.r_[trains[unit], stops + rng.uniform(0, 0.3, len(stops))])
    result = detect_sequences(trains, window=0.7)
    assert result.sequences.query("order_p_value <= 0.05")["duration"].tolist() == pytest.approx(
        [0.3], abs=0.04
    )
    ends = result.events.query("sequence == 0")["stop_time"].to_numpy()
    assert np.abs(ends[:, None] - stops).min(0).mean() < 0.03


def test_gaussian_filters_discover_too(simulation):
    assert_recovered(
        detect_sequences(simulation.spikes, window=0.4, filters="gaussian"), simulation
    )


def structureless(kind, seed):
    rng = np.random.default_rng(seed)
    rates, gain = rng.lognormal(-5, 0.8, (40, 1)), np.ones(8000)
    if kind == "drift":
        gain = np.exp(0.9 * np.sin(np.arange(8000) / 300))
    if kind == "up and down":
        gain = np.repeat(np.tile([0.2, 1.8], 200), rng.geometric(1 / 40, 400) + 5)[:8000]
    matrix = rng.random((40, 8000)) < rates * gain
    if kind == "bursty":
        matrix |= np.roll(matrix, 1, 1) | np.roll(matrix, 3, 1)
    if kind == "one bursting unit":
        matrix[0] = np.repeat(rng.random(400) < 0.15, 20)
    if kind in ("a unit twice", "a unit nearly twice"):
        matrix[0] = rng.random(8000) < 0.03
        matrix[1] = (
            matrix[0]
            if kind == "a unit twice"
            else np.roll(matrix[0], 2) & (rng.random(8000) < 0.9)
        )
    return matrix


@pytest.mark.parametrize(
    "kind",
    ["poisson", "drift", "bursty", "one bursting unit", "a unit twice", "a unit nearly twice"],
)
def test_no_sequence_is_found_where_there_is_none(kind):
    for seed in range(2):
        result = detect_sequences(structureless(kind, seed), window=0.6, bin_size=0.01)
        assert result.sequences.empty and result.events.empty


def test_up_and_down_states_seldom_pass_for_a_sequence():
    # The units do depend on each other. About 1 draw in 70 passes, and rounding decides which.
    draws = (structureless("up and down", seed) for seed in range(20))
    results = [detect_sequences(matrix, window=0.6, bin_size=0.01) for matrix in draws]
    assert sum(not result.sequences.empty for result in results) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_deep_up_state_is_no_assembly(seed):
    rng = np.random.default_rng(seed)
    gain = np.repeat(np.tile([0.05, 1.95], 200), rng.geometric(1 / 25, 400) + 5)[:8000]
    matrix = rng.random((80, 8000)) < rng.lognormal(-4, 0.8, (80, 1)) * gain
    assert detect_sequences(matrix, window=0.6, bin_size=0.01).sequences.empty


@pytest.mark.parametrize(("p_value", "reported"), [(1e-4, 0), (1e-30, 1)])
def test_a_piece_of_a_state_is_no_assembly_unless_it_has_better_evidence(p_value, reported):
    template = Template(Chain(np.arange(8), np.ones((8, 4)), 1), 24, 0, 4)
    state = Sequence(template, None, np.arange(10) < 3, None, 1e-8, 1.0, 9.0, False, True)
    piece = state._replace(member=np.arange(10) > 3, p_value=p_value, like_a_state=False)
    assert len(worth_reporting([state, piece], 0.05, automatic=False)) == reported


def test_unordered_bursts_are_significant_but_not_ordered(result):
    bursts = detect_sequences(small([Planted(range(25), 0, 40, 0.04)]).spikes, window=0.5)
    assert bursts.sequences["significant"].tolist() == [True]
    assert bursts.sequences["order_p_value"][0] > 0.05 > result.sequences["order_p_value"][0]
    assert "no order shown" in repr(bursts)


def test_extra_sequences_are_not_significant(simulation):
    result = detect_sequences(simulation.spikes, window=0.4, n_sequences=3)
    assert result.sequences["significant"].tolist() == [True, False, False]
    assert set(result.events["sequence"]) == {0} and result.filters.shape == (3, 30, 100)


def test_false_events_stay_near_alpha():
    # Weak enough that chance events compete with real ones.
    simulation = small([Planted(range(12), 0.3, 300, 0.012, 0.3)], duration=600, rate=2, n_units=30)
    found = []
    for alpha in (0.02, 0.3):
        result = detect_sequences(simulation.spikes, window=0.5, alpha=alpha)
        assert (
            simulate.score(result, simulation, margin=0.1)["false_positive_rate"][0] <= alpha + 0.02
        )
        assert result.events.eval("p_value <= q_value <= @alpha").all()
        found.append(len(result.events))
    assert 100 < found[0] < found[1]


@pytest.mark.parametrize("window", [0.3, 0.6, 1.2, [0.3, 1.2]])
def test_onsets_and_duration_do_not_depend_on_the_window(simulation, window):
    result = detect_sequences(simulation.spikes, window=window)
    assert result.sequences["duration"].tolist() == pytest.approx([0.2], abs=0.0125)
    onsets = simulation.events["peak_time"].to_numpy() - 0.1
    assert (
        np.median(np.abs(result.events["start_time"].to_numpy()[:, None] - onsets).min(0)) < 0.008
    )


def test_finer_steps_do_not_trade_a_sequence_for_the_bursts_within_it():
    """Each event is three brief bursts at loose times, and later ones favour later units."""
    rng, starts = np.random.default_rng(1), np.arange(1, 200, 2.5)
    phases = rng.random((len(starts), 3))
    bursts, trains = starts[:, None] + 0.16 * phases, []
    for place in np.arange(30) / 30:
        own = bursts[rng.random(bursts.shape) < 0.8 - 0.7 * abs(place - phases)]
        trains.append(np.sort(np.r_[rng.normal(own, 0.002), rng.uniform(0, 202, 60)]))
    (found,) = detect_sequences(trains, window=1.0).sequences.itertuples()
    assert found.order_p_value < 1e-3 and found.n_events == pytest.approx(len(starts), rel=0.2)


def test_latency_jitter_and_participation_are_the_planted_ones(result):
    members = result.units.query("member").sort_values("rank")
    assert members["unit_id"].tolist() == list(range(15))
    np.testing.assert_allclose(members["latency"], np.linspace(0, 0.2, 15), atol=0.007)
    assert members["jitter"].median() == pytest.approx(0.006, rel=0.25)
    assert members["participation"].median() == pytest.approx(0.9, abs=0.08)


def test_a_sequence_that_fills_its_window_is_reported():
    with pytest.warns(ConvSeqWarning, match="fills its window"):
        detect_sequences(small([replace(ONE, units=range(40), duration=0.6)]).spikes, window=0.4)


def test_a_short_recording_is_fitted_but_not_tested():
    simulation = plant([Planted(range(20), 0.3, 8, 0.008, 0)], n_units=30, duration=5)
    with pytest.warns(ConvSeqWarning, match="too short to test"):
        result = detect_sequences(simulation.spikes, window=0.5)
    assert result.sequences["p_value"].isna().all() and not result.sequences["significant"].any()
    assert (
        result.units.query("member and sequence == 0")
        .sort_values("rank")["unit_id"]
        .is_monotonic_increasing
    )
    assert result.sequences["n_members"][0] == 20


def test_odd_units_keep_their_ids_and_finite_values(trains):
    source = {f"u{k}": t for k, t in enumerate(trains)} | {
        "silent": [],
        "single": [5.0],
        "always": np.arange(0, 60, 0.002),
    }
    result = detect_sequences(source, window=0.4)
    assert result.units["unit_id"].tolist() == list(source)
    assert (
        np.isfinite(result.units.drop(columns="unit_id").to_numpy(float)).all()
        and np.isfinite(result.responses).all()
    )
    assert set(result.units.query("member")["unit_id"]) == {f"u{k}" for k in range(15)}


def test_events_stay_inside_epochs_on_a_unix_clock(trains):
    start = 1.7e9
    epochs = start + np.array(
        [[t + a, t + b] for t in range(0, 60, 5) for a, b in [(0, 0.3), (0.5, 1.5), (1.8, 4.8)]]
    )
    with pytest.warns(ConvSeqWarning, match="12 epochs .* shorter than the window"):
        events = detect_sequences([t + start for t in trains], window=0.4, epochs=epochs).events
    inside = (events[["start_time"]].to_numpy() >= epochs[:, 0]) & (
        events[["stop_time"]].to_numpy() <= epochs[:, 1] + 1e-6
    )
    assert len(events) > 22 and inside.any(1).all()


def test_gaps_are_not_a_pattern():
    spikes = plant([], n_units=40, duration=120, rate=8).spikes
    epochs = np.arange(120)[:, None] + [0, 0.6]
    assert detect_sequences(spikes, window=0.5, epochs=epochs).sequences.empty


@pytest.mark.parametrize(
    "setting", [{"restarts": 2}, {"learning_rate": 0.1}, {"tv_weight": 0}], ids=str
)
def test_settings_of_the_proposals_change_their_loss_and_not_a_clear_answer(
    recording, result, setting
):
    other = detect_sequences(recording, window=0.4, settings=Settings(**setting))
    assert abs(other.loss[-1] / result.loss[-1] - 1) > 0.05 and other.events.equals(result.events)


def test_fewer_surrogates_change_the_events_p_values_and_nothing_that_was_fitted(recording, result):
    other = detect_sequences(recording, window=0.4, settings=Settings(surrogates=5))
    assert np.array_equal(other.loss, result.loss) and other.units.equals(result.units)
    assert other.events["score"].equals(result.events["score"])
    assert (other.events["p_value"] != result.events["p_value"]).all()


def test_the_cap_on_sequences_is_reported():
    with pytest.warns(ConvSeqWarning, match="max_sequences"):
        result = detect_sequences(
            small([ONE, replace(ONE, units=range(20, 40))]).spikes,
            window=0.5,
            settings=Settings(max_sequences=1),
        )
    assert len(result.sequences) == 1


def test_a_result_cannot_be_changed(result):
    table = result.events
    table["score"] = 0
    result.parameters["seed"] = 9
    assert result.events["score"].min() > 0 and result.parameters["seed"] == 0
    with pytest.raises(ValueError, match="read-only"):
        result.filters[0] = 0
    with pytest.raises(AttributeError):
        result.events = table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": -1}, "window must be"),
        ({"window": np.nan}, "window must be"),
        ({"window": "5"}, "window must be"),
        ({"window": []}, "window is empty"),
        ({"window": 100}, "Every epoch is shorter"),
        ({"bin_size": 0.2}, "fewer than 4 bins"),
        ({"bin_size": 1e-6}, "bins per window.*GiB"),
        ({"n_sequences": 0}, "n_sequences"),
        ({"n_sequences": 10**6}, "limit"),
        ({"method": "published"}, "needs one window, and a number"),
        ({"method": "x"}, "method must"),
        ({"filters": "x"}, "filters must"),
        ({"alpha": 5}, "alpha must"),
        ({"seed": -1}, "seed must"),
        ({"steps": 0}, "steps must"),
        ({"settings": {}}, "Settings"),
        ({"units": [0]}, "needs at least 3"),
        ({"epochs": [[100, 200]]}, "outside the recording"),
        ({"epochs": "run"}, "no epochs named"),
    ],
    ids=str,
)
def test_bad_options_are_named(trains, options, message):
    with pytest.raises(convseq.ConvSeqError, match=message):
        detect_sequences(trains, **{"window": 0.4, **options})


def test_songbird_has_two_separate_sequences(shared):
    result = detect_sequences(
        shared / "songbird_spikes.txt", window=0.8, bin_size=1 / 30, n_sequences=2
    )
    first, second = (
        set(own["unit_id"]) for _, own in result.units.query("member").groupby("sequence")
    )
    assert result.sequences["significant"].all() and len(first & second) <= 0.3 * min(
        len(first), len(second)
    )
