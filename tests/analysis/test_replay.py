"""Replay in a period as a whole: its bursts, their excess over chance, and where that is shown."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

import convseq
from convseq import ConvSeqError, ConvSeqWarning, apply_sequences, plots, simulate

N_UNITS = 50


def rest(rng, orders, chance=0.7, stray=2, n_units=N_UNITS):
    """A burst each second, in which some of the cells of an order fire in turn over 0.2 s."""
    trains = [[rng.uniform(0, len(orders), 3)] for _ in range(n_units)]
    for second, cells in enumerate(orders):
        lags = np.linspace(0.4, 0.6, len(cells))
        for unit, lag in zip(cells, second + lags, strict=True):
            if rng.random() < chance:
                trains[unit].append(rng.normal(lag, 0.01, rng.geometric(0.7)))
        for unit in rng.integers(n_units, size=stray):
            trains[unit].append(second + rng.uniform(0.4, 0.6, 1))
    return [np.sort(np.concatenate(own)) for own in trains]


def scanned(fit, trains, count, **options):
    epochs = np.arange(count)[:, None] + [0.37, 0.63]
    return apply_sequences(fit, trains, **{"epochs": epochs, "speeds": "replay"} | options)


@pytest.fixture(scope="module")
def session():
    return simulate.run_and_replay()


@pytest.fixture(scope="module")
def fit(session):
    return convseq.detect_sequences(session.spikes, window=4.5, epochs="run")


@pytest.fixture(scope="module")
def cells(session):
    return session.units.sort_values("latency")["unit_id"].to_numpy()


@pytest.fixture(scope="module")
def sleep(fit, cells):
    """100 bursts in no order, then 100 of which every other one is a reversed replay."""
    rng = np.random.default_rng(0)
    orders = [cells[::-1] if n >= 100 and n % 2 else rng.permutation(cells) for n in range(200)]
    trains, ripples = rest(rng, orders), np.arange(200)[:, None] + [0.37, 0.63]
    epochs = {"before": ripples[:100], "$after_{<b>": ripples[100:]}
    return trains, apply_sequences(fit, trains, epochs=epochs, speeds="replay")


def test_every_burst_has_a_row_and_a_fit_has_none(fit, cells, sleep):
    bursts, events = sleep[1].bursts, sleep[1].events
    assert (bursts["start_time"] // 1).tolist() == [*range(200)]
    planted = bursts.iloc[101::2]
    assert (planted["p_value"] < 0.002).all() and (planted["speed"] < 0).all()
    rng = np.random.default_rng(1)
    unordered = rest(rng, [rng.permutation(cells) for _ in range(1000)])
    assert (scanned(fit, unordered, 1000).bursts["p_value"] <= 0.05).mean() < 0.07
    assert (bursts["q_value"] >= bursts["p_value"]).all() and planted["n_active"].median() > 18
    assert events["p_value"].tolist() == bursts.query("q_value <= 0.05")["p_value"].tolist()
    again = apply_sequences(sleep[1], sleep[0])
    for plain in (fit, again):
        assert plain.bursts.empty and plain.sequences["replay_p_value"].isna().all()
        assert "burst" not in repr(plain) and plain.bursts.dtypes.equals(bursts.dtypes)


def test_periods_are_counted_apart_and_by_direction(sleep, tmp_path):
    trains, result = sleep
    rows = pd.DataFrame(result.parameters["replay"]["periods"][3:])
    assert rows["n_bursts"].tolist() == [100] * 6
    assert (rows["p_value"] < 0.001).tolist() == [False] * 3 + [True, False, True]
    assert abs(rows["n_passed"][5] - rows["chance"][5] - 50) <= rows["margin"][5]
    bars = [bar.get_width() for bar in plots.replay_share(result).patches]
    assert bars == pytest.approx(rows["n_passed"][[1, 4, 2, 5]].tolist())
    page = convseq.write_report(result, tmp_path / "page.html", source=trains).read_text()
    assert "$after_{&lt;b&gt;" in page and "<b>" not in page + result._repr_html_()
    assert "each period&#x27;s bursts" in page and "Candidate bursts" in page


def test_weak_replay_is_shown_though_no_burst_is_clear(fit, cells):
    rng = np.random.default_rng(0)
    orders = [np.sort(rng.choice(30, 5, replace=False)) for _ in range(300)]
    orders = [cells[own if n % 4 == 0 else rng.permutation(own)] for n, own in enumerate(orders)]
    result = scanned(fit, rest(rng, orders, 1, 0), 300)
    assert result.events.empty and result.sequences["replay_p_value"][0] < 0.001
    assert repr(result).startswith("There is replay of sequence 0.") and "interval" in repr(result)


def test_bursts_in_no_order_pass_at_the_stated_rate(fit, cells):
    results = []
    for rng in map(np.random.default_rng, range(30)):
        trains = rest(rng, [rng.permutation(cells) for _ in range(60)], 0.3)
        results.append(scanned(fit, trains, 60))
    p_values = pd.concat(result.bursts for result in results)["p_value"]
    assert 0.025 < (p_values <= 0.05).mean() < 0.07 and (p_values <= 0.01).mean() < 0.015
    # A 5% test rejects more than 5 times in 30 once in 300 tries.
    assert sum(result.sequences["replay_p_value"][0] <= 0.05 for result in results) <= 5
    assert sum(len(result.events) > 0 for result in results) <= 5


def test_real_bursts_with_shuffled_names_pass_at_the_stated_rate(shared):
    with np.load(shared / "animals" / "achilles.npz") as file:
        trains = np.split(file["times"], file["counts"].cumsum()[:-1])
        start, stop = file["runs"][[0, 8], [0, 1]]
    settings, rng = convseq.Settings(surrogates=8), np.random.default_rng(0)
    fit = convseq.detect_sequences(trains, window=6, settings=settings)
    real, *shuffled = (
        apply_sequences(fit, [trains[n] for n in names], epochs=[[start, stop]], speeds="replay")
        for names in [range(54), *(rng.permutation(54) for _ in range(10))]
    )
    assert real.sequences["replay_p_value"].min() < 0.001
    assert (pd.concat(own.bursts for own in shuffled)["p_value"] <= 0.05).mean() < 0.06
    assert sum(own.sequences["replay_p_value"].min() <= 0.05 for own in shuffled) <= 2


def test_cells_of_one_place_that_fire_together_are_not_replay(fit, cells):
    rng = np.random.default_rng(0)
    orders = [rng.permutation(cells[first : first + 7]) for first in rng.integers(24, size=600)]
    trains = [np.floor(t) + 0.5 + (t % 1 - 0.5) / 3 for t in rest(rng, orders, 1, 0)]
    strays = rest(rng, [[]] * 600, stray=6)
    result = scanned(fit, [np.sort(np.r_[a, b]) for a, b in zip(trains, strays, strict=True)], 600)
    assert result.events.empty and result.sequences["replay_p_value"][0] > 0.05
    assert (result.bursts["p_value"] <= 0.05).mean() < 0.065


def test_bursts_of_one_places_cells_pass_at_the_stated_rate(fit, cells):
    rng = np.random.default_rng(0)
    trains = [[rng.uniform(0, 1500, 750)] for _ in range(N_UNITS)]
    for second, first in enumerate(rng.integers(24, size=1500)):
        for unit in rng.choice(cells[first : first + 7], 12):
            trains[unit].append(rng.normal(second + 0.5, 0.04, 1))
    result = apply_sequences(fit, [np.sort(np.concatenate(own)) for own in trains], speeds="replay")
    assert len(result.bursts) > 1000 and (result.bursts["p_value"] <= 0.05).mean() < 0.06


def test_a_periods_verdict_is_its_own(fit, sleep):
    trains, both = sleep
    alone = scanned(fit, trains, 100)
    assert alone.parameters["replay"]["periods"] == [
        row | {"period": None} for row in both.parameters["replay"]["periods"][3:6]
    ]
    assert alone.bursts["p_value"].equals(both.bursts["p_value"][:100])


def test_a_few_clear_events_among_many_bursts_are_replay(fit, cells):
    rng = np.random.default_rng(0)
    orders = [cells if n < 2 else rng.permutation(cells)[:12] for n in range(300)]
    result = scanned(fit, rest(rng, orders), 300)
    assert result.events["peak_time"].iloc[:2].astype(int).tolist() == [0, 1]
    assert repr(result).startswith("There is replay of sequence 0.")
    assert (result.bursts["q_value"] >= result.sequences["replay_p_value"][0]).all()


def test_periods_of_few_bursts_are_not_listed(fit, sleep):
    ripples = np.arange(200)[:, None] + [0.37, 0.63]
    result = scanned(fit, sleep[0], 0, epochs={"one": ripples[:1], "most": ripples[1:60]})
    assert [row["period"] for row in result.parameters["replay"]["periods"][::3]] == [None, "most"]


def test_theta_sequences_in_movement_are_not_replay(fit, cells):
    """Each cycle sweeps over a third of the track, as the animal passes along it in 3 s."""
    rng, clock = np.random.default_rng(0), np.arange(0, 150, 0.001)
    place = np.where(clock % 5 < 3, clock % 5 / 3 + (8 * clock % 1 - 0.5) / 3, np.inf)
    trains = [rng.uniform(0, 150, 30) for _ in range(N_UNITS)]
    for cell, field in zip(cells, np.linspace(0, 1, len(cells)), strict=True):
        fires = rng.random(len(clock)) < 0.04 * np.exp(-0.5 * ((place - field) / 0.05) ** 2)
        trains[cell] = np.r_[trains[cell], clock[fires]]
    result = apply_sequences(fit, [np.sort(own) for own in trains], speeds="replay")
    assert result.events.empty and not result.sequences["replay_p_value"][0] <= 0.05
    assert result.parameters["replay"]["n_sustained"] > 25 and "sustained" in repr(result)


def test_the_events_that_a_sequence_was_learned_from_are_not_its_replay(result, trains):
    again = apply_sequences(result, trains, speeds="replay")
    assert len(result.events) > 35 and again.events.empty


def test_routes_compete_and_their_stem_is_ambiguous():
    stem, left, right = np.arange(45).reshape(3, 15)
    routes = [np.r_[stem, left], np.r_[stem, right]]
    rng, laps = np.random.default_rng(0), [routes[n % 2] for n in range(80)]
    runs = [15 * own for own in rest(rng, laps, 1, 0)]
    fit = convseq.detect_sequences(runs, window=4.5)
    owners = fit.units.query("member and unit_id in (22, 37)").sort_values("unit_id")["sequence"]
    result = scanned(fit, rest(rng, [*routes, stem] * 20, 0.9, 1), 60)
    bursts = result.bursts.assign(kind=result.bursts["start_time"] // 1 % 3)
    assert len(result.events) >= 57 and (result.events["peak_time"] // 1).is_unique
    for kind, k in enumerate(owners):
        own = bursts[bursts["kind"] == kind].query("best or ambiguous")
        assert own["sequence"].tolist() == [k] * 20
    assert len(owners) == 2 and bursts.query("kind == 2")["ambiguous"].mean() > 0.8


def test_an_assembly_has_no_replay(fit, sleep):
    spikes, fit = sleep[0], replace(fit, sequences=fit.sequences.assign(order_p_value=0.5))
    with pytest.warns(ConvSeqWarning, match="no order to replay"):
        result = apply_sequences(fit, spikes, speeds="replay")
    assert result.bursts.empty and result.sequences["replay_p_value"].isna().all()


def test_silence_is_not_taken_for_no_replay(fit):
    result = scanned(fit, rest(np.random.default_rng(0), [[]] * 30, stray=1), 30)
    assert repr(result).startswith("No burst had enough active units")
    assert plots.replay_share(result).texts[0].get_text() == "No bursts were scored"


def test_bursts_are_stored_and_pynapple_shows_them_as_intervals(sleep, tmp_path):
    result, path = sleep[1], tmp_path / "replay.nwb"
    convseq.write_nwb(result, path)
    assert convseq.read_nwb(path) == result and not pynwb.validate(path=str(path))
    faults = inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)
    assert not [fault for fault in faults if "bursts" in (fault.location or "")]
    shown = nap.load_file(str(path))["convseq_bursts0"]
    assert isinstance(shown, nap.IntervalSet)
    np.testing.assert_allclose(shown.values, result.bursts[["start_time", "stop_time"]])
    np.testing.assert_allclose(shown.p_value, result.bursts["p_value"])


def test_an_earlier_scans_bursts_do_not_outlive_its_tables(sleep, tmp_path):
    trains, result = sleep
    pd.testing.assert_frame_equal(pd.read_csv(result.to_csv(tmp_path)[3]), result.bursts)
    apply_sequences(result, trains).to_csv(tmp_path, overwrite=True)
    assert pd.read_csv(tmp_path / "bursts.csv").empty


@pytest.mark.parametrize("counts", [None, [], {}, {"sequences": [{}], "periods": []}])
def test_edited_counts_are_refused(sleep, tmp_path, counts):
    edited = replace(sleep[1], parameters=sleep[1].parameters | {"replay": counts})
    with pytest.raises(ConvSeqError):
        convseq.write_nwb(edited, tmp_path / "edited.nwb")
        convseq.read_nwb(tmp_path / "edited.nwb")


def test_one_command_fits_and_scans_the_time_outside_the_events(run, session, tmp_path):
    session.to_nwb("rat.nwb")
    command = "detect rat.nwb --replay --window 4.5 --epochs run --report --csv tables"
    (mine := tmp_path / "rat.convseq.html").write_text("mine")
    assert "is not a convseq report" in run(command)[2] and not [*tmp_path.glob("*.convseq.nwb")]
    mine.unlink()
    status, out, _ = run(f"{command} --json")
    fit, scan = (convseq.read_nwb("rat.convseq.nwb", n) for n in ("convseq", "convseq_replay"))
    assert status == 0 and len(fit.events) == 25 and 38 <= len(scan.events) <= 42
    assert (np.searchsorted(scan.epochs.ravel(), fit.events["peak_time"]) % 2 == 0).all()
    assert pd.DataFrame(json.loads(out)["replay"]["bursts"]).equals(scan.bursts)
    assert len(pd.read_csv("tables/replay/bursts.csv")) == len(scan.bursts)
    assert "There is replay" in (page := mine.read_text()) and "Found 1" in page
    assert [*tmp_path.glob("*.html")] == [mine] and "Found 1" in run(f"{command} --overwrite")[1]
    assert run("report rat.convseq.nwb")[0] == 0 and "There is replay" in mine.read_text()
    with pytest.raises(ConvSeqError, match="scan with speeds"):
        convseq.write_report(fit, "other.html", replay=fit)
    assert "refined" in run("detect rat.nwb --replay --method published")[2]


def test_a_fast_sequence_neither_hides_replay_nor_is_taken_for_it(run, tmp_path):
    simulate.run_and_replay(n_replays=80, n_bursts=0).to_nwb("rat.nwb")
    status, _, errors = run("detect rat.nwb --replay --window 4.5 --window 0.4")
    scan = convseq.read_nwb("rat.convseq.nwb", "convseq_replay")
    fast = scan.sequences.query("duration < 0.6")
    assert status == 0 and "as brief as replay" in errors and fast["significant"].all()
    assert len(fast) and fast["replay_p_value"].isna().all() and len(scan.events) >= 76


def test_replay_after_an_empty_fit_is_one_sentence(run):
    simulate.plant([], n_units=30, duration=30).to_nwb("noise.nwb")
    status, out, errors = run("detect noise.nwb --replay --window 0.4")
    assert status == 0 and out.endswith(
        "\n\nThere is no ordered sequence, so replay was not sought.\n"
    )
    assert "look for" not in errors


def test_the_fit_is_kept_if_the_scan_fails(run, session):
    np.save("frames.npy", convseq.bin_spikes(session.spikes, 0.1).to_dense())
    status, _, errors = run("detect frames.npy --bin-size 0.1 --window 4.5 --replay")
    assert status == 1 and "The fit is saved" in errors and "frames of 0.1 s" in errors
    assert len(convseq.read_nwb("frames.convseq.nwb").events) == 25
