"""What real recordings do, planted small: halts, two fields, states, stems, bursts, bad sorting."""

import numpy as np
import pytest

from convseq import ConvSeqWarning, detect_sequences, simulate


def noise(rng, n_units, seconds, rate):
    return [rng.uniform(0, seconds, rng.poisson(rate * seconds)) for _ in range(n_units)]


def add_runs(rng, trains, fields, passing, rate=15.0):
    """`fields` pairs units with places, and `passing` is when each run passes 101 places."""
    for unit, place in fields:
        for times in passing:
            spikes = rng.uniform(times[0], times[-1], rng.poisson(rate * np.ptp(times)))
            near = np.exp(-0.5 * ((np.interp(spikes, times, WAY) - place) / 0.06) ** 2)
            trains[unit] = np.r_[trains[unit], spikes[rng.random(len(spikes)) < near]]


def even(starts, seconds=3.0):
    return np.add.outer(starts, seconds * WAY)


def detect(trains, **options):
    return detect_sequences([np.sort(train) for train in trains], **{"window": 5, **options})


def f1(result, passing):
    """That of the sequence that fits these runs best."""
    groups = result.events.groupby("sequence")["peak_time"]
    return max(simulate.score_peaks(own, passing[:, 50], 1.2)["f1"] for _, own in groups)


def ordered(result):
    return result.sequences.query("significant and order_p_value <= 0.05")


WAY = np.linspace(0, 1, 101)
TRACK = list(enumerate(np.linspace(0, 1, 20)))
STARTS = 15.0 * np.arange(24) + np.random.default_rng(0).uniform(1, 5, 24)


@pytest.fixture(scope="module")
def halting():
    rng = np.random.default_rng(0)
    halts = rng.uniform(1, 3, (24, 1)) * (np.arange(24) % 2)[:, None]
    passing = even(STARTS) + halts * (WAY > rng.uniform(0.2, 0.8, (24, 1)))  # noqa: SIM300
    add_runs(rng, trains := noise(rng, 30, 360, 0.3), TRACK, passing)
    return trains, passing, detect(trains)


def test_phase_is_the_place_even_in_runs_that_halt(halting):
    _, passing, result = halting
    assert len(result.sequences) == 1 and len(result.events) == 24
    phases = result.phase_at(passing[:, 20:81:10], 0)
    assert np.abs(phases - WAY[20:81:10]).mean() < 0.04 and phases.std(0).max() < 0.04
    assert np.isnan(result.phase_at(STARTS - 0.9, 0)).all()


def test_the_alignment_agrees_with_the_events(halting):
    result = halting[2]
    times = result.alignment.pivot(index="event", columns="phase", values="time")
    assert times.shape[1] >= 11 and (np.diff(times) > 0).all()
    np.testing.assert_allclose(
        times[[0, 0.5, 1]], result.events[["start_time", "peak_time", "stop_time"]]
    )
    np.testing.assert_allclose(
        result.phase_at(times.to_numpy(), 0), np.tile(times.columns, (24, 1)), atol=1e-9
    )
    assert result.events["speed"][1::2].mean() < 0.75 * result.events["speed"][::2].mean()


def test_any_seed_gives_the_same_events(halting):
    trains, _, result = halting
    np.testing.assert_allclose(
        detect(trains, seed=5).events["peak_time"], result.events["peak_time"], atol=0.05
    )


def test_a_cell_that_fires_for_seconds_neither_makes_nor_hides_an_event():
    rng = np.random.default_rng(1)
    add_runs(rng, trains := noise(rng, 30, 360, 0.3), TRACK, even(STARTS))
    for unit, start in zip(
        rng.integers(20, size=16), np.r_[STARTS[:8] - 1, STARTS[8:16] + 5], strict=True
    ):
        trains[unit] = np.r_[trains[unit], start + rng.uniform(0, 5, 250)]
    result = detect(trains)
    assert len(ordered(result)) == 1 and f1(result, even(STARTS)) == 1


def test_a_cell_with_two_fields_is_placed_at_its_main_one():
    rng = np.random.default_rng(2)
    add_runs(rng, trains := noise(rng, 30, 360, 0.3), TRACK, even(STARTS))
    add_runs(rng, trains, [(2, 0.8), (17, 0.3)], even(STARTS), rate=7)
    result = detect(trains)
    assert f1(result, even(STARTS)) == 1
    np.testing.assert_allclose(result.units["latency"][:20], np.linspace(0, 2.75, 20), atol=0.15)


def test_the_weaker_direction_is_found():
    rng = np.random.default_rng(3)
    add_runs(rng, trains := noise(rng, 30, 360, 0.3), TRACK, even(STARTS))
    add_runs(
        rng, trains, [(unit, 1 - place) for unit, place in TRACK[::2]], even(STARTS + 6), rate=6
    )
    result = detect(trains)
    assert (
        len(ordered(result)) == 2 and min(f1(result, even(STARTS + lag)) for lag in (0, 6)) > 0.95
    )


