"""The paper's method."""

import random

import numpy as np
import pytest
import torch

import convseq
from convseq import Settings, simulate


def fit(source, **options):
    return convseq.detect_sequences(
        source, **{"window": 0.4, "method": "published", "n_sequences": 1, "steps": 20, **options}
    )


@pytest.mark.parametrize("filters", ["free", "gaussian"])
def test_finds_the_papers_one_sequence(filters):
    simulation = simulate.experiment("one_sequence")
    result = fit(simulation.spikes, window=10, filters=filters, steps=400)
    score = simulate.score(result, simulation).iloc[0]
    assert score["f1"] > 0.95 and score["order"] > 0.9 and score["auc"] > 0.99
    assert len(result.loss) == 400 and result.loss[-1] < result.loss[0]
    np.testing.assert_allclose(result.filters.sum(2), 1, rtol=1e-4)
    assert result.units["member"].all() and result.sequences["p_value"].isna().all()


def test_stops_early_once_enough_peaks_pass():
    spikes = simulate.experiment("one_sequence").spikes
    result = fit(spikes, window=10, steps=400, settings=Settings(stop_after_peaks=20))
    assert len(result.loss) < 400 and len(result.events) >= 20


@pytest.mark.parametrize("method", ["published", "refined"])
def test_a_seed_repeats_and_global_state_is_untouched(trains, method):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
        )

    before = state()
    with torch.no_grad():  # as inside a user's own model code
        first = fit(trains, method=method, seed=3)
    assert first == fit(trains, method=method, seed=3)
    assert state() == before


@pytest.mark.parametrize(
    "option",
    [
        {"seed": 1},
        {"steps": 21},
        {"filters": "gaussian"},
        {"bin_size": 0.01},
        {"window": 0.5},
        {"epochs": [[0, 30]]},
        {"units": range(20)},
        {"n_sequences": 3},
        {"settings": Settings(learning_rate=0.01)},
        {"settings": Settings(tv_weight=0)},
        {"settings": Settings(diversity_weight=0)},
    ],
    ids=str,
)
def test_each_option_changes_the_fit(trains, option):
    assert not np.array_equal(
        fit(trains, n_sequences=2).filters, fit(trains, **{"n_sequences": 2, **option}).filters
    )


def test_gaussian_width_is_the_rows_sd(trains):
    rows = fit(trains, filters="gaussian", settings=Settings(gaussian_width=0.03)).filters[0]
    assert np.median(rows.max(1)) == pytest.approx(1 / (np.sqrt(2 * np.pi) * 3), rel=0.05)


def test_progress_shows_only_when_asked(trains, capsys):
    fit(trains)
    assert capsys.readouterr().err == ""
    fit(trains, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_apply_gives_the_fitted_events(trains):
    result = fit(trains, steps=400)
    assert len(result.events) > 10
    assert convseq.apply_sequences(result, trains).events.equals(result.events)
