"""Replay by period and by route, and where it goes on the track."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pynwb
import pytest
from scipy.stats import ttest_1samp

import convseq
from convseq import ConvSeqError, compare_periods, compare_routes, plots


def left_of(fit):
    """The route that was replayed 40 times, against the other's 15."""
    return (
        convseq.relate(fit, by="turn")
        .query("label == 'left' and q_value < 0.01")["sequence"]
        .item()
    )


def test_the_planted_differences_are_found(maze_session):
    _, fit, scan = maze_session
    table = compare_periods(scan, "post", "PRE").set_index("sequence")
    assert table["low"][-1] < 55 / 150 < table["high"][-1] and table["p_value"][-1] < 1e-6
    left = left_of(fit)
    assert table["difference"][[0, 1]].idxmax() == left
    backwards = compare_periods(scan, "pre", "post").set_index("sequence")
    np.testing.assert_allclose(backwards["low"], -table["high"])
    assert (scan.sequences["replay_p_value"] < 0.05).all()  # the rarer too, despite the shared stem
    routes = compare_routes(scan, left, 1 - left).set_index("period")
    assert routes["low"]["post"] > 0 and routes["low"]["pre"] < 0 < routes["high"]["pre"]
    points = [
        line for line in plots.differences(routes.reset_index()).lines if line.get_marker() == "o"
    ]
    np.testing.assert_allclose([own.get_xdata()[0] for own in points], 100 * routes["difference"])


def test_the_table_of_periods_counts_the_bursts(maze_session):
    scan = maze_session[2]
    periods, bursts = scan.periods.set_index(["period", "sequence"]), scan.bursts
    assert periods.index.tolist() == [
        (name, k) for name in ("all scanned time", "pre", "post") for k in (-1, 0, 1)
    ]
    assert (bursts["period"] == np.where(bursts["start_time"] < 300, "pre", "post")).all()
    passing = bursts.query("(best or ambiguous) and not stem")
    for key, own in bursts.groupby(["period", "sequence"]):
        passed = passing[passing.index.isin(own.index)]
        counts = periods.loc[key, ["n_bursts", "n_passed", "reverse_n_passed"]].tolist()
        assert counts == [len(own), len(passed), (passed["speed"] < 0).sum()]
    sweeps = bursts.query("q_value < 0.01 and best").eval(
        "(stop_phase - start_phase) * speed / abs(speed)"
    )
    assert sweeps.min() > 0 and sweeps.median() > 0.8


def test_larger_bursts_are_not_more_replay(maze_session):
    """Here a burst passes if it is large, and each size is in both periods."""
    scan, rng = maze_session[2], np.random.default_rng(0)
    bursts = scan.bursts.query("sequence == 0")
    large = rng.random(len(bursts)) < np.where(bursts["period"] == "post", 0.8, 0.2)
    bursts = bursts.assign(n_active=8 + 12 * large, p_value=np.where(large, 1e-3, 0.5))
    row = compare_periods(replace(scan, bursts=bursts), "post", "pre").iloc[0]
    assert abs(row["difference"]) < 0.03 and row["p_value"] > 0.2
    apart = bursts.assign(n_active=8 + 12 * (bursts["period"] == "post"))
    assert compare_periods(replace(scan, bursts=apart), "post", "pre")["p_value"].isna().all()


def test_periods_that_overlap_are_each_whole(maze_session):
    path, fit, _ = maze_session
    epochs = {
        "early": [[0, 150]],
        "late": [[150, 300]],
        "odd": np.arange(0, 300, 25).reshape(-1, 2),
    }
    epochs["even"] = epochs["odd"] + 25
    scan = convseq.apply_sequences(fit, path, epochs=epochs, speeds=[15, -15])
    assert set(scan.bursts["period"]) == {"early", "late"}
    assert np.isfinite(compare_periods(scan, "odd", "even")["p_value"]).all()
    with pytest.raises(ConvSeqError, match="'early' and 'odd' have .* in common"):
        compare_periods(scan, "early", "odd")


def test_bad_comparisons_are_named_with_what_there_is(maze_session):
    _, fit, scan = maze_session
    with pytest.raises(ConvSeqError, match="no period 'sleep'. It has: pre, post"):
        compare_periods(scan, "sleep", "pre")
    with pytest.raises(ConvSeqError, match="not 0 and 5. They are: 0, 1"):
        compare_routes(scan, 0, 5)
    with pytest.raises(ConvSeqError, match="no scan for replay"):
        compare_periods(fit, "post", "pre")


def test_a_scan_in_format_3_has_its_periods_and_says_what_it_lacks(shared, tmp_path):
    old = convseq.read_nwb(shared / "released/513bfeb/session.nwb", "replay")
    assert old.periods[["period", "sequence", "n_passed"]].to_numpy().tolist() == [
        ["all scanned time", -1, 13],
        ["all scanned time", 0, 13],
        ["rest", -1, 13],
    ]
    with pytest.raises(ConvSeqError, match="earlier release"):
        compare_periods(old, "rest", "run")
    convseq.write_nwb(old, tmp_path / "again.nwb")
    assert convseq.read_nwb(tmp_path / "again.nwb") == old


