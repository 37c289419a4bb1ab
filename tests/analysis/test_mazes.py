"""Routes with a shared stem: forks, the stretch that they share, its splitters and its replay."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import convseq
from convseq import ConvSeqError, apply_sequences, detect_sequences, plots, simulate, splitters
from convseq.core.stats.splitter import neighbouring_pairs, paired_p_values
from convseq.simulate import Planted, maze, plant

SPLITTERS = [3, 8, 13]


def shuffled(*runs):
    return np.random.default_rng(0).permutation(np.repeat(range(len(runs)), runs)).tolist()


@pytest.fixture(scope="module")
def fork():
    simulation = maze(shuffled(24, 20), splitters=SPLITTERS)
    return simulation, detect_sequences(simulation.spikes, window=simulation.window)


def number_of(result, route):
    """The sequence that has a route's arm."""
    arm = result.units[result.units["unit_id"].between(20 + 12 * route, 31 + 12 * route)]
    return int(arm.groupby("sequence")["member"].sum().idxmax())


@pytest.mark.parametrize("runs", [(40, 6), (9, 9, 9, 9)], ids=str)
def test_each_route_of_a_fork_is_found_however_rare(runs):
    simulation = maze(shuffled(*runs))
    result = detect_sequences(simulation.spikes, window=simulation.window)
    assert len(result.sequences) == len(runs)
    assert (simulate.score(result, simulation, margin=1)["f1"] > 0.9).all()
    assert len(result.shared) == len(runs) * (len(runs) - 1)


@pytest.mark.parametrize("block", [5, 10])
def test_routes_that_are_run_in_blocks_are_not_taken_for_drift(block):
    simulation = maze((np.arange(40) // block % 2).tolist())
    # With half of each arm's units gone, the stem dominates and the routes are alike.
    trains = [train for unit, train in enumerate(simulation.spikes.times) if unit < 20 or unit % 2]
    result = detect_sequences(trains, window=simulation.window)
    assert len(result.sequences) == 2
    assert (simulate.score(result, simulation, margin=1)["f1"] > 0.9).all()


def test_cells_that_turn_over_make_no_fork():
    simulation = maze([0] * 40)
    # Halfway through, every fourth cell hands its field to a new one.
    cells = simulation.spikes.times
    middle = simulation.events["peak_time"][19:21].mean()
    early, late = ([t[(t < middle) == side] for t in cells[::4]] for side in (True, False))
    trains = [*(t for unit, t in enumerate(cells) if unit % 4), *early, *late]
    assert detect_sequences(trains, window=simulation.window).sequences["n_events"].tolist() == [40]


def test_one_route_at_two_paces_is_no_fork():
    simulation = plant(
        [Planted(range(30), 0.3, 60, 0.008, stretches=(0.7, 1.4))], n_units=40, duration=120
    )
    result = detect_sequences(simulation.spikes, window=0.5)
    assert len(result.sequences) == 1 and result.shared.empty
    assert splitters(result, simulation.spikes).empty


def test_the_shared_stretch_is_the_stem(fork):
    shared = fork[1].shared
    assert shared[["sequence", "other"]].to_numpy().tolist() == [[0, 1], [1, 0]]
    np.testing.assert_allclose(shared.filter(like="phase"), [[0, 0.5, 0, 0.5]] * 2, atol=0.07)
    assert "shares with" in repr(fork[1])


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ([*range(30, 45), *range(15, 30)], [0.5, 1, 0.5, 1]),
        ([*range(30, 45), *range(15)], [0, 0.5, 0.5, 1]),
        (range(29, -1, -1), None),
        (range(30, 60), None),
    ],
    ids=["joining", "in other places", "reversed", "unrelated"],
)
def test_a_stretch_may_lie_anywhere_but_must_run_one_way(second, expected):
    routes = [Planted(range(30), 0.4, 50, 0.01), Planted(second, 0.4, 35, 0.01)]
    result = detect_sequences(plant(routes, n_units=60, duration=150).spikes, window=0.5)
    commoner = result.sequences["n_events"].idxmax()
    found = result.shared[result.shared["sequence"] == commoner].filter(like="phase")
    assert len(result.sequences) == 2 and len(found) == bool(expected)
    if expected:
        np.testing.assert_allclose(found.iloc[0], expected, atol=0.08)


def test_splitters_are_the_planted_ones(fork):
    simulation, result = fork
    table = splitters(result, simulation.spikes)
    found = table.query("q_value <= 0.05")
    assert found["unit_id"].tolist() == SPLITTERS and len(table) == 44
    ratio = found["rate_ratio"] ** (1 if number_of(result, 0) == 0 else -1)
    assert ratio.between(3, 30).all()


def test_pace_and_drift_make_no_splitters():
    # Route 1 is slower, and the commoner late on, when the even units have all but stopped.
    rng = np.random.default_rng(1)
    routes = (rng.random(70) < np.linspace(0.15, 0.85, 70)).astype(int).tolist()
    trains = list(maze(routes, durations=(2.5, 3.5)).spikes.times)
    for unit in range(0, 20, 2):
        trains[unit] = trains[unit][rng.random(len(trains[unit])) > trains[unit] / 950]
    table = splitters(detect_sequences(trains, window=4.5), trains)
    assert table["n_pairs"].min() >= 12 and table["q_value"].min() > 0.05


