"""Data that invites a false claim, beside the same data with a true one, and tables that agree."""

import inspect

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import convseq
from convseq.core.search import rounds
from convseq.report import methods
from convseq.simulate import Planted, plant


def ordered(result):
    return result.sequences.query("significant and order_p_value <= 0.05")


def frames(rng, span, rate, planes=1):
    """Counts of 24 cells, which fire together or in turn over `span` seconds, 50 times."""
    starts, edges = 3 * np.arange(1, 51) + rng.random(50), np.arange(160 * rate + 1)
    trains = (np.repeat(starts, rng.poisson(2, 50)) + span * unit / 24 for unit in range(24))
    trains = (np.r_[own, rng.uniform(0, 160, 8)] for own in trains)
    return np.array(
        [np.histogram(t * rate, edges + n % planes / planes)[0] for n, t in enumerate(trains)]
    )


@pytest.mark.parametrize("span", [0, 1])
@pytest.mark.parametrize("kind", ["fluorescence", "inferred rates", "planes"])
def test_imaged_cells_have_an_order_only_if_their_spikes_do(kind, span):
    rng, rate = np.random.default_rng(0), 8 if kind == "planes" else 30
    values = frames(rng, span, rate, 4 if kind == "planes" else 1)
    if kind != "planes":
        values = values * rng.lognormal(0, 0.6, (24, 1))
        blurred = gaussian_filter1d(values, 6)
        rising = lfilter([0.3], [1, -1.65, 0.665], values)
        values = rising if kind == "fluorescence" else 15 * blurred
        values = values + rng.normal(0, 0.1, values.shape)
    reading = {} if kind == "planes" else {"threshold": 3}
    result = convseq.detect_sequences(
        convseq.load_spikes(values, bin_size=1 / rate, **reading), window=2
    )
    assert len(ordered(result)) == span


def test_a_rise_is_timed_alike_in_dim_and_bright_cells():
    pulse = gaussian_filter1d(1.0 * (np.arange(3000) % 300 == 150), 6)
    traces = np.outer([30, 300, 3000], pulse) + np.random.default_rng(0).normal(0, 0.02, (3, 3000))
    spikes = convseq.load_spikes(traces, bin_size=1, threshold=6)
    assert [np.median(own % 300) for own in spikes.times] == pytest.approx([144.5] * 3, abs=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_head_that_turns_both_ways_is_reported_in_both(seed):
    rng, clock = np.random.default_rng(seed), np.arange(0, 240, 0.005)
    velocity, fields = (
        gaussian_filter1d(rng.normal(size=len(clock)), 100),
        np.arange(40) * np.pi / 20,
    )
    angle = 0.008 * np.cumsum(velocity / velocity.std())
    rates = 0.2 + 15 * np.exp(7 * (np.cos(angle - fields[:, None]) - 1))
    trains = [clock[rng.random(len(clock)) < 0.005 * own] for own in rates]
    result = convseq.detect_sequences(trains, window=2)
    units = result.units.query("member").sort_values("rank")
    turns = {
        np.sign(np.sin(np.diff(fields[units.query(f"sequence == {k}")["unit_id"]])).sum())
        for k in ordered(result)["sequence"]
    }
    assert turns == {-1, 1}


def test_four_units_can_show_an_order():
    simulation = plant([Planted(range(4), 0.03, 100, 0.001)], n_units=11, duration=120, rate=2)
    result = convseq.detect_sequences(simulation.spikes, window=0.06)
    assert len(ordered(result)) == 1 and result.units["member"][:4].all()


@pytest.mark.parametrize(("rate", "error"), [(1, 0.03), (30, 0.1)])
def test_participation_is_right_for_slow_and_fast_units(rate, error):
    simulation = plant([Planted(range(15), 0.2, 200, 0.005)], n_units=15, duration=300, rate=1)
    rng, trains, truth = np.random.default_rng(0), list(simulation.spikes.times), []
    for share in (0.3, 0.5, 0.7, 0.9):
        extra = rng.poisson(3, 200) * (rng.random(200) < share)
        spikes = rng.normal(np.repeat(simulation.events["peak_time"], extra), 0.01)
        trains.append(np.sort(np.r_[spikes, rng.uniform(0, 300, 300 * rate)]))
        truth.append(np.mean(extra > 0))
    units = convseq.detect_sequences(trains, window=0.3).units.query("sequence == 0")
    assert np.sqrt(np.mean((units["participation"][15:] - truth) ** 2)) < error


@pytest.mark.parametrize("real", [False, True])
def test_a_sequence_has_one_extent_in_every_table(real, request):
    if real:
        source = request.getfixturevalue("shared") / "rat_track_and_rest.nwb"
    else:
        planted = Planted(range(15), 0.3, 60, 0.005, stretches=(0.6, 0.6, 0.7, 1.5))
        source = plant([planted], n_units=20, duration=90).spikes
    result = convseq.detect_sequences(source)
    events, durations = result.events, result.sequences["duration"].to_numpy()
    by_sequence = events.assign(lasts=events.eval("stop_time - start_time")).groupby("sequence")
    assert by_sequence["speed"].median().tolist() == pytest.approx([1] * len(durations))
    assert by_sequence["lasts"].median().tolist() == pytest.approx(durations, rel=0.03)
    assert (result.units["latency"] / durations[result.units["sequence"]]).between(0, 1.001).all()
    labels = (
        convseq.label_spikes(result, source).query("event >= 0").join(events, "event", rsuffix="_")
    )
    assert len(labels) > 500 and labels.eval("start_time <= time <= stop_time").all()


def test_a_scan_of_other_data_prints_no_p_value_of_the_fit(result, nothing, tmp_path):
    applied = convseq.apply_sequences(result, nothing[0])
    page = convseq.write_report(applied, tmp_path / "page.html").read_text()
    assert applied.events.empty and "significant" not in repr(applied)
    assert "<1e-10" in repr(result) and "p &lt;1e-10" not in page and "Here it has 0 events" in page


def test_the_methods_paragraph_names_every_move_of_the_search(result):
    moves = {
        name
        for name, function in inspect.getmembers(rounds, inspect.isfunction)
        if ".moves." in function.__module__
    }
    assert moves == {"deletions", "with_shared_rows", *methods.RULED_MOVES}
    assert all(verb in methods.methods(result) for verb in methods.RULED_MOVES.values())
