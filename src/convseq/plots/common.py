"""What the figures share: colours, axes, unit order and the stretch of time to show."""

import colorsys
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from convseq.data import alignment
from convseq.data.options import stored_options
from convseq.data.result import Result, check_sequence
from convseq.errors import ConvSeqError

# Okabe and Ito's palette, then Tol's muted one: both stay distinct for colour-blind readers.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#117733",
)
GREY = "#8c8c8c"
_LABEL_LENGTH = 24
_REACH = 2.5  # jitters around a member's latency within which a spike is drawn as the event's
_GOLDEN_TURN = 0.382  # of the hues; each further colour falls in the widest gap that is left
_SHOWN_WINDOWS = 14
_MOST_ROWS = 4  # of a legend


def colour(sequence: int) -> str:
    if sequence < len(_COLOURS):
        return _COLOURS[sequence]
    lightness = (0.26, 0.35, 0.44)[sequence % 3]
    return to_hex(colorsys.hls_to_rgb(sequence * _GOLDEN_TURN % 1, lightness, 0.6))


def new_figure(width: float, height: float) -> Any:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def prepared(
    ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (4.5, 3.2)
) -> Axes:
    axes: Axes = new_figure(*size).subplots() if ax is None else ax
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    return axes


def say(ax: Axes, message: str) -> Axes:
    """Explain an empty plot."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)
    return ax


def legend_above(ax: Axes, columns: int = 3) -> Axes:
    """A legend, unless it would have too many entries to read."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_ROWS * columns:
        ax.legend(ncols=columns, frameon=False, fontsize="small", columnspacing=1, **place)
    return ax


def units_of(result: Result, sequence: int) -> pd.DataFrame:
    """A sequence's units in order, indexed by their place in the result; perhaps none."""
    check_sequence(result, sequence)
    units = result.units
    return units[units["sequence"] == sequence].reset_index(drop=True).sort_values("rank")


def events_of(result: Result, sequence: int) -> pd.DataFrame:
    """A sequence's events. The published method has no speeds, so those count as 1."""
    events = result.events
    return events[events["sequence"] == sequence].fillna({"speed": 1.0})


def passing_times(result: Result, sequence: int) -> np.ndarray:
    """(events, PHASES) seconds at which a sequence's events pass each phase, or NaN."""
    check_sequence(result, sequence)
    return alignment.passing_times(result.alignment, events_of(result, sequence).index)


def owners_of(
    result: Result, trains: list[np.ndarray], start: float, stop: float
) -> list[np.ndarray]:
    """For each spike, the sequence that expects it there, or -1."""
    sizes, times = [len(train) for train in trains], np.concatenate(trains)
    unit, owner = np.repeat(np.arange(len(trains)), sizes), np.full(len(times), -1)
    events, units, half_bin = result.events, result.units, result.parameters["scan_bin_size"] / 2
    events = events[(events["stop_time"] > start) & (events["start_time"] < stop)]
    paths = result.alignment
    for row in result.sequences.to_dict("records")[::-1]:
        if (own := events[events["sequence"] == row["sequence"]]).empty:
            continue
        table = units[units["sequence"] == row["sequence"]].fillna({"jitter": row["window"] / 40})
        spikes = np.flatnonzero(table["member"].to_numpy()[unit])
        latency, jitter = (table[name].to_numpy()[unit[spikes]] for name in ("latency", "jitter"))
        event, phase = alignment.locate(own, paths, row["duration"], times[spikes])
        slack = _REACH * jitter + half_bin * own["speed"].fillna(1).abs().reindex(event).to_numpy()
        owner[spikes[np.abs(phase * row["duration"] - latency) <= slack]] = row["sequence"]
    return np.split(owner, np.cumsum(sizes)[:-1])


def brief(name: str) -> str:
    """A user's text, short enough for a label."""
    return name if len(name) <= _LABEL_LENGTH else name[: _LABEL_LENGTH - 1] + "…"


def between(train: np.ndarray, start: float, stop: float) -> np.ndarray:
    return train[slice(*np.searchsorted(train, [start, stop]))]


def shown_range(
    result: Result, time_range: tuple[float, float] | None, sequence: int | None = None
) -> tuple[float, float]:
    """The range asked for, or else a stretch short enough to read that holds several events."""
    if time_range is not None:
        if len(time_range) != 2 or not time_range[0] < time_range[1]:
            raise ConvSeqError(f"time_range must be (start, stop) in seconds, not {time_range!r}.")
        return time_range
    first, last, events = result.epochs[0, 0], result.epochs[-1, 1], result.events
    options, sequences = stored_options(result.parameters), result.sequences
    window = options.windows[len(options.windows) // 2 if options.automatic else -1]
    if options.automatic and len(sequences):  # at the scale of one sequence, and of those like it
        window = 2 * sequences["duration"][sequence or 0]
        alike = np.abs(np.log(2 * sequences["duration"] / window)) < 1
        events = events[alike.to_numpy()[events["sequence"]]]
    if options.speeds is not None:
        window /= np.median(np.abs(events["speed"])) if len(events) else 1
    length = _SHOWN_WINDOWS * window
    if len(events):
        # The earliest stretch that shows most of the leading sequences, and then the most events.
        peaks, present = events["peak_time"].to_numpy(), events["sequence"].unique()
        ends = np.searchsorted(peaks, peaks + 0.85 * length)
        counts = np.array([np.r_[0, (events["sequence"] == k).cumsum()] for k in present])
        shown = counts[:, ends] - counts[:, :-1]
        best = np.lexsort((-np.sqrt(shown).sum(0), -(1 / (1 + present)) @ (shown > 0)))[0]
        first = max(min((peaks[best] + peaks[ends[best] - 1] - length) / 2, last - length), first)
    return first, min(first + length, last)
