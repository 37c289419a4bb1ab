"""The same sequence on another day."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import spearmanr

import convseq
from convseq import ConvSeqError, compare_sequences, plots
from convseq.adapters.tables.mapping import mapping_in
from convseq.simulate import Planted, plant


def with_members(result, latencies):
    units, count = result.units, len(latencies)
    units["member"] = units.index < count
    units.loc[: count - 1, "latency"] = latencies
    return replace(result, units=units)


def test_a_few_members_get_the_exact_p_value(result):
    first = with_members(result, [0, 1, 2, 3, 4, 5])
    row = compare_sequences(first, with_members(result, [1, 0, 2, 3, 4])).iloc[0]
    assert row["order_correlation"] == pytest.approx(spearmanr(range(5), [1, 0, 2, 3, 4])[0])
    # Of 120 orders, one is the same and four have two neighbours swapped.
    assert (row["n_shared"], row["overlap"], row["p_value"]) == pytest.approx((5, 5 / 6, 5 / 120))
    vague = with_members(result, [9, 0, 1, 2, 3])
    vague = replace(vague, units=vague.units.eval("latency_error = (unit_id == 0) * 0.1"))
    assert compare_sequences(first, vague).loc[0, ["n_timed", "p_value"]].tolist() == [4, 1 / 24]
    fills = plots.latencies(first, vague).collections[-1].get_facecolor()
    assert (fills == 1).all(1).tolist() == [True, False, False, False, False]
    assert compare_sequences(first, with_members(result, [4, 3, 2, 1, 0]))["p_value"][0] == 1
    assert compare_sequences(first, with_members(result, [0, 1, 2]))["q_value"].isna().all()


def test_tracked_units_are_matched_by_the_mapping(result, other_trains):
    later = convseq.detect_sequences({f"u{n}": t for n, t in enumerate(other_trains)}, window=0.4)
    mapping = {n: f"u{n + 10}" for n in range(15)} | {20: None}
    row = compare_sequences(result, later, mapping).iloc[0]
    assert row["n_shared"] == 15 and row["q_value"] < 0.001 and row["best"]
    x, y = plots.latencies(result, later, mapping=mapping).collections[-1].get_offsets().T
    np.testing.assert_allclose(x, y, atol=0.01)
    with pytest.raises(ConvSeqError, match="no unit in common. The first has 0, 1.*second u0, u1"):
        compare_sequences(result, later)
    with pytest.raises(ConvSeqError, match="several units the id u3"):
        compare_sequences(result, later, {0: "u3", 1: "u3"})


def test_a_mapping_that_numpy_saved_has_whole_ids(tmp_path):
    np.savetxt(path := tmp_path / "ids.txt", [[0, 12], [1, -1], [2, np.nan], [30, 4]])
    assert mapping_in(path) == {"0": "12", "30": "4"}


def test_of_routes_with_one_stem_the_same_route_is_the_best_match(maze_session):
    table = compare_sequences(maze_session[1], maze_session[1])
    assert (table["q_value"] < 0.01).all() and table["best"].tolist() == [True, False, False, True]
    assert len(plots.order_correlations(table).patches) == 4


def test_a_result_with_no_sequence_matches_none(result, nothing):
    assert (table := compare_sequences(result, nothing[1])).empty and "best" in table
    assert plots.order_correlations(table).texts and plots.latencies(result, nothing[1]).texts


@pytest.mark.parametrize("n_events", [15, 90])
def test_the_standard_error_is_that_of_the_planted_latencies(n_events):
    simulation = plant([Planted(range(60), 0.3, n_events, 0.015)], n_units=70, duration=100)
    units = convseq.detect_sequences(simulation.spikes, window=0.4, n_sequences=1).units
    errors = units.groupby("member")["latency_error"].median()
    assert errors[False] > 3 * errors[True]
    units = units.query("member and unit_id < 60")
    due = np.polyval(np.polyfit(units["unit_id"], units["latency"], 1), units["unit_id"])
    assert 0.75 < ((units["latency"] - due) / units["latency_error"]).std() < 1.4