def test_routes_in_two_blocks_cannot_be_tested():
    pairs = neighbouring_pairs(np.arange(30.0), np.arange(30.0, 60))
    assert pairs.tolist() == [[29, 28], [0, 1]]
    counts = np.ones((1, 2, 4))
    assert np.isnan(paired_p_values(9 * counts, 0 * counts, np.zeros(2))).all()


@pytest.mark.parametrize("n_pairs", [6, 40])
def test_the_paired_test_keeps_its_level_when_counts_follow_the_pace(n_pairs):
    rng = np.random.default_rng(0)
    seconds = rng.lognormal([[0], [0.3]], 0.2, (2, n_pairs))
    means = (
        seconds[..., None] * rng.lognormal(0.5, 1, 4000) * rng.gamma(3, 1 / 3, (2, n_pairs, 4000))
    )
    first, second = rng.poisson(means)[:, None]
    p_values = paired_p_values(first, second, np.log(seconds[0] / seconds[1]))
    assert 0.005 < np.mean(p_values <= 0.05) < 0.06


@pytest.mark.parametrize("whole", [False, True], ids=["stem", "route"])
def test_replay_is_of_the_stem_unless_it_goes_on_into_an_arm(fork, whole):
    simulation, fit = fork
    rng, starts = np.random.default_rng(0), np.arange(2.0, 100, 2)
    trains = [rng.uniform(0, 100, 15) for _ in range(44)]
    route = simulation.units.query("sequence == 0 and (@whole or unit_id < 20)")
    for unit, latency in zip(route["unit_id"], route["latency"], strict=True):
        own = starts.repeat(rng.poisson(1.3, len(starts)))
        trains[unit] = np.r_[trains[unit], own + rng.normal(latency, 0.1, len(own)) / 12]
    scan = apply_sequences(fit, [np.sort(train) for train in trains], speeds="replay")
    shown = scan.sequences.query("replay_p_value <= 0.05")["sequence"].tolist()
    assert shown == [number_of(fit, 0)] * whole and len(scan.events) > 40
    assert ("replay of a stem" in repr(scan)) != whole
    if not whole:  # nor is it if as many would pass for the stem by chance
        counts = scan.parameters["replay"]
        counts["stem_chance"] = float(counts["n_stem"])
        assert "of a stem" not in repr(
            replace(scan, parameters=scan.parameters | {"replay": counts})
        )
    assert scan.events["stem"].mean() < 0.5 if whole else scan.events["stem"].mean() > 0.95
    with pytest.raises(ConvSeqError, match="not on replay"):
        splitters(scan, trains)


def test_shared_stretches_are_stored_in_a_plain_table(fork, tmp_path):
    from pynwb import NWBHDF5IO

    convseq.write_nwb(fork[1], path := tmp_path / "maze.nwb")
    assert convseq.read_nwb(path) == fork[1]
    with NWBHDF5IO(path) as file:
        table = file.read().processing["convseq"]["convseq_shared"].to_dataframe()
    np.testing.assert_array_equal(table, fork[1].shared)


def test_an_analyzer_keeps_them_too(fork, tmp_path):
    import spikeinterface.core as si

    import convseq.spikeinterface

    samples = {n: (1000 * train).astype(int) for n, train in enumerate(fork[0].spikes.times)}
    sorting = si.NumpySorting.from_unit_dict(samples, 1000)
    recording = si.generate_recording(2, 1000, [540.0], seed=0)
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False)
    result = analyzer.compute("convseq", window=4.5).get_data()
    analyzer.save_as(format="binary_folder", folder=tmp_path / "analyzer")
    stored = si.load_sorting_analyzer(tmp_path / "analyzer").get_extension("convseq").get_data()
    assert isinstance(stored, convseq.Result) and len(stored.shared) == 2 and stored == result


def test_an_earlier_format_says_that_it_lacks_them():
    path = Path(__file__).parents[1] / "data" / "format-3.nwb"
    stored = convseq.read_nwb(path)
    assert stored.shared.empty and not stored.events["stem"].any()
    with pytest.raises(ConvSeqError, match="earlier release"):
        splitters(stored, path)


def test_routes_are_drawn_side_by_side_until_they_part(fork):
    first, second = (line.get_xydata() for line in plots.routes(fork[1]).lines[::2])
    apart = np.abs(first - second).sum(1)
    assert apart[:80].max() < 0.3 and apart[-40:].min() > 0.9
    unshared = replace(fork[1], shared=fork[1].shared[:0])
    assert "No sequences share" in plots.routes(unshared).texts[0].get_text()


def test_the_figure_and_the_page_name_the_splitters(fork, tmp_path):
    simulation, result = fork
    ax = plots.splitter_rates(splitters(result, simulation.spikes))
    assert sorted(int(text.get_text()) for text in ax.texts) == SPLITTERS
    page = convseq.write_report(result, tmp_path / "maze.html", source=simulation.spikes)
    text = page.read_text(encoding="utf-8")
    assert "<h2>Routes</h2>" in text and "on a shared stretch: 3 of 44 units" in text
