"""Events beside what the animal did. Behaviour never enters the fit."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from convseq.analysis.sources import spikes_in
from convseq.data import intervals
from convseq.data.alignment import PHASES
from convseq.data.result import Result
from convseq.data.spikes import Spikes, periods_of
from convseq.errors import ConvSeqError
from convseq.plots import common
from convseq.plots.common import GREY, colour
from convseq.questions.position import signal_of

_MOST_GROUPS = 12  # of epochs and trial labels
_MOST_LINES = 200
_MOST_POINTS = 20_000  # of a signal over the whole session
_LEAST_WIDTH = 1 / 900  # of the session; a briefer event is widened so that it shows


def groups_of(result: Result, spikes: Spikes | None) -> dict[str, np.ndarray]:
    """The source's epochs and labelled trials, where they meet the span that was analysed."""
    analysed = result.epochs[[[0], [-1]], [[0], [1]]].T
    periods = periods_of(spikes).items() if spikes else []
    met = [(name, spans) for name, spans in periods if len(intervals.intersect(spans, analysed))]
    return dict(met[:_MOST_GROUPS])


def session(
    result: Result,
    source: Any = None,
    *,
    behaviour: Any = None,
    behaviour_label: str = "Behaviour",
    axes: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw every event of every sequence on one time line, with epochs, trials and position.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in. With no source, only events are drawn.
    behaviour
        A signal to draw in place of the file's position: (seconds, values), or a pynapple Tsd.
    behaviour_label
        Its name and unit.
    axes
        One for the events and epochs, and a second for the signal; by default new ones.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    spikes = None if source is None else spikes_in(result, source)
    signal, events = signal_of(result, spikes, behaviour, behaviour_label), result.events
    rows = {
        f"sequence {k}": (own[["start_time", "stop_time"]].to_numpy(), colour(k))
        for k, own in events.groupby("sequence")
    }
    rows |= {name: (spans, GREY) for name, spans in groups_of(result, spikes).items()}
    rows["analysed"] = (result.epochs, "#d0d0d0")
    if axes is None:
        heights = [0.25 * len(rows) + 0.5, *[1.8] * (signal is not None)]
        axes = common.new_figure(11, sum(heights) + 0.5).subplots(
            len(heights), height_ratios=heights
        )
    panels, (first, last) = np.ravel(np.array(axes)), (result.epochs[0, 0], result.epochs[-1, 1])
    top = common.prepared(panels[0], "Time (s)", "")
    for row, (spans, shade) in enumerate(rows.values()):
        widths = np.maximum(np.diff(spans)[:, 0], _LEAST_WIDTH * (last - first))
        top.broken_barh(
            np.c_[spans.mean(1) - widths / 2, widths].tolist(),
            (row - 0.38, 0.76),
            color=shade,
            lw=0,
        )
    top.set_yticks(range(len(rows)), [common.brief(name) for name in rows], parse_math=False)
    top.set(xlim=(first, last), ylim=(len(rows) - 0.5, -0.5))
    if signal is not None and len(panels) > 1:
        name, times, values = signal
        below, stride = common.prepared(panels[1], "Time (s)", ""), len(times) // _MOST_POINTS + 1
        # Of two coordinates, the one along which the animal moves most.
        axis = np.argmax(np.nan_to_num(np.nanstd(values, axis=0)))
        below.plot(times[::stride], signal.at(times[::stride])[:, axis], color="#b0b0b0", lw=0.8)
        for k in events["sequence"].unique():
            passing = common.passing_times(result, k)
            places = signal.at(passing)[..., axis]
            below.plot(
                *(np.c_[own, np.full(len(own), np.nan)].ravel() for own in (passing, places)),
                color=colour(k),
                lw=1.6,
            )
        below.set_ylabel(common.brief(name), parse_math=False)
        below.set_xlim(first, last)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
    return panels


def behaviour_at_phase(
    result: Result,
    source: Any = None,
    *,
    sequence: int = 0,
    behaviour: Any = None,
    behaviour_label: str = "Behaviour",
    ax: Axes | None = None,
) -> Axes:
    """Draw where the animal is at each phase: a line for each event, and their median.

    A position in two dimensions is drawn as paths, coloured by phase.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in, whose position is used if it has one.
    sequence
        The sequence to show.
    behaviour, behaviour_label
        As in :func:`session`; times are in seconds.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if source is None and behaviour is None:
        raise ConvSeqError("behaviour_at_phase needs a source with a position, or behaviour.")
    signal = signal_of(
        result,
        None if source is None else spikes_in(result, source),
        behaviour,
        behaviour_label,
    )
    ax, passing = common.prepared(ax, "Phase", ""), common.passing_times(result, sequence)
    if signal is None or not np.isfinite(places := signal.at(passing)).any():
        return common.say(ax, "No behaviour during events")
    shown = places[:: len(places) // _MOST_LINES + 1]
    if places.shape[2] == 1:
        ax.plot(PHASES, shown[..., 0].T, color=colour(sequence), lw=0.7, alpha=0.3)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # phases with none
            ax.plot(
                PHASES, np.nanmedian(places[..., 0], axis=0), color="black", lw=2, label="median"
            )
        low, high = np.nanpercentile(signal.values, [0.1, 99.9])
        ax.update_datalim([(0, low), (1, high)])
        ax.autoscale_view()
        ax.set_ylabel(common.brief(signal.name), parse_math=False)
        return ax
    ax.plot(
        *signal.values[:: len(signal.values) // _MOST_POINTS + 1].T,
        color="#dddddd",
        lw=0.5,
        zorder=0,
    )
    steps = np.stack([shown[:, :-1], shown[:, 1:]], axis=2).reshape(-1, 2, 2)
    paths = LineCollection(list(steps), array=np.tile(PHASES[:-1], len(shown)), clim=(0, 1), lw=1.2)
    ax.figure.colorbar(
        ax.add_collection(paths), cax=ax.inset_axes((1.03, 0, 0.04, 1)), ticks=[0, 1]
    ).set_label("Phase", labelpad=-4)
    ax.set_xlabel(f"{common.brief(signal.name)}, x", parse_math=False)
    ax.set_ylabel("y")
    return ax


def event_labels(result: Result, source: Any, *, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the share of a sequence's events, and of the time, in each epoch and kind of trial.

    Parameters
    ----------
    result, source
        What was found, and the data that it was found in.
    sequence
        The sequence to show.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, groups = (
        common.prepared(ax, "Share (%)", ""),
        groups_of(result, spikes_in(result, source)),
    )
    peaks = common.events_of(result, sequence)["peak_time"].to_numpy()
    if not groups or not len(peaks):
        return common.say(ax, "No epochs or trials" if len(peaks) else "No events")
    held = [100 * intervals.contains(spans, peaks).mean() for spans in groups.values()]
    time = [
        100
        * intervals.total(intervals.intersect(own, result.epochs))
        / intervals.total(result.epochs)
        for own in groups.values()
    ]
    rows = np.arange(len(groups))
    ax.barh(rows - 0.17, held, 0.44, color=colour(sequence), label="of events")
    ax.barh(rows + 0.22, time, 0.3, color="#c8c8c8", label="of time")
    ax.set_yticks(rows, [common.brief(name) for name in groups], parse_math=False)
    ax.set(xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5))
    return common.legend_above(ax)
