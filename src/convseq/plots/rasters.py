"""Spikes and responses over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from convseq.analysis.sources import spikes_in
from convseq.core.stats.replay import contenders
from convseq.data.behaviour import as_signal
from convseq.data.result import Result
from convseq.data.summary import p_text
from convseq.plots import common
from convseq.plots.common import GREY, colour

_MOST_DOTS = 150_000
_MOST_POINTS = 4000  # of a line; more than a page has pixels


def raster(
    result: Result,
    source: Any,
    *,
    sequence: int | None = 0,
    time_range: tuple[float, float] | None = None,
    behaviour: Any = None,
    behaviour_label: str = "Behaviour",
    ax: Axes | None = None,
) -> Axes:
    """Draw the spikes, with those of each event in its sequence's colour.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in.
    sequence
        The sequence to sort the units by, members at the bottom. None keeps the source's order.
    time_range
        (start, stop) in seconds; by default a stretch with several events.
    behaviour
        A signal to overlay, such as position: (seconds, values), or a pynapple Tsd.
    behaviour_label
        Its name and unit.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    spikes, (start, stop) = (
        spikes_in(result, source),
        common.shown_range(result, time_range, sequence),
    )
    order = np.arange(spikes.n_units)
    label = "Unit (source order)"
    if sequence is not None and len(units := common.units_of(result, sequence)):
        order, label = units.index.to_numpy(), f"Unit (sorted by sequence {sequence})"
    ax = common.prepared(ax, "Time (s)", label, (10, 4))
    trains = [common.between(train, start, stop) for train in spikes.times]
    owners = common.owners_of(result, trains, start, stop)
    rows = np.repeat(np.argsort(order), [len(train) for train in trains])
    _dots(ax, np.concatenate(trains), rows, np.concatenate(owners), len(order))
    events = result.events
    for k, own in events[(events["stop_time"] > start) & (events["start_time"] < stop)].groupby(
        "sequence"
    ):
        spans = np.c_[own["start_time"], own["stop_time"] - own["start_time"]]
        ax.broken_barh(
            spans.tolist(),
            (0.975, 0.025),
            color=colour(k),
            lw=0,
            transform=ax.get_xaxis_transform(),
        )
    ax.set(xlim=(start, stop), ylim=(-1, 1.04 * len(order)))
    if behaviour is not None:
        _, times, values = as_signal(behaviour, behaviour_label)
        shown, twin = (times >= start) & (times <= stop), ax.twinx()
        twin.plot(times[shown], values[shown], color="black", lw=0.9, alpha=0.7)
        twin.set_ylabel(behaviour_label, parse_math=False)
        twin.spines["top"].set_visible(False)
    return ax


def _dots(ax: Axes, times: np.ndarray, rows: np.ndarray, owners: np.ndarray, n_rows: int) -> None:
    height = ax.get_position().height * ax.figure.bbox.height * 72 / ax.figure.dpi
    size, step = float(np.clip(0.9 * height / max(n_rows, 1), 1.6, 7)), len(times) // _MOST_DOTS + 1
    for k in np.unique(owners):
        own = np.flatnonzero(owners == k)[::step]
        ax.plot(
            times[own],
            rows[own],
            "|",
            markersize=size,
            markeredgewidth=0.6 if k < 0 else 1.1,
            color=GREY if k < 0 else colour(k),
            rasterized=len(times) > 20_000,
            label="background" if k < 0 else f"sequence {k}",
        )
    if step > 1:
        ax.set_title(f"1 in {step} spikes shown", loc="right", fontsize="small", color=GREY)


def response(
    result: Result,
    *,
    sequence: int | None = None,
    time_range: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw responses, with dashed thresholds and a dot for each event.

    Parameters
    ----------
    result
        What was found.
    sequence
        The sequence to show; by default all.
    time_range
        (start, stop) in seconds; by default the stretch that :func:`raster` shows.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    refined = result.parameters["method"] == "refined"
    ax = common.prepared(ax, "Time (s)", "Score (nats)" if refined else "Response (a.u.)", (10, 2))
    start, stop = common.shown_range(result, time_range, sequence)
    ax.set_xlim(start, stop)
    if result.sequences.empty:
        return common.say(ax, "No sequences")
    times, sequences = result.response_times, result.sequences
    shown = np.flatnonzero((times >= start) & (times <= stop))
    firsts = np.arange(0, len(shown), len(shown) // _MOST_POINTS + 1)
    times, values = times[shown][firsts], np.maximum.reduceat(result.responses[shown], firsts)
    gaps = np.flatnonzero(np.diff(np.searchsorted(result.epochs[:, 0], times, side="right"))) + 1
    if len(gaps) < len(times) / 4:
        times, values = np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan, axis=0)
    for k in (
        sequences["sequence"]
        if sequence is None
        else common.units_of(result, sequence)["sequence"][:1]
    ):
        events = common.events_of(result, k)
        events = events[events["peak_time"].between(start, stop)]
        ax.plot(times, values[:, k], color=colour(k), lw=0.9, label=f"sequence {k}")
        ax.plot(events["peak_time"], events["score"], "o", color=colour(k), markersize=3)
        if np.isfinite(sequences["threshold"][k]):
            ax.axhline(sequences["threshold"][k], color=colour(k), ls="--", lw=0.8)
    if refined and ax.get_ylim()[1] > 0:
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.4 * ax.get_ylim()[1]))
    if sequence is None and len(sequences) > 1:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.98),
            ncols=6,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
        )
    return ax


