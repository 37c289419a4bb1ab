"""Figures, the report page and exported tables."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import convseq
from convseq import plots
from convseq.report import page as report


def test_highlights_land_on_the_planted_spikes(result, simulation):
    ax = plots.raster(result, simulation.spikes, time_range=(0, 60), behaviour=([0, 60], [0, 1]))
    times, rows = next(line for line in ax.lines if line.get_label() == "sequence 0").get_data()
    due = simulation.events["peak_time"].to_numpy() + (rows[:, None] / 14 - 0.5) * 0.2
    assert len(times) > 500 and np.quantile(np.abs(times[:, None] - due).min(1), 0.97) < 0.02
    assert sum(len(line.get_xdata()) for line in ax.lines) == simulation.spikes.n_spikes


def test_filter_and_average_show_the_order(result, simulation):
    for ax in (plots.sorted_filter(result), plots.triggered_average(result, simulation.spikes)):
        image = ax.images[0].get_array()
        np.testing.assert_allclose(
            (image.argmax(1) + 0.5) / image.shape[1] * 0.4 - 0.2,
            np.linspace(-0.1, 0.1, 15),
            atol=0.012,
        )


def test_rate_is_in_events_per_minute_on_the_given_axes(result):
    ax = plt.subplots()[1]
    assert plots.event_rate(result, ax=ax) is ax
    assert ax.patches[0].get_data().values.mean() == pytest.approx(len(result.events), rel=0.01)


@pytest.mark.parametrize("kind", ["refined", "published", "nothing", "no events", "replay"])
def test_every_kind_of_result_draws_and_reports(result, simulation, nothing, tmp_path, kind):
    spikes = nothing[0] if kind in ("nothing", "no events") else simulation.spikes
    if kind == "published":
        result = convseq.detect_sequences(
            spikes, window=0.4, method="published", n_sequences=2, steps=200
        )
    elif kind == "nothing":
        result = nothing[1]
    elif kind != "refined":
        result = convseq.apply_sequences(result, spikes, speeds=[1, -1])
    figure = plots.overview(result, spikes)
    figure.canvas.draw()
    assert all(ax.get_ylabel() for ax in figure.axes) and len(plots.gallery(result, spikes)) == 5
    assert plots.null(result).get_xlabel() and plots.sorted_filter(result).get_xlabel().endswith(
        "(s)"
    )
    page = convseq.write_report(result, tmp_path / "page.html", source=spikes).read_text()
    assert repr(result).splitlines()[0].replace("'", "&#x27;") in page and "Koshkin" in page
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)


def test_users_text_stays_text(result, tmp_path):
    names = np.array(["<script>", "=1+1", *(f"u{k}" for k in range(28))])
    parameters = result.parameters | {
        "source": {"path": "/absent/<script>.nwb", "rows": list(range(30))}
    }
    named = replace(
        result,
        unit_ids=names,
        units=result.units.assign(unit_id=names),
        warnings=("<script>",),
        parameters=parameters,
    )
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(page := convseq.write_report(named, tmp_path / "page.html").read_text())
    assert "table" in tags and "script" not in tags and page.count("&lt;script&gt;") == 4
    assert "original spikes could not be found" in page
    assert pd.read_csv(named.to_csv(tmp_path)[2])["unit_id"][:2].tolist() == ["<script>", "'=1+1"]
    with pytest.raises(convseq.ConvSeqError, match="exists"):
        named.to_csv(tmp_path)


def test_figures_give_way_to_the_size_limit(result, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_FIGURE_BYTES", 150_000)
    page = convseq.write_report(result, tmp_path / "page.html").read_text()
    assert len(page) < 180_000 and "left out to keep this page small" in page


def test_a_result_prints_briefly(result):
    assert len(repr(result).splitlines()) == 5 and "<table" in result._repr_html_()
