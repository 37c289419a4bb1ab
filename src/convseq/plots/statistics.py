"""Evidence, and how events change over time."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    LogLocator,
    NullFormatter,
    NullLocator,
    ScalarFormatter,
    StrMethodFormatter,
)

from convseq.core.binned.ranges import covered
from convseq.data.replay import DIRECTIONS, shown_periods
from convseq.data.result import Result, check_sequence
from convseq.data.summary import counted
from convseq.plots import common
from convseq.plots.common import GREY, colour

_LONG_TIMES = 1e5  # seconds, from which the usual number of labels would overlap
_MOST_OUTLINES = 8  # that can be told apart where they cross


def null(result: Result, *, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """Draw how many events reach each score, against how many would by chance.

    For the published method, draw the distribution of the response against its threshold.

    Parameters
    ----------
    result
        What was found.
    sequence
        The sequence to show.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    common.units_of(result, sequence)
    if result.parameters["method"] == "published":
        ax = common.prepared(ax, "Response (a.u.)", "Bins")
        ax.hist(
            result.responses[:, sequence], 60, log=True, color=colour(sequence), label="observed"
        )
    else:
        ax, table = common.prepared(ax, "Score (nats)", "Events at or above"), result.null
        table = table[table["sequence"] == sequence]
        if table.empty:
            return common.say(ax, "Not significant")
        ax.plot(
            table["score"],
            table["n_observed"].where(table["n_observed"] > 0),
            color=colour(sequence),
            label="observed",
        )
        ax.plot(table["score"], table["n_expected"], color=GREY, label="by chance")
        ax.set(
            xscale="log",
            yscale="log",
            ylim=(0.01, 4 * max(table["n_observed"].max(), table["n_expected"].max(), 1)),
        )
        # Within a decade or two, matplotlib would label every minor tick.
        ax.xaxis.set(
            major_locator=LogLocator(subs=(1, 3)),
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
        ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_locator=NullLocator())
    ax.axvline(
        result.sequences["threshold"][sequence], color="black", ls="--", lw=0.8, label="threshold"
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def _over_time(result: Result, ax: Axes | None, label: str) -> Axes:
    ax = common.prepared(ax, "Time (s)", label)
    if result.epochs[-1, 1] >= _LONG_TIMES:
        ax.locator_params(axis="x", nbins=3)
    return ax


def event_rate(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each sequence's events per minute of analysed time. More than eight are stacked.

    Parameters
    ----------
    result
        What was found.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, events, epochs = (
        _over_time(result, ax, "Events per minute"),
        result.events,
        result.epochs,
    )
    if events.empty:
        return common.say(ax, "No events")
    edges = np.linspace(epochs[0, 0], epochs[-1, 1], int(np.clip(np.sqrt(len(events)), 4, 60)) + 1)
    minutes = covered(epochs, edges) / 60
    stacked, below = events["sequence"].nunique() > _MOST_OUTLINES, np.zeros(len(minutes))
    for k, own in events.groupby("sequence"):
        rate = np.histogram(own["peak_time"], edges)[0] / np.where(minutes > 0, minutes, np.nan)
        draw = partial(ax.stairs, edges=edges, color=colour(k), label=f"sequence {k}")
        if stacked:
            draw(below + rate, baseline=below, fill=True)
            below = below + rate
        else:
            draw(rate, baseline=None, lw=1.4)
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return ax


def event_speed(result: Result, *, sequence: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw each event's speed at its time. Negative speeds are reversed order.

    Parameters
    ----------
    result
        What was found.
    sequence
        The sequence to show; by default all.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, events = (
        _over_time(result, ax, "Speed (× typical pace)"),
        result.events.dropna(subset="speed"),
    )
    if sequence is not None:
        check_sequence(result, sequence)
        events = events[events["sequence"] == sequence]
    if events.empty:
        return common.say(ax, "No speeds")
    for k, own in events.groupby("sequence"):
        ax.plot(
            own["peak_time"],
            own["speed"],
            "o",
            color=colour(k),
            markersize=3 if len(events) < 1000 else 1,
            label=f"sequence {k}",
        )
    if result.parameters["speeds"] is None:
        ax.set(yscale="log", yticks=[0.25, 0.5, 1, 2, 4])
        ax.set_ylim(min(0.35, 0.9 * events["speed"].min()), max(2.8, 1.1 * events["speed"].max()))
        ax.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    ax.set_xlim(result.epochs[0, 0], result.epochs[-1, 1])
    return common.legend_above(ax)


def replay_share(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the share of each period's bursts that pass for replay, forward and reverse.

    The black marks are the period's own chance level, with the range of 95% of chance counts.

    Parameters
    ----------
    result
        What a scan with ``speeds`` found.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, table = common.prepared(ax, "Bursts that pass (%)", ""), shown_periods(result.parameters)
    if table.empty:
        return common.say(ax, "No bursts were scored")
    periods = table[:: len(DIRECTIONS)]
    for direction, offset, shade in (("forward", -0.19, "#44AA99"), ("reverse", 0.19, "#DDCC77")):
        own, rows = table[table["direction"] == direction], np.arange(len(periods)) + offset
        passed, chance, margin = (
            100 * own[name].to_numpy() / own["n_bursts"].clip(lower=1).to_numpy()
            for name in ("n_passed", "chance", "margin")
        )
        ax.barh(rows, passed, 0.36, color=shade, label=direction)
        marks = ax.errorbar(
            chance,
            rows,
            xerr=abs(np.array([np.minimum(margin, chance), margin])),
            fmt="ko",
            ms=3,
            lw=1,
        )
    marks.set_label("by chance")
    names = zip(periods["period"], periods["n_bursts"], strict=True)
    labels = [f"{common.brief(name)}\n{counted(count, 'burst')}" for name, count in names]
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set(xlim=(0, None), ylim=(len(labels) - 0.5, -0.5))
    return common.legend_above(ax)


def loss(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the convSeq loss at each optimisation step.

    Parameters
    ----------
    result
        What was found.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = common.prepared(ax, "Step", "Loss (a.u.)")
    ax.plot(result.loss, color="black", lw=1.2)
    return ax