def gallery(
    result: Result,
    source: Any,
    *,
    sequence: int = 0,
    candidates: bool | None = None,
    axes: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw single events, evenly spaced by score from the best to the weakest.

    Each has its path through the sequence drawn over its spikes.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in.
    sequence
        The sequence whose members and events to show.
    candidates
        Whether to draw the bursts that pass for it instead, each with its p-value and with the
        part that it covers shaded. By default they are drawn if it has no events.
    axes
        One axes per event; by default five new ones.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    panels = np.ravel(common.new_figure(11, 2.8).subplots(1, 5) if axes is None else np.array(axes))
    spikes, units = spikes_in(result, source), common.units_of(result, sequence)
    rows, members = common.events_of(result, sequence), units[units["member"]]
    if candidates is None:
        candidates = rows.empty and not result.bursts.empty
    if candidates:
        rows = contenders(result.bursts).query("sequence == @sequence")
        rows = rows.assign(peak_time=(rows["start_time"] + rows["stop_time"]) / 2)
    rows = rows.sort_values("score", ascending=False)
    places = np.linspace(0, len(rows) - 1, min(len(panels), len(rows))).round().astype(int)
    for index, ax in enumerate(panels):
        common.prepared(ax, "From middle (s)", "" if index else "Member, in order")
        if index < len(places):
            row = rows.iloc[place := places[index]]
            _single_event(ax, result, spikes.times, members, row, candidates)
            name = {len(rows) - 1: "weakest", 0: "best"}.get(
                place, "typical" if 0.4 <= place / len(rows) <= 0.6 else ""
            )
            title = f"{name} {place + 1} of {len(rows)}\nat {row.peak_time:.1f} s"
            title += f", p {p_text(row.p_value)}" * candidates
            ax.set_title(title.strip(), fontsize="small")
        elif index:
            ax.set_axis_off()
        else:
            common.say(ax, "No candidate bursts" if candidates else "No events")
    return panels


def _single_event(
    ax: Axes,
    result: Result,
    times: Sequence[np.ndarray],
    units: pd.DataFrame,
    event: pd.Series,
    is_burst: bool,
) -> None:
    """Draw a row of the events, or of the bursts."""
    members, peak, k = units.index, event["peak_time"], int(event["sequence"])
    start, stop = event["start_time"] - peak, event["stop_time"] - peak
    half = 0.8 * (stop - start) + 3 * result.parameters["scan_bin_size"]
    trains = [common.between(train, peak - half, peak + half) for train in times]
    seconds = np.concatenate([trains[unit] for unit in members]) - peak
    rows = np.repeat(np.arange(len(members)), [len(trains[unit]) for unit in members])

    def ranks(phases: Any) -> np.ndarray:
        latencies = np.asarray(phases, float) * result.sequences["duration"][k]
        return np.asarray(np.interp(latencies, units["latency"], np.arange(len(members))))

    if is_burst:
        _dots(
            ax, seconds, rows, np.where((seconds >= start) & (seconds <= stop), k, -1), len(members)
        )
        low, high = np.sort(ranks(event[["start_phase", "stop_phase"]]))
        ax.fill_between([start, stop], low - 0.5, high + 0.5, color=colour(k), alpha=0.12, lw=0)
    else:
        owners = common.owners_of(result, trains, peak - half, peak + half)
        _dots(ax, seconds, rows, np.concatenate([owners[unit] for unit in members]), len(members))
        path = result.alignment.query(f"event == {event.name}")
        ax.plot(path["time"] - peak, ranks(path["phase"]), "k", lw=1, alpha=0.8, label="path")
    ax.locator_params(axis="x", nbins=4)
    ax.set(xlim=(-half, half), ylim=(-1, len(members)))
    ax.locator_params(axis="y", integer=True)