def test_routes_that_share_a_stem_are_parted():
    rng, right = np.random.default_rng(4), np.arange(24) % 3 == 0
    add_runs(rng, trains := noise(rng, 34, 360, 0.3), TRACK, even(STARTS[~right]))
    add_runs(
        rng,
        trains,
        [(unit + 10 * (unit >= 10), place) for unit, place in TRACK],
        even(STARTS[right]),
    )
    result = detect(trains)
    assert (
        len(ordered(result)) == 2
        and min(f1(result, even(STARTS[own])) for own in (right, ~right)) == 1
    )


@pytest.mark.parametrize(
    ("n_states", "dwell", "seed"), [(2, 0.8, 0), (2, 0.8, 6), (4, 0.3, 2), (3, 4.0, 0)]
)
def test_states_in_no_order_are_not_sequences(n_states, dwell, seed):
    rng = np.random.default_rng(seed)
    edges = np.r_[0, rng.exponential(dwell, int(400 / dwell)).cumsum()]
    state, trains = rng.integers(1, n_states, len(edges) - 1).cumsum() % n_states, []
    for unit in range(24):
        counts = rng.poisson(np.diff(edges) * np.where(state == unit % n_states, 8, 0.5))
        trains.append(rng.uniform(np.repeat(edges[:-1], counts), np.repeat(edges[1:], counts)))
    assert detect(trains, window=2).sequences.empty


def bursty(rng, rate):
    """Forty units that fire in bursts and drift together."""
    counts = rng.poisson(240 * rate * rng.lognormal(0, 0.8, 40))
    onsets = [rng.uniform(0, 120, count) for count in counts]
    onsets = [t[rng.random(len(t)) < 0.5 + 0.35 * np.sin(t / 2)] for t in onsets]
    bursts = [np.repeat(own, rng.geometric(0.6, len(own))) for own in onsets]
    return [own + rng.exponential(0.01, len(own)) for own in bursts]


def test_up_states_of_bursty_units_are_reported_no_more_often_than_alpha_allows():
    false = 0
    for rng in map(np.random.default_rng, range(20)):
        switches = (0.05 + rng.exponential(0.3, 600)).cumsum()
        trains = [
            t[rng.random(len(t)) < 0.1 + np.searchsorted(switches, t) % 2] for t in bursty(rng, 1.2)
        ]
        false += not detect(trains, window=0.3).sequences.empty
    assert false <= 2  # about 1 draw in 80 passes


@pytest.mark.parametrize("seed", range(6))
def test_an_assembly_of_bursty_units_is_reported(seed):
    rng = np.random.default_rng(seed)
    trains, starts = bursty(rng, 0.6), np.arange(1, 118, 2) + rng.random(59)
    for unit, size in enumerate(rng.lognormal(0.3, 0.7, 20)):
        own = np.repeat(starts, rng.poisson(size, len(starts)))
        trains[unit] = np.r_[trains[unit], own + rng.gamma(4, 0.015, len(own))]
    result = detect(trains, window=0.3)
    assert len(result.sequences) == 1 and abs(result.sequences["n_members"][0] - 20) <= 2


@pytest.mark.parametrize("span", [0, 0.05])
def test_a_network_burst_is_ordered_only_if_its_units_are(span):
    rng = np.random.default_rng(5)
    trains, centres = noise(rng, 30, 120, 0.3), 2 * np.arange(60) + rng.uniform(0.3, 1.5, 60)
    for unit, (lag, size) in enumerate(
        zip(np.linspace(0, span, 30), rng.lognormal(1, 0.7, 30), strict=True)
    ):
        trains[unit] = np.r_[
            trains[unit], rng.normal(np.repeat(centres, rng.poisson(size, 60)) + lag, 0.025)
        ]
    result = detect(trains, window=0.2)
    assert len(ordered(result)) == (span > 0)
    assert not span or np.corrcoef(result.units["latency"][:30], range(30))[0, 1] > 0.9


def test_a_slight_order_shows_in_bursts_that_vary_greatly_in_size():
    rng = np.random.default_rng(0)
    trains, centres = noise(rng, 60, 300, 0.3), 2 * np.arange(150) + rng.uniform(0.3, 1.5, 150)
    sizes = rng.lognormal(0, 1.5, 150)
    for unit, lag in enumerate(np.linspace(0, 0.015, 60)):
        spikes = rng.normal(np.repeat(centres, rng.poisson(sizes)) + lag, 0.03)
        trains[unit] = np.r_[trains[unit], spikes]
    assert len(ordered(detect(trains, window=1.5))) == 1


def test_one_cell_in_several_clusters_is_named_and_is_no_sequence():
    rng = np.random.default_rng(6)
    trains = noise(rng, 24, 200, 2.0)
    for copy in (1, 2):
        again = trains[0][rng.random(len(trains[0])) < 0.5]
        trains[copy] = np.r_[trains[copy], rng.normal(again + 0.0002 * copy, 0.00005)]
    with pytest.warns(ConvSeqWarning, match="0 and 1, 0 and 2.*one cell is sorted into several"):
        assert detect(trains, window=0.1).sequences.empty
