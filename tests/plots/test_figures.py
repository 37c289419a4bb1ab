"""Figures, the report page and exported tables."""

import html
import re
from dataclasses import replace
from html.parser import HTMLParser
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pynwb
import pytest
from pynwb.behavior import SpatialSeries

import convseq
from convseq import plots
from convseq.report import figures as report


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


def test_the_rates_of_many_sequences_are_stacked(result):
    events = result.events.assign(sequence=np.arange(len(result.events)) % 12)
    top = plots.event_rate(replace(result, events=events)).patches[-1].get_data()
    assert top.values.mean() == pytest.approx(len(events), rel=0.01)
    assert top.baseline.mean() == pytest.approx((events["sequence"] < 11).sum(), rel=0.01)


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
    assert html.escape(repr(result).splitlines()[0]) in page and "Koshkin" in page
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
    assert "table" in tags and tags.count("script") == 2 and page.count("&lt;script&gt;") == 4
    assert "original spikes could not be found" in page
    assert pd.read_csv(named.to_csv(tmp_path)[2])["unit_id"][:2].tolist() == ["<script>", "'=1+1"]
    with pytest.raises(convseq.ConvSeqError, match="exists"):
        named.to_csv(tmp_path)


def test_figures_give_way_to_the_size_limit(result, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_FIGURE_BYTES", 50_000)
    page = convseq.write_report(result, tmp_path / "page.html").read_text()
    assert page.count("<img") == 1 and "left out to keep this page small" in page


def test_a_result_prints_briefly(result):
    assert len(repr(result).splitlines()) == 5 and "<table" in result._repr_html_()


def test_behaviour_is_drawn_at_its_phase_and_among_its_trials(
    result, recording, simulation, tmp_path
):
    middles = simulation.events["peak_time"].to_numpy()
    times = np.arange(0, 60, 0.005)
    place = np.clip((times - middles[np.abs(times[:, None] - middles).argmin(1)]) / 0.2 + 0.5, 0, 1)
    with pynwb.NWBHDF5IO(recording, "r+") as io:
        nwbfile = io.read()
        nwbfile.add_acquisition(
            SpatialSeries(name="place", data=place, timestamps=times, reference_frame="start")
        )
        nwbfile.add_trial_column("side", "")
        for number, middle in enumerate(middles):
            nwbfile.add_trial(middle - 0.1, middle + 0.1, side="<left>" if number % 4 else "right")
        io.write(nwbfile)
    median = plots.behaviour_at_phase(result, recording).lines[-1]
    np.testing.assert_allclose(median.get_ydata(), median.get_xdata(), atol=0.04)
    ax = plots.event_labels(result, recording)
    shares = dict(
        zip(
            (label.get_text() for label in ax.get_yticklabels()),
            (bar.get_width() for bar in ax.containers[0]),
            strict=True,
        )
    )
    assert shares == pytest.approx({"side = <left>": 75, "side = right": 25, "trials": 100}, abs=3)
    top, below = plots.session(result, recording)
    assert (
        len(top.collections[0].get_paths()) == len(result.events)
        and below.get_ylabel() == "place (meters)"
    )
    assert plots.behaviour_at_phase(result, behaviour=(times, np.c_[place, place**2])).collections
    assert (
        "Where the animal is"
        in convseq.write_report(result, tmp_path / "page.html", source=recording).read_text()
    )


def test_the_average_in_phase_and_single_paths_show_the_order(result, simulation):
    image = plots.phase_average(result, simulation.spikes).images[0].get_array()
    np.testing.assert_allclose(
        (image.argmax(1) + 0.5) / image.shape[1], np.linspace(0, 1, 15), atol=0.05
    )
    path = next(
        line
        for line in plots.gallery(result, simulation.spikes)[0].lines
        if line.get_label() == "path"
    )
    np.testing.assert_allclose(path.get_xdata(), (path.get_ydata() / 14 - 0.5) * 0.2, atol=0.02)


@pytest.mark.parametrize("plot", [plots.null, plots.event_rate, plots.event_speed])
def test_labels_do_not_overlap_even_in_unix_time(result, plot):
    events = result.events.assign(peak_time=result.events["peak_time"] + 1.7e9)
    ax = plot(replace(result, events=events, epochs=result.epochs + 1.7e9))
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels(which="both")
    boxes = [own.get_window_extent() for own in labels if own.get_text() and own.get_visible()]
    assert len(boxes) > 2 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
