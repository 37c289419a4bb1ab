"""The report's explorer, as a user meets it in Chromium."""

import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import convseq
from convseq.report import page as report
from convseq.simulate import Planted, plant

GUTTER, RASTER = 120, 440  # pixels left of the raster, and its height
BLUE, ORANGE = (0, 114, 178), (213, 94, 0)
MARKUP = [
    "</script><script>console.error('ran')</script>",
    "<img src=x onerror=console.error('ran')>",
    "<!--<script>",
    '"&lt;\u2028\\',
]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Opens a page, which must ask for nothing else and log nothing."""
    tab, noticed = browser.new_page(viewport={"width": 1200, "height": 1100}), []
    tab.on("console", lambda message: noticed.append(message.text))
    tab.on("pageerror", lambda error: noticed.append(str(error)))
    tab.on("request", lambda asked: asked.is_navigation_request() or noticed.append(asked.url))

    def go(path, address=""):
        tab.goto(path.as_uri() + address)
        return tab

    yield go
    tab.close()
    assert not [own for own in noticed if not own.startswith("data:")]


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """Two sequences of scattered units, on a clock that starts at 1000 s."""
    order = np.random.default_rng(0).permutation(30)
    planted = [Planted(own, 0.2, 30, 0.004, 0.05) for own in (order[:12], order[12:24])]
    trains = [own + 1000 for own in plant(planted, n_units=30, duration=60, rate=1.0).spikes.times]
    result = convseq.detect_sequences(trains, window=0.4)
    path = tmp_path_factory.mktemp("two") / "page.html"
    return result, trains, convseq.write_report(result, path, source=trains)


def span_after(tab, action, *arguments):
    """The seconds in the address, once an action has changed it."""
    before = tab.url
    action(*arguments)
    tab.wait_for_url(lambda url: url != before)
    return np.array(re.search(r"#t=([^&]*)", tab.url)[1].split(","), float)


def pixels_of(tab, colour):
    """(x, y) in the raster, from 0 to 1 and upwards, of the pixels that have about a colour."""
    image = np.array(Image.open(io.BytesIO(tab.locator("#plot").screenshot())).convert("RGB"))
    raster = image[:RASTER, GUTTER:].astype(int)
    y, x = np.nonzero(np.abs(raster - colour).max(2) < 30)
    return (x + 0.5) / raster.shape[1], 1 - y / RASTER


def tips_down_the_middle(tab):
    box, tips = tab.locator("#plot").bounding_box(), set()
    for y in range(4, RASTER, 10):
        tab.mouse.move(box["x"] + (GUTTER + box["width"]) / 2, box["y"] + y)
        tips.add(tab.locator("#tip").text_content())
    return tips - {""}


def test_a_link_opens_at_its_moment_where_the_pointer_finds_the_spike(visit, two):
    _, trains, path = two
    for unit, spike in (7, 20), (19, -3):  # the second only changes the address of an open page
        time = trains[unit][spike]
        tab = visit(path, f"#t={time - 0.01},{time + 0.01}&sort=source")
        tips = [tip.split(",")[0] for tip in tips_down_the_middle(tab)]
        assert tips == [f"unit {unit}\n{time:.4f} s"]


def test_a_link_opens_the_list_at_its_moment(visit, two):
    start = two[0].events["start_time"].sort_values().iloc[30]
    tab = visit(two[2], f"#t={start},{start + 2}")
    expect(tab.locator("#list tr[data-place]").first).to_contain_text(f"{start:.2f}"[:-1])


def test_the_address_follows_zoom_and_pan(visit, two):
    tab = visit(two[2], "#t=1010,1020")
    assert span_after(tab, tab.keyboard.press, "+") == pytest.approx([1012.5, 1017.5])
    box = tab.locator("#plot").bounding_box()
    left, width = box["x"] + GUTTER, box["width"] - GUTTER
    tab.mouse.move(left + width / 5, box["y"] + 50)
    start, stop = span_after(tab, tab.mouse.wheel, 0, -300)
    assert stop - start < 3 and start + (stop - start) / 5 == pytest.approx(1013.5, abs=0.02)
    tab.mouse.down()
    dragged = span_after(tab, tab.mouse.move, left + 0.7 * width, box["y"] + 50)
    tab.mouse.up()
    assert dragged == pytest.approx(np.array([start, stop]) - (stop - start) / 2, abs=0.02)
    assert np.ptp(span_after(tab, tab.mouse.wheel, 0, -9000)) == pytest.approx(0.005, abs=1e-5)
    assert span_after(tab, tab.click, "#whole") == pytest.approx([1000, 1060], abs=0.2)


@pytest.mark.parametrize("address", ["#t=5,1", "#t=a,b&sort=<b>", "#t=1e99,1e100", "#%"])
def test_a_bad_link_still_shows_the_recording(visit, two, address):
    assert len(pixels_of(visit(two[2], address), BLUE)[0]) > 100


def test_sorting_lines_up_an_events_spikes_along_its_path(visit, two):
    result, _, path = two
    event = result.events.query("sequence == 1").nlargest(1, "score").iloc[0]
    tab = visit(path, f"#t={event.start_time - 0.03},{event.stop_time + 0.03}&sort=source")
    assert abs(np.corrcoef(pixels_of(tab, ORANGE))[0, 1]) < 0.7
    span_after(tab, tab.select_option, "#sort", "1")
    spikes, line = pixels_of(tab, ORANGE), pixels_of(tab, (165, 165, 165))
    assert np.corrcoef(spikes)[0, 1] > 0.95 and tab.url.endswith("&sort=1")
    tab.uncheck("#paths")
    drawn = np.array(
        list(set(zip(*line, strict=True)) - set(zip(*pixels_of(tab, (165, 165, 165)), strict=True)))
    )
    assert np.polyfit(*drawn.T, 1) == pytest.approx(np.polyfit(*spikes, 1), abs=0.08)


def test_keys_and_tables_step_through_events(visit, two):
    result, _, path = two
    events = result.events.assign(middle=result.events[["start_time", "stop_time"]].mean(axis=1))
    tab, later = visit(path, "#t=1029,1031"), events.query("start_time > 1030")["middle"].tolist()
    for key, place in ("ArrowRight", 0), ("ArrowRight", 1), ("ArrowLeft", 0):
        assert span_after(tab, tab.keyboard.press, key).mean() == pytest.approx(
            later[place], abs=1e-3
        )

    tab.select_option("#order", "score")
    span_after(tab, tab.locator("#sequences tbody tr").nth(1).click)
    best = events.query("sequence == 1").sort_values("score", ascending=False)
    shown = span_after(tab, tab.locator("#list tr[data-place='2']").click)
    assert shown.mean() == pytest.approx(best["middle"].iloc[2], abs=1e-3)
    assert span_after(tab, tab.click, "#next").mean() == pytest.approx(
        best["middle"].iloc[3], abs=1e-3
    )
    expect(tab.locator("#status")).to_have_text(f"4 of {len(best)} events of sequence 1")
    tab.locator("#list").evaluate("list => list.scrollTop = list.scrollHeight")
    expect(tab.locator("#list tr[data-place]").last).to_contain_text(
        f"{best['score'].iloc[-1]:.1f}"
    )


def test_a_scan_for_replay_steps_through_its_bursts(visit, two, tmp_path):
    scan = convseq.apply_sequences(two[0], two[1], speeds=[1, -1])
    tab = visit(convseq.write_report(scan, tmp_path / "page.html", source=two[1]))
    tab.select_option("#kind", "bursts")
    span_after(tab, tab.select_option, "#order", "score")
    best = scan.bursts.query("best").nlargest(1, "score")[["start_time", "stop_time"]].to_numpy()
    assert span_after(tab, tab.keyboard.press, "ArrowRight").mean() == pytest.approx(
        best.mean(), abs=1e-3
    )


def test_markup_in_names_stays_text(visit, two, tmp_path):
    names = [f"{unit}{MARKUP[unit % 4]}" for unit in range(30)]
    spikes = convseq.load_spikes(dict(zip(names, two[1], strict=True)))
    spikes = replace(spikes, named_epochs={MARKUP[0]: np.array([[1000.0, 1060]])})
    result = convseq.detect_sequences(spikes, window=0.4)
    path = convseq.write_report(result, tmp_path / "page.html", source=spikes)
    for unit in range(4):
        time = two[1][unit][5]
        tab = visit(path, f"#t={time - 0.01},{time + 0.01}&sort=source")
        tips = tips_down_the_middle(tab)
        assert any(tip.startswith(f"unit {names[unit]}\n") for tip in tips)
    assert tab.locator("script").count() == 2 and not tab.locator("img[src=x]").count()


def test_spikes_that_do_not_fit_are_kept_around_events(visit, two, tmp_path, monkeypatch):
    result, trains, _ = two
    rng = np.random.default_rng(0)
    trains = [np.r_[own, np.sort(rng.uniform(1060, 5000, 20_000))] for own in trains]
    monkeypatch.setattr(report, "_MOST_BYTES", 500_000)
    path = convseq.write_report(result, tmp_path / "page.html", source=trains)
    tab = visit(path, "#t=3000,3100")
    assert path.stat().st_size < 500_000
    expect(tab.locator("#partial")).to_contain_text("do not all fit")
    assert not tips_down_the_middle(tab) and len(pixels_of(tab, (220, 215, 207))[0]) > 100_000
    span_after(tab, tab.keyboard.press, "ArrowLeft")
    assert len(pixels_of(tab, BLUE)[0]) + len(pixels_of(tab, ORANGE)[0]) > 100


def test_very_many_events_and_spikes_stay_within_the_size(visit, two, tmp_path):
    result, trains, _ = two
    laps, events = 60.0 * np.arange(600), result.events
    many = pd.concat([events] * len(laps), ignore_index=True)
    many[["start_time", "stop_time", "peak_time"]] += laps.repeat(len(events))[:, None]
    long = replace(result, events=many, alignment=None, epochs=np.array([[1000, 37_000.0]]))
    trains = [
        np.add.outer(laps, np.sort(np.r_[own, own[::2] + 0.003, own[::2] + 0.006])).ravel()
        for own in trains
    ]
    path = convseq.write_report(long, tmp_path / "page.html", source=trains)
    assert 5e6 < path.stat().st_size < 1e7
    expect(visit(path).locator("#remarks")).to_contain_text(f"25,000 of the {len(many):,} events")


def test_long_names_count_towards_the_size(two, tmp_path, monkeypatch):
    spikes = {f"{unit}{'名' * 1000}": train for unit, train in enumerate(two[1])}
    result = convseq.detect_sequences(spikes, window=0.4)
    whole = convseq.write_report(result, tmp_path / "page.html", source=spikes).stat().st_size
    monkeypatch.setattr(report, "_MOST_BYTES", whole + 300_000)
    more = {name: np.r_[own, np.arange(1060, 1400, 0.05)] for name, own in spikes.items()}
    page = convseq.write_report(result, tmp_path / "page.html", source=more)
    assert whole < page.stat().st_size < whole + 300_000


@pytest.mark.parametrize("kind", ["no sequence", "no spikes", "published"])
def test_lesser_results_can_be_explored(visit, two, nothing, tmp_path, kind):
    result, source = two[0], None
    if kind == "no sequence":
        source, result = nothing
    elif kind == "published":
        source = two[1]
        result = convseq.detect_sequences(source, window=0.4, method=kind, n_sequences=1, steps=50)
    tab = visit(convseq.write_report(result, tmp_path / "page.html", source=source))
    first = span_after(tab, tab.keyboard.press, "+")
    tab.keyboard.press("s")
    assert span_after(tab, tab.keyboard.press, "Shift+ArrowRight").mean() > first.mean()


def test_a_notebook_shows_the_same_explorer(visit, two, tmp_path):
    result, trains, _ = two
    (path := tmp_path / "notebook.html").write_text(convseq.explore(result, trains)._repr_html_())
    frame = visit(path).frame_locator("iframe")
    frame.locator("#list").evaluate("list => list.scrollTop = 0")
    frame.locator("#list tr[data-place='4']").click()
    expect(frame.locator("#status")).to_have_text(f"5 of {len(result.events)} events")
    with pytest.raises(convseq.ConvSeqError, match="Give them as the source"):
        convseq.explore(result)
