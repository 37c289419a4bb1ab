"""Which sequence goes with which label."""

from itertools import product

import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import quantities as pq
from helpers import with_events
from scipy.stats import fisher_exact

from convseq import ConvSeqError, ConvSeqWarning, plots, relate
from convseq.questions.conditions import _block_sums


def trials(labels, lengths=2.0):
    starts = 5.0 * np.arange(len(labels))
    return pd.DataFrame({"start_time": starts, "stop_time": starts + lengths, "kind": list(labels)})


def at(result, mask):
    return with_events(result, 5.0 * np.flatnonzero(mask) + 0.75)


def test_a_few_interleaved_trials_get_fishers_exact_test(result):
    table = relate(at(result, [1, 0, 1, 0, 0, 1, 1, 0, 1]), trials("ababbaabb")).set_index("label")
    exact = fisher_exact([[4, 0], [1, 4]], alternative="greater").pvalue
    assert table.loc["a", "p_value"] == pytest.approx(exact, abs=0.006)
    assert table.loc["b", "p_value"] == 1
    assert table[["n_intervals", "n_with_event", "lag"]].to_numpy().tolist() == [
        [4, 4, 0.75],
        [5, 1, 0.75],
    ]


def test_block_surrogates_are_all_the_labels_with_as_many_runs_equally_often():
    mask = np.array([1, 1, 1, 0, 0, 1, 0], bool)
    sums = _block_sums(mask, 2.0 ** np.arange(7)[:, None, None], np.random.default_rng(0))
    every = [own for own in product([0, 1], repeat=7) if sum(own) == 4]
    alike = [own @ 2.0 ** np.arange(7) for own in every if np.count_nonzero(np.diff(own)) == 3]
    codes, counts = np.unique(sums, return_counts=True)
    assert codes.tolist() == sorted(alike) and counts.min() > 0.8 * counts.max()


def test_drift_is_no_effect_of_blocks_but_an_effect_of_many_blocks_is_found(result):
    trial = np.arange(80)
    fading = np.random.default_rng(0).random(80) > trial / 80
    for events, block in (trial < 40, 40), (fading, 40), (fading, 20):
        assert relate(at(result, events), trials(trial // block % 2))["p_value"].min() > 0.1
    labels = trial // 10 % 2
    assert relate(at(result, labels), trials(labels))["q_value"].tolist()[1] < 0.001


def test_drift_is_no_effect_of_a_label_that_grows_commoner(result):
    labels, events = np.random.default_rng(0).random((2, 300)) < np.linspace(0, 1, 300)
    assert fisher_exact(pd.crosstab(labels, events)).pvalue < 1e-4
    assert relate(at(result, events), trials(labels))["p_value"].min() > 0.05


def test_neither_longer_nor_shorter_intervals_are_an_effect(result):
    labels = np.random.default_rng(0).random(100) < 0.5
    table = trials(labels, 1.5 + 3 * labels)
    for events in with_events(result, np.arange(0, 500, 1.37)), at(result, np.ones(100)):
        assert relate(events, table)["p_value"].min() > 0.05


def test_an_onset_with_no_length_has_the_event_around_it(result):
    table = relate(with_events(result, 10.0 * np.arange(1, 20) - 0.1), trials("ab" * 20, 0))
    assert table["n_with_event"].tolist() == [19, 0] and table["lag"][0] == pytest.approx(-0.1)


def test_every_form_of_the_intervals_gives_the_same(maze_session, tmp_path):
    path, fit, _ = maze_session
    expected = relate(fit, by="turn")
    assert expected.query("q_value < 0.001")[["sequence", "label"]].nunique().tolist() == [2, 2]
    with pynwb.NWBHDF5IO(path) as io:
        in_file = io.read().trials
        table = in_file.to_dataframe()
        assert relate(fit, in_file).equals(expected)
    start, stop, turn = (table[name].to_numpy() for name in ("start_time", "stop_time", "turn"))
    typed = [own.upper() if row % 5 == 4 else own for row, own in enumerate(turn)]
    rows = pd.DataFrame({"Onset (s)": start, "End (s)": stop, "Turn": typed})[::-1]
    (file := tmp_path / "t.csv").write_text("Rat 7\n\n" + rows.to_csv(sep=";", index=False))
    forms = [
        ("trials", "turn"),
        (table, None),
        (table.assign(tags=[[own] for own in turn]), "tags"),
        (file, "turn"),
        (nap.IntervalSet(start, stop, metadata={"turn": list(turn)}), "turn"),
        (neo.Epoch(start * pq.s, (stop - start) * pq.s, labels=turn.astype(str)), None),
        ({name: np.c_[start, stop][turn == name] for name in ("left", "right")}, None),
    ]
    for form, by in forms:
        found = relate(fit, form, by)
        pd.testing.assert_frame_equal(found.assign(label=found["label"].str.lower()), expected)
    mesh = plots.conditions(expected).collections[0]
    assert sorted(mesh.get_array().ravel()) == [0, 0, 100, 100]


def test_bad_labels_are_named_with_what_there_is(maze_session, result):
    fit, good = maze_session[1], trials("abab")
    with pytest.raises(ConvSeqError, match="no column 'side'.*turn in trials"):
        relate(fit, by="side")
    faults = {
        "no column 'side'.*from: kind": (good, "side"),
        "Choose the labels.*kind, more": (good.assign(more=1), None),
        "only times": (good[["start_time", "stop_time"]], None),
        r"two labels.*a \(4\)": (trials("aaaa"), None),
        "none is in the analysed time": (good.assign(start_time=1e5, stop_time=2e5), None),
        "starts at 5 s but stops at 3": (good.assign(stop_time=3), None),
        "no epochs named 'trails'": ("trails", None),
    }
    for message, arguments in faults.items():
        with pytest.raises(ConvSeqError, match=message):
            relate(result, *arguments)
    with pytest.warns(ConvSeqWarning, match="2 of the 6 intervals lack a time or a label"):
        assert relate(result, trials([*"abab", "N/A", None]))["label"].tolist() == ["a", "b"]
    with pytest.warns(ConvSeqWarning, match="8 of the 20 intervals were not analysed"):
        assert relate(result, trials("ab" * 10))["n_intervals"].sum() == 12


def test_a_result_with_no_sequence_has_no_rows(nothing):
    assert (table := relate(nothing[1], trials("abab"))).empty and "q_value" in table
    assert plots.conditions(table).texts


@pytest.mark.parametrize("labels", [["5 Hz", "10 hz", "100 Hz"], [-1, 5, 10], [False, True]])
def test_labels_are_listed_and_drawn_in_their_natural_order(result, labels):
    table = relate(result, trials(labels[::-1] * 4))
    assert table["label"].tolist() == labels
    ticks = plots.conditions(table).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list(map(str, labels))
