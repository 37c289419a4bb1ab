"""The shape of a sequence: as fitted, and as averaged from the spikes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter1d

from convseq.analysis.sources import spikes_in
from convseq.core.binned.ranges import ragged_range
from convseq.data.alignment import PHASES
from convseq.data.options import stored_options
from convseq.data.result import Result
from convseq.plots import common

_MOST_EVENTS = 2000


def sorted_filter(result: Result, *, sequence: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a sequence's filter, with its members in order and each row scaled to its peak.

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
    ax = common.prepared(ax, "From middle (s)", "Member, in order")
    units = common.units_of(result, sequence)
    if not units["member"].any():
        return common.say(ax, "No members")
    options, window = stored_options(result.parameters), result.sequences["window"][sequence]
    half = (window if options.automatic else result.filters.shape[2] * options.bin_size) / 2
    _image(
        ax,
        result.filters[sequence, units.index[units["member"]]],
        (-half, half),
        sequence,
        "Weight / row peak",
    )
    ax.set_xlim(*np.array([-0.5, 0.5]) * window)
    return ax


def triggered_average(
    result: Result, source: Any, *, sequence: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the members' mean firing around events, each row scaled to its peak.

    Each event's time is rescaled to the typical pace and direction.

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
    ax = common.prepared(ax, "From middle (s)", "Member, in order")
    units, events = common.units_of(result, sequence), common.events_of(result, sequence)
    if events.empty:
        return common.say(ax, "No events")
    events, spikes = (
        events.iloc[:: len(events) // _MOST_EVENTS + 1],
        spikes_in(result, source),
    )
    peak, speed = events["peak_time"].to_numpy(), events["speed"].to_numpy()
    half, rows = result.sequences["window"][sequence] / 2, []
    edges = np.linspace(-half, half, min(50, round(2 * half / result.parameters["bin_size"])) + 1)
    for unit in units.index[units["member"]]:
        train = spikes.times[unit]
        index, event = ragged_range(
            *np.searchsorted(train, [peak - half / np.abs(speed), peak + half / np.abs(speed)])
        )
        rows.append(np.histogram((train[index] - peak[event]) * speed[event], edges)[0])
    _image(ax, np.array(rows, float), (-half, half), sequence, "Rate / row peak")
    return ax


def phase_average(
    result: Result, source: Any, *, sequence: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the members' mean rate at each phase, each row scaled to its peak.

    Every event is aligned by its own path, so halts and changes of pace do not blur it.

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
    ax, passing = (
        common.prepared(ax, "Phase", "Member, in order"),
        common.passing_times(result, sequence),
    )
    if not len(passing):
        return common.say(ax, "No events")
    passing, spikes = passing[:: len(passing) // _MOST_EVENTS + 1], spikes_in(result, source)
    seconds, units = np.abs(np.diff(passing)), common.units_of(result, sequence)
    # Each event counts as long as a typical one, so that one long halt does not stand for all.
    worth = np.nan_to_num(np.minimum(np.nanmedian(seconds) / np.maximum(seconds, 1e-9), 1))
    counts = [
        np.abs(np.diff(np.searchsorted(spikes.times[u], passing)))
        for u in units.index[units["member"]]
    ]
    rates = (np.array(counts) * worth).sum(1) / (np.nansum(seconds * worth, axis=0) + 1e-12)
    _image(ax, gaussian_filter1d(rates, 1.0), (PHASES[0], PHASES[-1]), sequence, "Rate / row peak")
    return ax


def _image(
    ax: Axes, rows: np.ndarray, span: tuple[float, float], sequence: int, label: str
) -> None:
    shades = LinearSegmentedColormap.from_list("sequence", ["white", common.colour(sequence)])
    image = ax.imshow(
        rows / np.maximum(rows.max(1, keepdims=True), 1e-30),
        cmap=shades,
        vmin=0,
        vmax=1,
        aspect="auto",
        origin="lower",
        extent=(*span, -0.5, len(rows) - 0.5),
    )
    ax.locator_params(axis="y", integer=True)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), ticks=[0, 1]).set_label(
        label, labelpad=-4
    )