def test_sessions_count_once_each():
    values = [0.1, 0.3, 0.25, np.nan]
    tables = {
        f"day{day}": pd.DataFrame(
            {"sequence": [-1, 0], "difference": [own, 9], "low": 0, "high": 1, "p_value": 0.5}
        )
        for day, own in enumerate(values)
    }
    mean, test = convseq.across_sessions(tables).iloc[-1], ttest_1samp(values[:3], 0)
    assert mean[["low", "high", "p_value"]].tolist() == pytest.approx(
        [*test.confidence_interval(), test.pvalue]
    )
    with pytest.raises(ConvSeqError, match="two or more, and has 1"):
        convseq.across_sessions({"day0": tables["day0"]})


def test_pynwb_reads_the_counts_as_tables(maze_session, tmp_path):
    scan = maze_session[2]
    convseq.write_nwb(scan, path := tmp_path / "scan.nwb")
    assert convseq.read_nwb(path) == scan
    with pynwb.NWBHDF5IO(path) as io:
        module = io.read().processing["convseq"]
        for name in "periods", "period_times":
            stored = module[f"convseq_{name}"].to_dataframe().to_numpy().tolist()
            assert stored == getattr(scan, name).to_numpy().tolist()
        assert not any("n_passed" in value for value in module["convseq_parameters"]["value"][:])
        assert set(module["convseq_bursts0"]["period"][:]) == {"pre", "post"}


def test_pynapple_gets_the_phase_and_the_bursts(maze_session):
    _, fit, scan = maze_session
    phase = convseq.to_pynapple(fit).phase[1]
    assert len(phase) == (fit.events["sequence"][fit.alignment["event"]] == 1).sum()
    np.testing.assert_allclose(phase.d[1:30], fit.phase_at(phase.t[1:30], 1), atol=1e-4)
    bursts = convseq.to_pynapple(scan).bursts[0]
    assert bursts["p_value"].tolist() == scan.bursts.query("sequence == 0")["p_value"].tolist()


def test_the_gallery_draws_candidates_where_there_are_no_events(maze_session):
    path, _, scan = maze_session
    best = scan.bursts.query("sequence == 0 and best").nlargest(1, "score").iloc[0]
    for own, candidates in (scan, True), (replace(scan, events=scan.events[:0]), None):
        title = plots.gallery(own, path, candidates=candidates)[0].get_title()
        assert f"at {(best.start_time + best.stop_time) / 2:.1f} s, p " in title
    ax = plots.event_speed(scan, sequence=1)
    assert [text.get_text() for text in ax.get_legend().texts] == ["sequence 1"]
    assert len(ax.lines[0].get_xdata()) == scan.sequences["n_events"][1]


def test_replay_is_given_in_the_tracks_own_units(maze_session):
    path, fit, scan = maze_session
    calibration, left = convseq.calibrate(fit, path), left_of(fit)
    assert calibration.errors["error"].max() < 5 < 40 < calibration.errors["baseline"].min()
    np.testing.assert_allclose(calibration.position_at([0, 1], left), [[0, 0], [-100, 100]], atol=8)
    bursts = calibration.bursts(scan).query("best and p_value < 0.01 and not stem and speed > 0")
    ends = bursts.groupby("sequence")[["start_y", "stop_x"]].median()
    np.testing.assert_allclose(ends.loc[[left, 1 - left]], [[0, -100], [0, 100]], atol=20)
    assert calibration.paths(scan)["distance"].max() == pytest.approx(200, abs=10)
    assert len(plots.replay_paths(calibration, scan).lines) == len(scan.events)


def test_the_calibrations_error_is_held_out(result):
    """With noise for a position, five events would fit their own median better than this."""
    clock = np.arange(0, 60, 0.005)
    noise = np.random.default_rng(0).normal(size=len(clock))
    few = replace(result, events=result.events[:5])
    calibration = convseq.calibrate(few, behaviour=(clock, noise))
    assert calibration.errors["error"][0] > calibration.errors["baseline"][0]
    assert len(plots.calibration_curves(calibration).collections) == 1


def test_what_cannot_be_calibrated_is_refused(maze_session, result, simulation):
    path, fit, scan = maze_session
    faults = {
        "Calibrate the fit": lambda: convseq.calibrate(scan, path),
        "no position": lambda: convseq.calibrate(result, simulation.spikes),
        "No sequence has 5 events": lambda: convseq.calibrate(fit, behaviour=([0, 1], [0, 1])),
        "seconds rising": lambda: convseq.calibrate(fit, behaviour=([1, 0], [0, 1])),
        "not of the sequences": lambda: convseq.calibrate(fit, path).paths(result),
        "These are: 0, 1": lambda: convseq.calibrate(fit, path).position_at(0.5, 7),
    }
    for message, call in faults.items():
        with pytest.raises(ConvSeqError, match=message):
            call()


def test_format_version_4_always_opens():
    # Never regenerate this file: it stands for results that users have stored.
    stored = convseq.read_nwb(Path(__file__).parents[1] / "data" / "format-4.nwb")
    assert stored.periods["period"].unique().tolist() == ["all scanned time", "pre", "post"]
    assert len(stored.shared) == 2 and (stored.units["latency_error"] > 0).all()
    assert stored.bursts.query("best")["start_phase"].notna().all()
    assert compare_periods(stored, "post", "pre")["low"][0] > 0
